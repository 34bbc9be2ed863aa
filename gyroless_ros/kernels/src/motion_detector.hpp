// core/stages/motion_detector/
#pragma once

#include "binding.hpp"

inline Tuple force_statistics(const Vectors& forces, const Mat3& gain, const Vec3& bias,
                              double gravity) {
  const Index count = forces.size();
  Vec3 mean{};
  for (const Vec3& force : forces) mean += force / count;
  double variance = 0, mean_excess = 0, largest_excess = 0;
  for (const Vec3& force : forces) {
    const double excess = std::abs(norm(gain * force - bias) - gravity);
    variance += square(force - mean) / (3 * count);
    mean_excess += excess / count;
    largest_excess = std::max(largest_excess, excess);
  }
  return {mean, variance, mean_excess, largest_excess};
}
KERNEL(force_statistics);

inline Array<double> distances(const Vectors& first, const Indices& in_first, const Vectors& second,
                               const Indices& in_second) {
  Array<double> found(common_size(in_first, in_second));
  for (Index n = 0; n < found.size(); ++n)
    found[n] = norm(first[in_first[n]] - second[in_second[n]]);
  return found;
}
KERNEL(distances);

inline double scatter(const Vectors& rays, const Indices& rows) {
  Mat3 moments{};
  for (const Index row : rows) moments += outer(rays[row], rays[row]);
  return determinant(moments / rows.size());
}
KERNEL(scatter);
