// core/geometry/resection.py and reprojection.py
#pragma once

#include <optional>

#include "rotations.hpp"

inline double median(const Values& values) { return median_of({values.begin(), values.end()}); }
KERNEL(median);

inline double weighted_median(const Values& values, const Values& weights) {
  std::vector<Vec2> pairs(common_size(values, weights));
  for (Index n = 0; n < values.size(); ++n) pairs[n] = {values[n], weights[n]};
  return weighted_median_of(std::move(pairs));
}
KERNEL(weighted_median);

inline Mat<2, 3> tangents(const Vec3& ray) {
  const double x = ray[0], y = ray[1], k = 1 / (1 + ray[2]);
  return {1 - k * x * x, -k * x * y, -x, -k * x * y, 1 - k * y * y, -y};
}

struct Linearisation {
  Vec2 residual, by_inverse_depth;
  Mat<2, 6> by_pose;

  Linearisation(const Mat<2, 3>& across, const Vec3& direction, double inverse_depth,
                const Vec3& baseline) {
    const Vec3 sight = direction + inverse_depth * baseline;
    const double inverse_norm = 1 / std::sqrt(square(sight) + 1e-18);
    const Vec3 ray = inverse_norm * sight;
    residual = across * ray;
    for (int i = 0; i < 2; ++i) {
      const Vec3 by_direction = inverse_norm * (across[i] - residual[i] * ray);
      by_pose[i] = join(cross(across[i], ray), -inverse_depth * by_direction);
      by_inverse_depth[i] = dot(by_direction, baseline);
    }
  }
};

struct Landmarks : Record {
  using Record::Record;
  Vectors origins = field<Vectors>("origins"), directions = field<Vectors>("directions");
  Values inverse_depths = field<Values>("inverse_depths");
  Values variances = field<Values>("inverse_depth_variances");
  Values robust_weights = field<Values>("robust_weights");
};

inline Mat3 rotation_at(const Vec3& position, const Landmarks& landmarks, const Vectors& rays) {
  Mat3 sum{};
  for (Index n = 0; n < common_size(rays, landmarks.directions); ++n) {
    const Vec3 sight =
        landmarks.directions[n] + landmarks.inverse_depths[n] * (landmarks.origins[n] - position);
    sum += outer(landmarks.robust_weights[n] * sight, rays[n]);
  }
  return nearest_rotation(sum);
}

// A rotation, or Python's None.
struct Guess : std::optional<Mat3> {
  explicit Guess(PyObject* object) {
    if (object != Py_None) emplace(from_python<Mat3>(object));
  }
};

// Gauss-Newton on one pose. Each landmark's depth is eliminated, and follows each step.
class Resection {
 public:
  Mat3 rotation;
  Vec3 position;
  Mat<6, 6> covariance{};
  std::vector<double> errors;
  double noise = 0;

  Resection(const Landmarks& landmarks, const Vectors& rays, const Values& precisions,
            const Mat3& rotation, const Vec3& position)
      : rotation(rotation),
        position(position),
        errors(common_size(rays, precisions)),
        landmarks_(landmarks),
        depths_(rays.size()) {
    across_.reserve(rays.size()), fits_.reserve(rays.size());
    for (Index n = 0; n < rays.size(); ++n) across_.push_back(precisions[n] * tangents(rays[n]));
  }

  // Also measures the noise.
  void linearise(double noise_floor) {
    const Mat3 camera_from_map = transpose(rotation);
    std::vector<Vec2> sideways(across_.size());
    fits_.clear();
    for (size_t n = 0; n < across_.size(); ++n) {
      const Linearisation& fit = fits_.emplace_back(
          across_[n] * camera_from_map, landmarks_.directions[n],
          landmarks_.inverse_depths[n] + depths_[n].deviation, landmarks_.origins[n] - position);
      const double along =
          square(dot(fit.by_inverse_depth, fit.residual)) / (square(fit.by_inverse_depth) + 1e-30);
      sideways[n] = {3 * std::abs(square(fit.residual) - along), landmarks_.robust_weights[n]};
    }
    noise = std::max(noise_floor, std::sqrt(weighted_median_of(std::move(sideways)) / 1.386));
  }

  // Returns the χ² that the step has gained.
  double step(const Vec<6>& prior_information, const Vec3& prior_position) {
    Mat<6, 6> hessian = diagonal(prior_information);
    Vec<6> gradient = hessian * join(Vec3{}, position - prior_position);
    double gained = 0;
    for (size_t n = 0; n < fits_.size(); ++n) {
      const Linearisation& fit = fits_[n];
      const double prior_weight = square(noise) / landmarks_.variances[n];
      Depth& depth = depths_[n];
      depth.gain = 1 / (square(fit.by_inverse_depth) + prior_weight);
      depth.gradient = dot(fit.by_inverse_depth, fit.residual) + prior_weight * depth.deviation;
      depth.coupling = fit.by_inverse_depth * fit.by_pose;
      const double settling = depth.gain * square(depth.gradient);
      const double squared =
          std::abs(square(fit.residual) + prior_weight * square(depth.deviation) - settling);
      const double weight = landmarks_.robust_weights[n] / (square(noise) + squared / 3);
      const Mat<3, 6> rows{fit.by_pose[0], fit.by_pose[1], depth.coupling};
      const Mat<3, 6> weighted{weight * rows[0], weight * rows[1], -weight * depth.gain * rows[2]};
      add_product(hessian, weighted, rows);
      gradient += join(fit.residual, Vec<1>{depth.gradient}) * weighted;
      gained += weight * settling;
      errors[n] = std::sqrt(squared);
    }
    covariance = inverse(hessian);
    const Vec<6> step = -(covariance * gradient);
    for (Depth& depth : depths_)
      depth.deviation -= depth.gain * (depth.gradient + dot(step, depth.coupling));
    rotation = exp_map(segment<3>(step, 0)) * rotation;
    position += segment<3>(step, 3);
    return gained - dot(step, gradient);
  }

 private:
  struct Depth {
    double deviation, gain, gradient;
    Vec<6> coupling;
  };
  const Landmarks& landmarks_;
  std::vector<Depth> depths_;
  std::vector<Mat<2, 3>> across_;
  std::vector<Linearisation> fits_;
};

inline Tuple resect(const Landmarks& landmarks, const Vectors& rays, const Values& precisions,
                    const Guess& rotation, const Vec3& position, double position_sigma,
                    double noise_floor, double rough_noise, double least_gain, Index iterations) {
  require(rays.size() == landmarks.directions.size());
  Resection fit(landmarks, rays, precisions,
                rotation ? *rotation : rotation_at(position, landmarks, rays), position);
  const double firmness = 1 / square(position_sigma);
  for (Index i = 0; i < iterations; ++i) {
    fit.linearise(noise_floor);
    const double gained = fit.step({1e-3, 1e-3, 1e-3, firmness, firmness, firmness}, position);
    if (gained * square(std::max(1.0, fit.noise / rough_noise)) < least_gain) break;
  }
  return {fit.rotation, fit.position, fit.covariance, to_array(fit.errors), fit.noise};
}
WIDE_KERNEL(resect);
