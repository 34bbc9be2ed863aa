// core/stages/ekf/
#pragma once

#include "binding.hpp"

inline Mat3 rotated_covariance(const Mat3& rotation, const Mat3& covariance) {
  return rotation * covariance * transpose(rotation);
}
KERNEL(rotated_covariance);

inline Array<double, 2> with_cloned_attitude(const Array<const double, 2>& covariance,
                                             const Mat3& noise) {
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

inline Tuple covariance_after(const Mat3& covariance, const Mat<3, 4>& cross_covariance,
                              const Vec<4>& variances, const Vec3& step) {
  Mat<3, 4> jacobian;
  for (int i = 0; i < 3; ++i) jacobian[i] = join(Vec<1>{step[i]}, -skew(step)[i]);
  const Mat<3, 4> gained = jacobian * diagonal(variances);
  const Mat3 half = (cross_covariance + gained / 2) * transpose(jacobian);
  return {covariance + half + transpose(half), cross_covariance + gained};
}
KERNEL(covariance_after);
