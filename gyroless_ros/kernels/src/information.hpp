// core/stages/local_mapper/information.py and priors.py
#pragma once

#include "binding.hpp"

using Matrix = Array<const double, 2>;

inline Array<double, 2> copy_of_square(const Matrix& matrix) {
  require(matrix.size(0) == matrix.size(1));
  Array<double, 2> copy(matrix.size(0), matrix.size(0));
  std::copy_n(matrix.data(), matrix.size(0) * matrix.size(0), copy.data());
  return copy;
}

inline Array<double, 2> inverse_of(const Matrix& matrix) {
  Array<double, 2> result = copy_of_square(matrix);
  invert(result.data(), result.size());
  return result;
}
KERNEL_AS(inverse_of, "inverse");

// `matrix -= gain * outer(column, column)`, on and below the diagonal. Rows end on a multiple of
// four, which vectorises better, so what is above means nothing.
inline void downdate(const Array<double, 2>& matrix, const double* __restrict column, double gain) {
  const Index size = matrix.size();
  for (Index i = 0; i < size; ++i) {
    const double factor = gain * column[i];
    double* __restrict row = matrix.data() + i * size;
    if (factor != 0)
      for (Index j = 0, end = std::min((i | 3) + 1, size); j < end; ++j)
        row[j] -= factor * column[j];
  }
}

inline double& lower(const Array<double, 2>& matrix, Index i, Index j) {
  return matrix.data()[std::max(i, j) * matrix.size() + std::min(i, j)];
}

// By the sweep operator. From the last state on, so that the keyframes' zeros last the longest.
inline Array<double, 2> covariance_given(const Matrix& hessian, Index first_held,
                                         Index end_of_held) {
  Array<double, 2> swept = copy_of_square(hessian);
  const Index size = swept.size();
  std::vector<double> column(size);
  for (Index k = size - 1; k >= 0; --k) {
    const bool is_held = first_held <= k && k < end_of_held;
    require(is_held || std::isnormal(lower(swept, k, k)), "the matrix is singular");
    const double gain = is_held ? 0 : 1 / lower(swept, k, k);
    for (Index i = 0; i < size; ++i) column[i] = lower(swept, i, k);
    downdate(swept, column.data(), gain);
    for (Index i = 0; i < size; ++i) lower(swept, i, k) = i == k ? -gain : gain * column[i];
  }
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j <= i; ++j) swept(j, i) = swept(i, j) *= -1;
  return swept;
}
WIDE_KERNEL(covariance_given);

// One direction at a time, since they are independent.
inline Tuple diffuse(const Matrix& hessian, const Values& gradient, const Matrix& directions) {
  const Index size = common_size(hessian, gradient, directions);
  Array<double, 2> next_hessian = copy_of_square(hessian);
  Array<double> next_gradient(size);
  std::copy(gradient.begin(), gradient.end(), next_gradient.begin());
  for (Index c = 0; c < directions.size(1); ++c) {
    std::vector<double> coupling(size);
    double inner = 1, pull = 0;
    for (Index j = 0; j < size; ++j)
      if (const double along = directions(j, c))
        for (Index i = 0; i < size; ++i) coupling[i] += lower(next_hessian, i, j) * along;
    for (Index i = 0; i < size; ++i)
      inner += directions(i, c) * coupling[i], pull += directions(i, c) * next_gradient[i];
    downdate(next_hessian, coupling.data(), 1 / inner);
    for (Index i = 0; i < size; ++i) next_gradient[i] -= coupling[i] * pull / inner;
  }
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j < i; ++j) next_hessian(j, i) = next_hessian(i, j);
  return {next_hessian, next_gradient};
}
WIDE_KERNEL(diffuse);

// Most of a row is zero.
inline Tuple squares_of(const Matrix& jacobian, const Values& residuals) {
  const Index size = jacobian.size(1);
  Array<double, 2> hessian(size, size);
  Array<double> gradient(size);
  double chi_squared = 0;
  std::vector<Index> used(size + 1);
  for (Index n = 0; n < common_size(jacobian, residuals); ++n) {
    const double* row = jacobian.data() + n * size;
    Index count = 0;
    for (Index i = 0; i < size; ++i) used[count] = i, count += row[i] != 0;
    for (Index a = 0; a < count; ++a) {
      const double slope = row[used[a]];
      double* sums = hessian.data() + used[a] * size;
      for (Index b = 0; b < count; ++b) sums[used[b]] += slope * row[used[b]];
      gradient[used[a]] += slope * residuals[n];
    }
    chi_squared += square(residuals[n]);
  }
  return {hessian, gradient, chi_squared};
}
KERNEL(squares_of);

inline Tuple likelihood(const Values& mean, const Matrix& covariance, const Values& prior_mean,
                        const Values& prior_sigmas, const Values& floor) {
  const Index size = common_size(mean, covariance, prior_mean, prior_sigmas, floor);
  Array<double, 2> raw = inverse_of(covariance), limit(size, size), information(size, size);
  std::vector<double> pulls(size);
  for (Index i = 0; i < size; ++i) {
    for (Index j = 0; j < size; ++j) pulls[i] += raw(i, j) * mean[j];
    pulls[i] -= prior_mean[i] / square(prior_sigmas[i]);
    raw(i, i) -= 1 / square(prior_sigmas[i]);
    for (Index j = 0; j < size; ++j) limit(i, j) = (i == j) + raw(i, j) * square(floor[j]);
  }
  invert(limit.data(), size);
  Array<double> vector(size);
  for (Index i = 0; i < size; ++i) {
    for (Index k = 0; k < size; ++k) {
      vector[i] += limit(i, k) * pulls[k];
      for (Index j = 0; j < size; ++j) information(i, j) += limit(i, k) * raw(k, j);
    }
  }
  return {information, vector};
}
KERNEL(likelihood);

inline Tuple posteriors(const Mat3& information, const Vec3& vector, const Values& sigmas) {
  Array<Vec3> means(sigmas.size());
  Array<Mat3> covariances(sigmas.size());
  Array<double> evidences(sigmas.size());
  for (Index n = 0; n < sigmas.size(); ++n) {
    const Mat3 gain = kIdentity + square(sigmas[n]) * information;
    covariances[n] = square(sigmas[n]) * inverse(gain);
    means[n] = covariances[n] * vector;
    evidences[n] = (dot(means[n], vector) - std::log(std::abs(determinant(gain)))) / 2;
  }
  return {means, covariances, evidences};
}
KERNEL(posteriors);
