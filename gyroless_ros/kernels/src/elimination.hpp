// core/factors/elimination.py, one landmark at a time and only where it is seen.
#pragma once

#include "camera.hpp"
#include "resection.hpp"

struct LandmarkTable : Record {
  using Record::Record;
  using Table = Array<const double, 2>;
  using Points = Array<const double, 3>;
  Vec3 origin = field<Vec3>("origin");
  Table directions = field<Table>("directions"), precisions = field<Table>("precisions");
  Table shares = field<Table>("shares");
  Values inverse_depths = field<Values>("inverse_depths");
  Values prior_inverse_depths = field<Values>("prior_inverse_depths");
  Values prior_information = field<Values>("prior_information");
  Values robust_weights = field<Values>("robust_weights");
  Points points = field<Points>("points"), shutter_jacobians = field<Points>("shutter_jacobians");
};

struct Rays : Record {
  Array<const Mat3> rotations = field<Array<const Mat3>>("rotations");
  Vectors positions = field<Vectors>("positions");
  Vec<6> optics = field<Vec<6>>("optics");
  LandmarkTable landmarks = field<LandmarkTable>("landmarks");
  Array<const Vec2> blurs = field<Array<const Vec2>>("blurs");
  double noise = field<double>("noise");
  double readout = optics[0];
  LensError lens_error = segment<5>(optics, 1);
  std::vector<Vec3> baselines;

  explicit Rays(PyObject* object) : Record(object) {
    baselines.reserve(rotations.size());
    for (Index k = 0; k < rotations.size(); ++k)
      baselines.push_back(landmarks.origin - positions[k]);
  }
  Index size() const { return landmarks.inverse_depths.size(); }
};

// One ray of a landmark. The residual and the columns are whitened by `scale`.
struct Ray {
  Index slot;
  double scale;
  double unit;  // turns the whitened residual into radians times the precision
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
// residuals are those at the landmark's optimum.
class Elimination {
 public:
  Vec3 direction;
  Mat<2, 3> across;
  double inverse_depth, depth_information, prior_error;
  double robust_weight, freedoms;
  Mat<4, 4> upper{};
  Vec<4> along{};

  // Its rays are stored from `storage` on.
  Elimination(const Rays& factors, Index column, Ray* storage) : rays_(storage) {
    const LandmarkTable& table = factors.landmarks;
    for (int i = 0; i < 3; ++i) direction[i] = table.directions(i, column);
    inverse_depth = table.inverse_depths[column];
    const Mat3& newest = factors.rotations[factors.rotations.size() - 1];
    across = tangents(direction * newest) * transpose(newest);
    double views = 0, shares = 0;
    for (Index k = 0; k < factors.rotations.size(); ++k) {
      if (!(table.precisions(k, column) > 0)) continue;
      views += 1, shares += table.shares(k, column);
      if (table.shares(k, column) > 0) reproject(factors, k, column, rays_[count_++]);
    }
    freedoms = shares * (2 - 3 / std::max(views, 1.5));
    robust_weight = table.robust_weights[column];
    factorise(table.prior_information[column] / robust_weight,
              inverse_depth - table.prior_inverse_depths[column]);
  }
  Ray* begin() const { return rays_; }
  Ray* end() const { return rays_ + count_; }

 private:
  void reproject(const Rays& factors, Index k, Index column, Ray& ray) const {
    const LandmarkTable& table = factors.landmarks;
    const Mat3 axes = transpose(factors.rotations[k]);
    ray.slot = k;
    ray.sight = direction + inverse_depth * factors.baselines[k];
    const Vec3 seen = axes * ray.sight;
    const double length = norm(seen) + 1e-9, gain = 2 / std::max(length + seen[2], 0.05 * length);
    ray.point = gain * segment<2>(seen, 0);
    ray.shutter = {table.shutter_jacobians(k, 0, column), table.shutter_jacobians(k, 1, column)};
    const Stretch lens(ray.point, factors.lens_error);
    const Vec2 observed{table.points(k, 0, column), table.points(k, 1, column)};
    const Vec2 residual = lens.factor * ray.point - observed - factors.readout * ray.shutter;

    ray.scale = table.precisions(k, column) * std::sqrt(table.shares(k, column)) / factors.noise;
    ray.unit = factors.noise / std::sqrt(table.shares(k, column));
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

// The elimination of every landmark. The three kernels below share it, as their references do.
struct Eliminations {
  Index keyframes;
  std::unique_ptr<Ray[]> rays;
  std::vector<Elimination> landmarks;

  [[gnu::noinline, gnu::flatten]] explicit Eliminations(PyObject* object) {
    const Rays factors(object);
    const auto& seen = factors.landmarks.precisions;
    keyframes = factors.rotations.size();
    rays.reset(new Ray[std::count_if(seen.data(), seen.data() + seen.size(0) * seen.size(1),
                                     [](double p) { return p > 0; })]);
    landmarks.reserve(factors.size());
    Ray* next = rays.get();
    for (Index n = 0; n < factors.size(); ++n)
      next = landmarks.emplace_back(factors, n, next).end();
  }
};

inline Tuple fit_landmarks(const Record& rays, double student_dof) {
  const Eliminations& all = rays.cached<Eliminations>();
  const Index count = all.landmarks.size();
  Array<double> squared(count), prior_errors(count), depth_information(count);
  Array<double> freedoms(count), weights(count);
  Array<double, 2> errors(all.keyframes, count);
  double cost = 0;
  for (Index n = 0; n < count; ++n) {
    const Elimination& landmark = all.landmarks[n];
    for (const Ray& ray : landmark) {
      squared[n] += square(ray.residual);
      errors(ray.slot, n) = ray.unit * norm(ray.residual);
    }
    prior_errors[n] = landmark.prior_error;
    depth_information[n] = landmark.depth_information;
    freedoms[n] = landmark.freedoms;
    const double gain = landmark.robust_weight * (student_dof + landmark.freedoms),
                 total = squared[n] + landmark.prior_error;
    weights[n] = gain / (student_dof + total);
    cost += gain * std::log1p(total / student_dof);
  }
  return {squared, prior_errors, depth_information, errors, freedoms, weights, cost};
}
KERNEL(fit_landmarks);

// The rays depend on groups of six states: the optics, and then each keyframe's pose. This gives
// the Jacobian's column of one. The optics come first there too, then rotations, then positions.
inline Index column_of(Index group, int i, Index keyframes) {
  return group ? 6 + 3 * (group - 1 + i / 3 * keyframes) + i % 3 : i;
}

inline Tuple schur_complement(const Record& rays, const Values& weights, const Indices& columns,
                              Index size) {
  const Eliminations& all = rays.cached<Eliminations>();
  const Index groups = all.keyframes + 1;
  require(weights.size() == Index(all.landmarks.size()));
  std::vector<Mat<6, 6>> blocks(groups * groups);  // only those on and above the diagonal
  std::vector<Vec<6>> gradients(groups);
  struct Coupling {
    Index group;
    Mat<4, 6> rows;
  };
  std::vector<Coupling> couplings(groups);
  for (Index n = 0; n < weights.size(); ++n) {
    const double root = std::sqrt(weights[n]);
    if (root == 0) continue;
    const Elimination& landmark = all.landmarks[n];
    couplings[0] = {};
    int count = 1;
    for (const Ray& ray : landmark) {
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
  std::vector<Index> places(6 * groups);
  for (Index n = 0; n < 6 * groups; ++n)
    places[n] = columns[column_of(n / 6, n % 6, all.keyframes)];
  for (Index a = 0; a < groups; ++a) {
    for (int i = 0; i < 6; ++i) {
      const Index row = places[6 * a + i];
      gradient[row] = gradients[a][i];
      for (Index b = a; b < groups; ++b)
        for (int j = 0; j < 6; ++j)
          hessian(row, places[6 * b + j]) = hessian(places[6 * b + j], row) =
              blocks[a * groups + b][i][j];
    }
  }
  return {hessian, gradient};
}
WIDE_KERNEL(schur_complement);

inline Tuple moved_landmarks(const Record& rays, const Values& step) {
  const Eliminations& all = rays.cached<Eliminations>();
  const std::vector<Elimination>& landmarks = all.landmarks;
  Array<double, 2> directions(3, landmarks.size());
  Array<double> inverse_depths(landmarks.size());
  std::vector<Vec<6>> steps(all.keyframes + 1);
  for (Index group = 0; group <= all.keyframes; ++group)
    for (int i = 0; i < 6; ++i) steps[group][i] = step[column_of(group, i, all.keyframes)];
  for (size_t n = 0; n < landmarks.size(); ++n) {
    const Elimination& landmark = landmarks[n];
    Vec<4> along = landmark.along, own{};
    for (const Ray& ray : landmark)
      along += ray.columns * (ray.by_pose(landmark.inverse_depth) * steps[ray.slot + 1] +
                              ray.by_optics() * steps[0]);
    for (int a = 3; a > 0; --a)
      own[a] = -(along[a] + dot(landmark.upper[a], own)) / landmark.upper[a][a];
    const Vec3 direction = landmark.direction + segment<2>(own, 1) * landmark.across;
    const double length = norm(direction);
    for (int i = 0; i < 3; ++i) directions(i, n) = direction[i] / length;
    inverse_depths[n] = (landmark.inverse_depth + own[3]) / length;
  }
  return {directions, inverse_depths};
}
KERNEL(moved_landmarks);
