// Sums over a ray's neighbours, in core/stages/local_mapper/adoption.py and loop_verification.py
#pragma once

#include "binding.hpp"

inline Array<Vec2> sum_within(const Vectors& rays, const Vectors& others, const Values& values,
                              double cosine) {
  const Index count = common_size(others, values);
  Array<Vec2> sums(rays.size());
  for (Index n = 0; n < rays.size(); ++n) {
    const Vec3 ray = rays[n];
    Vec2 sum{};
    for (Index m = 0; m < count; ++m)
      sum += (dot(ray, others.data()[m]) > cosine) * Vec2{1, values.data()[m]};
    sums[n] = sum;
  }
  return sums;
}
WIDE_KERNEL(sum_within);

inline Array<Vec3> shepard_moments(const Vectors& rays, const Vectors& others, const Values& values,
                                   const Values& weights, double radius, Index power) {
  const Index count = common_size(others, values, weights);
  const double steepness = 2 / square(radius);
  Array<Vec3> sums(rays.size());
  for (Index n = 0; n < rays.size(); ++n) {
    const Vec3 ray = rays[n];
    Vec3 sum{};
    for (Index m = 0; m < count; ++m) {
      const double closeness = 1 / (1 + steepness * (1 - dot(ray, others.data()[m]))),
                   value = values.data()[m];
      double weight = weights.data()[m];
      for (Index i = 0; i < power; ++i) weight *= closeness;
      sum += weight * Vec3{1, value, value * value};
    }
    sums[n] = sum;
  }
  return sums;
}
WIDE_KERNEL(shepard_moments);
