// core/geometry/resection.py and reprojection.py
#pragma once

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
KERNEL(rotation_at);

inline Tuple resection_step(const Landmarks& landmarks, const Vectors& rays,
                            const Values& precisions, const Mat3& rotation, const Vec3& position,
                            const Values& deviations, const Vec<6>& prior_information,
                            const Vec3& prior_position, double noise_floor) {
  const Index count = common_size(rays, precisions, deviations, landmarks.directions);
  const Mat3 camera_from_map = transpose(rotation);
  std::vector<Linearisation> fits;
  std::vector<Vec2> sideways;
  for (Index n = 0; n < count; ++n) {
    const Linearisation& fit = fits.emplace_back(
        precisions[n] * tangents(rays[n]) * camera_from_map, landmarks.directions[n],
        landmarks.inverse_depths[n] + deviations[n], landmarks.origins[n] - position);
    const double along =
        square(dot(fit.by_inverse_depth, fit.residual)) / (square(fit.by_inverse_depth) + 1e-30);
    sideways.push_back({3 * std::abs(square(fit.residual) - along), landmarks.robust_weights[n]});
  }
  const double noise = std::max(noise_floor, std::sqrt(weighted_median_of(sideways) / 1.386));

  struct Depth {
    double gain, gradient;
    Vec<6> coupling;
  };
  std::vector<Depth> depths(count);
  Array<double> errors(count), next_deviations(count);
  Mat<6, 6> hessian = diagonal(prior_information);
  Vec<6> gradient = hessian * join(Vec3{}, position - prior_position);
  double gained = 0;
  for (Index n = 0; n < count; ++n) {
    const Linearisation& fit = fits[n];
    const double prior_weight = square(noise) / landmarks.variances[n];
    const Depth& depth =
        depths[n] = {1 / (square(fit.by_inverse_depth) + prior_weight),
                     dot(fit.by_inverse_depth, fit.residual) + prior_weight * deviations[n],
                     fit.by_inverse_depth * fit.by_pose};
    const double settling = depth.gain * square(depth.gradient);
    const double squared =
        std::abs(square(fit.residual) + prior_weight * square(deviations[n]) - settling);
    const double weight = landmarks.robust_weights[n] / (square(noise) + squared / 3);
    add_product(hessian, weight * fit.by_pose, fit.by_pose);
    hessian -= outer(weight * depth.gain * depth.coupling, depth.coupling);
    gradient +=
        weight * (fit.residual * fit.by_pose - depth.gain * depth.gradient * depth.coupling);
    gained += weight * settling;
    errors[n] = std::sqrt(squared);
  }
  const Mat<6, 6> covariance = inverse(hessian);
  const Vec<6> step = -(covariance * gradient);
  for (Index n = 0; n < count; ++n)
    next_deviations[n] =
        deviations[n] - depths[n].gain * (depths[n].gradient + dot(step, depths[n].coupling));
  return {exp_map(segment<3>(step, 0)) * rotation,
          position + segment<3>(step, 3),
          covariance,
          errors,
          noise,
          next_deviations,
          gained - dot(step, gradient)};
}
KERNEL(resection_step);
