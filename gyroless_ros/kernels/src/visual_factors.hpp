// core/stages/local_mapper/visual_factors.py, one landmark at a time and only where it is seen.
#pragma once

#include "camera.hpp"
#include "resection.hpp"
#include "window_state.hpp"

constexpr int kMaxKeyframes = 16;

struct LandmarkTable : Record {
  using Record::Record;
  using Table = Array<const double, 2>;
  using Points = Array<const double, 3>;
  Vec3 origin = field<Vec3>("origin");
  Table directions = field<Table>("directions"), precisions = field<Table>("precisions");
  Values inverse_depths = field<Values>("inverse_depths");
  Values prior_inverse_depths = field<Values>("prior_inverse_depths");
  Values prior_information = field<Values>("prior_information");
  Values robust_weights = field<Values>("robust_weights");
  Points points = field<Points>("points"), shutter_jacobians = field<Points>("shutter_jacobians");
};

struct VisualFactors : Record {
  WindowState state = field<WindowState>("state");
  LandmarkTable landmarks = field<LandmarkTable>("landmarks");
  Array<const Vec2> blurs = field<Array<const Vec2>>("blurs");
  Array<const double, 2> shares = field<Array<const double, 2>>("shares");
  double ray_noise = field<double>("ray_noise");
  double readout = state.vector[kReadout];
  LensError lens_error = segment<5>(state.vector, kLens);
  Vec3 baselines[kMaxKeyframes];

  explicit VisualFactors(PyObject* object) : Record(object) {
    require(state.size() <= kMaxKeyframes, "the window has too many keyframes");
    for (Index k = 0; k < state.size(); ++k) baselines[k] = landmarks.origin - state.position(k);
  }
  Index size() const { return landmarks.inverse_depths.size(); }
};

// One ray of a landmark. The residual and the columns are whitened by `scale`.
struct Ray {
  Index slot;
  double error, scale, share;
  Vec3 sight;
  Vec2 point, shutter, residual;
  Mat<2, 3> by_sight;
  Mat<4, 2> columns;  // by the share of blur, two turns and the inverse depth

  // By the keyframe's pose, and by the readout time and the lens.
  Mat<2, 6> by_pose(double inverse_depth) const {
    return {join(cross(by_sight[0], sight), -inverse_depth * by_sight[0]),
            join(cross(by_sight[1], sight), -inverse_depth * by_sight[1])};
  }
  Mat<2, 6> by_optics() const {
    const double squared = square(point);
    Mat<2, 6> rows =
        outer(scale * point, Vec<6>{0, 1, squared, squared * squared, point[0], point[1]});
    for (int i = 0; i < 2; ++i) rows[i][0] = -scale * shutter[i];
    return rows;
  }
};

// A landmark's own least squares. Afterwards its rays' columns are orthonormal, and their
// residuals are what remains once it has settled.
class Elimination {
 public:
  Vec3 direction;
  Mat<2, 3> across;
  double inverse_depth, robust_weight, depth_information, prior_error;
  Mat<4, 4> upper{};
  Vec<4> along{};

  // Its rays are stored from `storage` on.
  Elimination(const VisualFactors& factors, Index column, Ray* storage) : rays_(storage) {
    const LandmarkTable& table = factors.landmarks;
    for (int i = 0; i < 3; ++i) direction[i] = table.directions(i, column);
    inverse_depth = table.inverse_depths[column];
    robust_weight = table.robust_weights[column];
    const Mat3& newest = factors.state.rotations[factors.state.size() - 1];
    across = tangents(direction * newest) * transpose(newest);
    for (Index k = 0; k < factors.state.size(); ++k)
      if (table.precisions(k, column) > 0) reproject(factors, k, column, rays_[count_++]);
    factorise(table.prior_information[column], inverse_depth - table.prior_inverse_depths[column]);
  }
  Ray* begin() const { return rays_; }
  Ray* end() const { return rays_ + count_; }

 private:
  void reproject(const VisualFactors& factors, Index k, Index column, Ray& ray) const {
    const LandmarkTable& table = factors.landmarks;
    const Mat3 axes = transpose(factors.state.rotations[k]);
    ray.slot = k;
    ray.sight = direction + inverse_depth * factors.baselines[k];
    const Vec3 seen = axes * ray.sight;
    const double length = norm(seen) + 1e-9, gain = 2 / std::max(length + seen[2], 0.05 * length);
    ray.point = gain * segment<2>(seen, 0);
    ray.shutter = {table.shutter_jacobians(k, 0, column), table.shutter_jacobians(k, 1, column)};
    const Stretch lens(ray.point, factors.lens_error);
    const Vec2 observed{table.points(k, 0, column), table.points(k, 1, column)};
    const Vec2 residual = lens.factor * ray.point - observed - factors.readout * ray.shutter;

    const double precision = table.precisions(k, column);
    ray.share = factors.shares(k, column);
    ray.scale = precision * std::sqrt(ray.share * robust_weight) / factors.ray_noise;
    ray.error = precision * norm(residual);
    ray.residual = ray.scale * residual;
    const Vec3 outward = ray.sight / length + axes[2];
    const Mat<2, 3> by_sight =
        gain * ray.scale * (segment<2>(axes, 0) - outer(ray.point / 2, outward));
    ray.by_sight = lens.factor * by_sight + outer(ray.point, lens.slope * by_sight);
    ray.columns = {ray.scale * factors.blurs[k], ray.by_sight * across[0], ray.by_sight * across[1],
                   ray.by_sight * factors.baselines[k]};
  }

  void factorise(double prior_information, double deviation) {
    Vec<4> blur_prior{1};
    for (int a = 0; a < 4; ++a) {  // Gram-Schmidt
      for (int b = 0; b < a; ++b) {
        double overlap = blur_prior[b] * blur_prior[a];
        for (Ray& ray : *this) overlap += dot(ray.columns[b], ray.columns[a]);
        for (Ray& ray : *this) ray.columns[a] -= overlap * ray.columns[b];
        blur_prior[a] -= overlap * blur_prior[b];
        upper[b][a] = overlap;
      }
      depth_information = square(blur_prior[a]);
      for (Ray& ray : *this) depth_information += square(ray.columns[a]);
      upper[a][a] = std::sqrt(depth_information + (a == 3 ? prior_information : 1e-12));
      const double scale = 1 / upper[a][a];
      for (Ray& ray : *this) ray.columns[a] *= scale;
      blur_prior[a] *= scale;
    }
    for (Ray& ray : *this) along += ray.columns * ray.residual;
    along[3] += prior_information * deviation / upper[3][3];
    for (Ray& ray : *this) ray.residual -= along * ray.columns;
    prior_error = prior_information * square(deviation - along[3] / upper[3][3]) +
                  square(dot(blur_prior, along));
  }

  Ray* rays_;
  int count_ = 0;
};

// Of every landmark. The three kernels below share it, as their references do.
struct Eliminations {
  Index keyframes;
  std::unique_ptr<Ray[]> rays;
  std::vector<Elimination> landmarks;

  [[gnu::noinline, gnu::flatten]] explicit Eliminations(PyObject* object) {
    const VisualFactors factors(object);
    const auto& seen = factors.landmarks.precisions;
    keyframes = factors.state.size();
    rays.reset(new Ray[std::count_if(seen.data(), seen.data() + seen.size(0) * seen.size(1),
                                     [](double p) { return p > 0; })]);
    landmarks.reserve(factors.size());
    Ray* next = rays.get();
    for (Index n = 0; n < factors.size(); ++n)
      next = landmarks.emplace_back(factors, n, next).end();
  }
};

inline Tuple fit_landmarks(const Record& factors) {
  const Eliminations& all = factors.cached<Eliminations>();
  const Index count = all.landmarks.size();
  Array<double> squared(count), freedoms(count), prior_errors(count), depth_information(count);
  Array<double, 2> errors(all.keyframes, count);
  for (Index n = 0; n < count; ++n) {
    const Elimination& landmark = all.landmarks[n];
    double sum = 0, left = 0;
    for (const Ray& ray : landmark) {
      double taken = 0;
      for (const Vec2& column : ray.columns.items) taken += square(column);
      sum += square(ray.residual);
      left += ray.share * (2 - taken);
      errors(ray.slot, n) = ray.error;
    }
    squared[n] = sum / landmark.robust_weight;
    freedoms[n] = std::max(left, 0.0);
    prior_errors[n] = landmark.prior_error;
    depth_information[n] = landmark.depth_information;
  }
  return {squared, freedoms, prior_errors, depth_information, errors};
}
KERNEL(fit_landmarks);

// The rays depend on groups of six states: the optics, and then each keyframe's pose.
inline Index start_of_group(Index group) {
  return group ? of_keyframe(group - 1, kRotation) : kReadout;
}

inline Tuple normal_equations(const Record& factors, const Values& weights) {
  const Eliminations& all = factors.cached<Eliminations>();
  const Index groups = all.keyframes + 1, size = of_keyframe(all.keyframes, 0);
  require(weights.size() == Index(all.landmarks.size()));
  std::vector<Mat<6, 6>> blocks(groups * groups);  // only those on and above the diagonal
  std::vector<Vec<6>> gradients(groups);
  struct Coupling {
    Index group;
    Mat<4, 6> rows;
  } couplings[kMaxKeyframes + 1];
  for (Index n = 0; n < weights.size(); ++n) {
    const double root = std::sqrt(weights[n]);
    if (root == 0) continue;
    const Elimination& landmark = all.landmarks[n];
    couplings[0] = {};
    int count = 1;
    for (const Ray& ray : landmark) {
      if (ray.scale == 0) continue;
      const Index group = ray.slot + 1;
      const Mat<2, 6> by_pose = root * ray.by_pose(landmark.inverse_depth),
                      by_optics = root * ray.by_optics();
      add_product(blocks[0], by_optics, by_optics);
      add_product(blocks[group], by_optics, by_pose);
      add_product(blocks[group * groups + group], by_pose, by_pose);
      gradients[0] += root * ray.residual * by_optics;
      gradients[group] += root * ray.residual * by_pose;
      couplings[0].rows += ray.columns * by_optics;
      couplings[count++] = {group, ray.columns * by_pose};
    }
    for (int a = 0; a < count; ++a) {  // the Schur complement
      const Mat<4, 6> negative = -couplings[a].rows;
      for (int b = a; b < count; ++b)
        add_product(blocks[couplings[a].group * groups + couplings[b].group], negative,
                    couplings[b].rows);
    }
  }
  Array<double, 2> hessian(size, size);
  Array<double> gradient(size);
  for (Index a = 0; a < groups; ++a) {
    for (int i = 0; i < 6; ++i) {
      const Index row = start_of_group(a) + i;
      gradient[row] = gradients[a][i];
      for (Index b = a; b < groups; ++b)
        for (int j = 0; j < 6; ++j)
          hessian(row, start_of_group(b) + j) = hessian(start_of_group(b) + j, row) =
              blocks[a * groups + b][i][j];
    }
  }
  return {hessian, gradient};
}
WIDE_KERNEL(normal_equations);

inline Tuple settled_landmarks(const Record& factors, const Values& step) {
  const std::vector<Elimination>& landmarks = factors.cached<Eliminations>().landmarks;
  Array<double, 2> directions(3, landmarks.size());
  Array<double> inverse_depths(landmarks.size());
  const Vec<6> optics = segment<6>(step, kReadout);
  for (size_t n = 0; n < landmarks.size(); ++n) {
    const Elimination& landmark = landmarks[n];
    Vec<4> along = landmark.along, own{};
    for (const Ray& ray : landmark) {
      const Vec<6> pose = segment<6>(step, of_keyframe(ray.slot, kRotation));
      along +=
          ray.columns * (ray.by_pose(landmark.inverse_depth) * pose + ray.by_optics() * optics);
    }
    for (int a = 3; a > 0; --a)
      own[a] = -(along[a] + dot(landmark.upper[a], own)) / landmark.upper[a][a];
    const Vec3 direction = landmark.direction + segment<2>(own, 1) * landmark.across;
    const double length = norm(direction);
    for (int i = 0; i < 3; ++i) directions(i, n) = direction[i] / length;
    inverse_depths[n] = (landmark.inverse_depth + own[3]) / length;
  }
  return {directions, inverse_depths};
}
KERNEL(settled_landmarks);
