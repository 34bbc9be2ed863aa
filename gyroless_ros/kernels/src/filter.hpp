// core/stages/ekf/
#pragma once

#include "binding.hpp"

inline Array<double, 2> with_cloned_attitude(const Array<const double, 2>& covariance,
                                             const Mat3& world_from_map, const Mat3& of_fit) {
  const Mat3 noise = world_from_map * of_fit * transpose(world_from_map);
  const Index size = covariance.size();
  Array<double, 2> cloned(size, size);
  const auto source = [](Index i) { return i / 3 == 1 ? i - 3 : i; };
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j < size; ++j) cloned(i, j) = covariance(source(i), source(j));
  for (int i = 0; i < 3; ++i)
    for (int j = 0; j < 3; ++j) cloned(3 + i, 3 + j) += noise[i][j];
  return cloned;
}
KERNEL(with_cloned_attitude);

inline std::pair<Mat3, Mat<3, 4>> growth(const Mat<3, 4>& cross, const Vec<4>& variances,
                                         const Vec3& step) {
  Mat<3, 4> jacobian;
  for (int i = 0; i < 3; ++i) jacobian[i] = join(Vec<1>{step[i]}, -skew(step)[i]);
  const Mat<3, 4> gained = jacobian * diagonal(variances);
  const Mat3 half = (cross + gained / 2) * transpose(jacobian);
  return {half + transpose(half), cross + gained};
}

inline Tuple travelled(const Mat3& settled, const Mat<3, 4>& cross, const Vec3& recent,
                       const Vec<4>& old_variances, const Vec<4>& variances, const Vec3& step,
                       double kept_share, double walk_variance) {
  Vec<4> shares;
  for (int i = 0; i < 4; ++i) shares[i] = std::min(variances[i] / (old_variances[i] + 1e-18), 1.0);
  const Vec3 kept = kept_share * (recent + step);
  const auto [added, next_cross] =
      growth(cross * diagonal(shares), variances, recent + step - kept);
  return {settled + added + walk_variance * kIdentity, next_cross, kept,
          growth(next_cross, variances, kept).first};
}
KERNEL(travelled);
