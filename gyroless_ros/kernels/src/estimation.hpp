// core/estimation/
#pragma once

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

// `to -= factors @ rows`, for `count` rows of `length` values. Consecutive factors and rows lie
// `factor_stride` and `stride` apart. Taking four rows at a time saves most loads and stores of
// `to`.
inline void subtract_rows(double* __restrict to, Index length, const double* factors,
                          Index factor_stride, const double* rows, Index stride, Index count) {
  Index k = 0;
  for (; k + 4 <= count; k += 4) {
    const double *f = factors + k * factor_stride, *row = rows + k * stride;
    const double a = f[0], b = f[factor_stride], c = f[2 * factor_stride], d = f[3 * factor_stride];
    for (Index j = 0; j < length; ++j)
      to[j] -=
          (a * row[j] + b * row[stride + j]) + (c * row[2 * stride + j] + d * row[3 * stride + j]);
  }
  for (; k < count; ++k)
    for (Index j = 0; j < length; ++j) to[j] -= factors[k * factor_stride] * rows[k * stride + j];
}

inline Array<double, 2> cholesky(const Matrix& hessian, const Values& damping) {
  const Index size = common_size(hessian, damping);
  require(hessian.size(1) == size);
  Array<double, 2> root(size, size);
  for (Index i = 0; i < size; ++i) {
    double *column = root.data() + i, *row = column + i * size;  // the row from the diagonal on
    std::copy_n(&hessian(i, i), size - i, row);
    row[0] += damping[i];
    subtract_rows(row, size - i, column, size, column, size, i);
    require(row[0] > 0 && std::isfinite(row[0]), "the matrix is not positive definite");
    const double scale = 1 / std::sqrt(row[0]);
    for (Index j = 0; j < size - i; ++j) row[j] *= scale;
  }
  return root;
}
WIDE_KERNEL(cholesky);

inline Array<double> solve(const Matrix& root, const Values& vector) {
  const Index size = common_size(root, vector);
  require(root.size(1) == size);
  Array<double> solution(size);
  double* __restrict x = solution.data();
  std::copy(vector.begin(), vector.end(), x);
  for (Index i = 0; i < size; ++i) {
    const double *row = root.data() + i * size, value = x[i] /= row[i];
    for (Index j = i + 1; j < size; ++j) x[j] -= value * row[j];
  }
  for (Index i = size - 1; i >= 0; --i) {
    const double value = x[i] /= root(i, i);
    for (Index j = 0; j < i; ++j) x[j] -= value * root.data()[j * size + i];
  }
  return solution;
}
WIDE_KERNEL(solve);

// A number of columns that fills whole vector registers.
inline Index padded(Index columns) { return (columns + 3) / 4 * 4; }

// Solves `root.T @ x == matrix` in place, for a matrix of `width` columns.
inline void substitute_forward(const Matrix& root, std::vector<double>& matrix, Index width) {
  const Index size = root.size();
  for (Index i = 0; i < size; ++i) {
    double* row = matrix.data() + i * width;
    subtract_rows(row, width, root.data() + i, size, matrix.data(), width, i);
    const double scale = 1 / root(i, i);
    for (Index j = 0; j < width; ++j) row[j] *= scale;
  }
}

inline Array<double, 2> projected_covariance(const Matrix& root, const Matrix& jacobian) {
  const Index size = root.size(), count = jacobian.size(), width = padded(count);
  require(root.size(1) == size && jacobian.size(1) == size);
  Array<double, 2> covariance(count, count);
  if (size == 0) return covariance;
  std::vector<double> whitened(size * width);
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j < count; ++j) whitened[i * width + j] = jacobian(j, i);
  substitute_forward(root, whitened, width);
  for (Index i = 0; i < count; ++i) {
    subtract_rows(&covariance(i, 0), i + 1, &whitened[i], width, whitened.data(), width, size);
    for (Index j = 0; j <= i; ++j) covariance(j, i) = covariance(i, j) = -covariance(i, j);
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

struct Term : Record {
  using Record::Record;
  Matrix values = field<Matrix>("values");
  Array<const double, 3> jacobian = field<Array<const double, 3>>("jacobian");
  Values weights = field<Values>("weights");
  Array<const int64_t, 2> columns = field<Array<const int64_t, 2>>("columns");
};

struct Terms : std::vector<Term> {
  explicit Terms(PyObject* list) {
    const Object items = own(PySequence_Tuple(list));
    const Index count = PyTuple_Size(items.get());
    reserve(count);
    for (Index i = 0; i < count; ++i) emplace_back(PyTuple_GetItem(items.get(), i));
  }
};

// Each product of two columns is added to one side of the diagonal. The sides are summed at the
// end.
inline Tuple sum_of_squares(const Terms& terms, Index size) {
  Array<double, 2> hessian(size, size);
  Array<double> gradient(size);
  for (const Term& term : terms) {
    const Index count = common_size(term.values, term.jacobian, term.weights, term.columns);
    const Index height = term.values.size(1), width = term.columns.size(1);
    require(term.jacobian.size(1) == height && term.jacobian.size(2) == width);
    std::vector<double> products(width);
    for (Index n = 0; n < count; ++n) {
      const int64_t* columns = term.columns.data() + n * width;
      for (Index a = 0; a < width; ++a) {
        double& slope = gradient[columns[a]];  // checks the index, also for its uses below
        std::fill_n(products.begin(), a + 1, 0);
        for (Index m = 0; m < height; ++m) {
          const double* row = term.jacobian.data() + (n * height + m) * width;
          if (row[a] == 0) continue;  // as most are
          const double weighted = term.weights[n] * row[a];
          slope += weighted * term.values(n, m);
          for (Index b = 0; b <= a; ++b) products[b] += weighted * row[b];
        }
        products[a] /= 2;
        double* sums = &hessian(columns[a], 0);
        for (Index b = 0; b <= a; ++b) sums[columns[b]] += products[b];
      }
    }
  }
  double* sums = hessian.data();
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j <= i; ++j) sums[j * size + i] = sums[i * size + j] += sums[j * size + i];
  return {hessian, gradient};
}
KERNEL(sum_of_squares);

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
