// core/estimation/
#pragma once

#include <numeric>

#include "rotations.hpp"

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

inline Array<double, 2> cholesky(const Matrix& hessian, const Values& damping) {
  const Index size = common_size(hessian, damping);
  Array<double, 2> root = copy_of_square(hessian);
  for (Index i = 0; i < size; ++i) {
    double* __restrict row = root.data() + i * size;
    std::fill_n(row, i, 0);
    row[i] += damping[i];
    for (Index k = 0; k < i; ++k) {
      const double* __restrict above = root.data() + k * size;
      if (const double factor = above[i])
        for (Index j = i; j < size; ++j) row[j] -= factor * above[j];
    }
    require(row[i] > 0 && std::isfinite(row[i]), "the matrix is not positive definite");
    const double scale = 1 / std::sqrt(row[i]);
    for (Index j = i; j < size; ++j) row[j] *= scale;
  }
  return root;
}
WIDE_KERNEL(cholesky);

// Solves `root.T @ x == vector` in place.
inline void substitute_forward(const Matrix& root, double* __restrict vector) {
  const Index size = root.size();
  for (Index i = 0; i < size; ++i) {
    const double* __restrict row = root.data() + i * size;
    if (const double value = vector[i] /= row[i])
      for (Index j = i + 1; j < size; ++j) vector[j] -= value * row[j];
  }
}

inline Array<double> solve(const Matrix& root, const Values& vector) {
  const Index size = common_size(root, vector);
  require(root.size(1) == size);
  Array<double> x(size);
  std::copy(vector.begin(), vector.end(), x.begin());
  substitute_forward(root, x.data());
  for (Index i = size - 1; i >= 0; --i) {
    const double* row = root.data() + i * size;
    x[i] = (x[i] - std::inner_product(row + i + 1, row + size, x.data() + i + 1, 0.0)) / row[i];
  }
  return x;
}
KERNEL(solve);

inline Array<double, 2> projected_covariance(const Matrix& root, const Matrix& jacobian) {
  const Index size = root.size(), count = jacobian.size();
  require(root.size(1) == size && jacobian.size(1) == size);
  std::vector<double> whitened(jacobian.data(), jacobian.data() + count * size);
  Array<double, 2> covariance(count, count);
  for (Index i = 0; i < count; ++i) {
    double* row = whitened.data() + i * size;
    substitute_forward(root, row);
    for (Index j = 0; j <= i; ++j)
      covariance(i, j) = covariance(j, i) =
          std::inner_product(row, row + size, whitened.data() + j * size, 0.0);
  }
  return covariance;
}
WIDE_KERNEL(projected_covariance);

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

inline Tuple cauchy_loss(const Matrix& values, double half_weight_at) {
  Array<double> weights(values.size());
  double cost = 0;
  for (Index n = 0; n < values.size(); ++n) {
    double squared = 0;
    for (Index m = 0; m < values.size(1); ++m) squared += square(values(n, m));
    const double ratio = squared / half_weight_at;
    cost += std::isinf(half_weight_at) ? squared : half_weight_at * std::log1p(ratio);
    weights[n] = 1 / (1 + ratio);
  }
  return {cost, weights};
}
KERNEL(cauchy_loss);

// Most of a row is zero.
inline Tuple squares_of(const Matrix& values, const Array<const double, 3>& jacobian,
                        const Values& weights, const Array<const int64_t, 2>& columns, Index size) {
  Array<double, 2> hessian(size, size);
  Array<double> gradient(size);
  std::vector<std::pair<Index, double>> used;
  for (Index n = 0; n < common_size(values, jacobian, weights, columns); ++n) {
    for (Index m = 0; m < values.size(1); ++m) {
      used.clear();
      for (Index c = 0; c < columns.size(1); ++c) {
        if (const double slope = jacobian(n, m, c)) {
          gradient[columns(n, c)] += weights[n] * slope * values(n, m);  // checks the index
          used.emplace_back(columns(n, c), slope);
        }
      }
      for (const auto& [row, slope] : used) {
        double* sums = hessian.data() + row * size;
        const double weighted = weights[n] * slope;
        for (const auto& [column, other] : used) sums[column] += weighted * other;
      }
    }
  }
  return {hessian, gradient};
}
KERNEL(squares_of);

inline Array<Mat3> turned_rotations(const Array<const Mat3>& rotations, const Values& step,
                                    const Indices& starts) {
  Array<Mat3> turned(common_size(rotations, starts));
  for (Index n = 0; n < turned.size(); ++n) {
    const Index at = starts[n];
    turned[n] = exp_map({step[at], step[at + 1], step[at + 2]}) * rotations[n];
  }
  return turned;
}
KERNEL(turned_rotations);
