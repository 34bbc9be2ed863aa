// Vectors and matrices of fixed size, laid out as NumPy's are.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <type_traits>
#include <utility>
#include <vector>

template <int N, class T = double>
struct Vec {
  T items[N];
  T& operator[](int i) { return items[i]; }
  const T& operator[](int i) const { return items[i]; }

  Vec& operator+=(const Vec& other) {
    for (int i = 0; i < N; ++i) items[i] += other[i];
    return *this;
  }
  Vec& operator-=(const Vec& other) {
    for (int i = 0; i < N; ++i) items[i] -= other[i];
    return *this;
  }
  template <class Number, class = std::enable_if_t<std::is_arithmetic_v<Number>>>
  Vec& operator*=(Number factor) {
    for (int i = 0; i < N; ++i) items[i] *= factor;
    return *this;
  }
  friend Vec operator+(Vec a, const Vec& b) { return a += b; }
  friend Vec operator-(Vec a, const Vec& b) { return a -= b; }
  friend Vec operator-(Vec a) { return a *= -1; }
  friend Vec operator*(double factor, Vec a) { return a *= factor; }
  friend Vec operator/(Vec a, double divisor) { return a *= 1 / divisor; }
};

template <int Rows, int Columns, class T = double>
using Mat = Vec<Rows, Vec<Columns, T>>;
using Vec2 = Vec<2>;
using Vec3 = Vec<3>;
using Mat3 = Mat<3, 3>;

// NumPy takes any byte but zero as true, whereas reading a 2 as a `bool` is undefined.
inline bool is_true(const bool& flag) { return *reinterpret_cast<const unsigned char*>(&flag); }

inline double square(double x) { return x * x; }

template <int N>
double dot(const Vec<N>& a, const Vec<N>& b) {
  double sum = 0;
  for (int i = 0; i < N; ++i) sum += a[i] * b[i];
  return sum;
}

template <int N>
double square(const Vec<N>& a) {
  return dot(a, a);
}

template <int N>
double norm(const Vec<N>& a) {
  return std::sqrt(dot(a, a));
}

template <int N>
Vec<N> unit(const Vec<N>& a) {
  return a / std::max(norm(a), 1e-300);
}

inline Vec3 cross(const Vec3& a, const Vec3& b) {
  return {a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]};
}

inline Mat3 skew(const Vec3& a) { return {0, -a[2], a[1], a[2], 0, -a[0], -a[1], a[0], 0}; }

template <int Count, int N, class T>
Vec<Count, T> segment(const Vec<N, T>& a, int start) {
  Vec<Count, T> part;
  for (int i = 0; i < Count; ++i) part[i] = a[start + i];
  return part;
}

template <int N, int M>
Vec<N + M> join(const Vec<N>& a, const Vec<M>& b) {
  Vec<N + M> both;
  for (int i = 0; i < N + M; ++i) both[i] = i < N ? a[i] : b[i - N];
  return both;
}

template <int N>
Mat<N, N> diagonal(const Vec<N>& values) {
  Mat<N, N> matrix{};
  for (int i = 0; i < N; ++i) matrix[i][i] = values[i];
  return matrix;
}

const Mat3 kIdentity{1, 0, 0, 0, 1, 0, 0, 0, 1};

template <int R, int C>
Mat<C, R> transpose(const Mat<R, C>& a) {
  Mat<C, R> result;
  for (int r = 0; r < R; ++r)
    for (int c = 0; c < C; ++c) result[c][r] = a[r][c];
  return result;
}

template <int R, int C>
Mat<R, C> outer(const Vec<R>& a, const Vec<C>& b) {
  Mat<R, C> result;
  for (int r = 0; r < R; ++r) result[r] = a[r] * b;
  return result;
}

// `*` between these is NumPy's `@`.
template <int R, int C>
Vec<R> operator*(const Mat<R, C>& a, const Vec<C>& x) {
  Vec<R> result;
  for (int r = 0; r < R; ++r) result[r] = dot(a[r], x);
  return result;
}

template <int R, int C>
Vec<C> operator*(const Vec<R>& x, const Mat<R, C>& a) {
  Vec<C> result = x[0] * a[0];
  for (int r = 1; r < R; ++r) result += x[r] * a[r];
  return result;
}

template <int R, int N, int C>
Mat<R, C> operator*(const Mat<R, N>& a, const Mat<N, C>& b) {
  Mat<R, C> result;
  for (int r = 0; r < R; ++r) result[r] = a[r] * b;
  return result;
}

// `sum += a.T @ b`, with no matrix in between.
template <int N, int R, int C>
void add_product(Mat<R, C>& sum, const Mat<N, R>& a, const Mat<N, C> b) {
#ifdef __ARM_NEON  // GCC leaves the loop below scalar there, so this takes two columns at a time
  if constexpr (C % 2 == 0) {
    using Pair = double __attribute__((vector_size(16)));
    for (int r = 0; r < R; ++r) {
      Pair row[C / 2];
      std::memcpy(row, &sum[r], sizeof row);
      for (int n = 0; n < N; ++n)
        for (int c = 0; c < C / 2; ++c) row[c] += a[n][r] * Pair{b[n][2 * c], b[n][2 * c + 1]};
      std::memcpy(&sum[r], row, sizeof row);
    }
    return;
  }
#endif
  for (int r = 0; r < R; ++r) {
    Vec<C> row = sum[r];
    for (int n = 0; n < N; ++n) row += a[n][r] * b[n];
    sum[r] = row;
  }
}

// In place, by Gauss-Jordan elimination. A singular matrix becomes zero.
// Returns the determinant's absolute value.
inline double invert(double* matrix, int size) {
  const auto at = [=](int row, int column) -> double& { return matrix[row * size + column]; };
  std::vector<int> pivots(size);
  double volume = 1;
  for (int c = 0; c < size; ++c) {
    int& pivot = pivots[c] = c;
    for (int r = c + 1; r < size; ++r)
      if (std::abs(at(r, c)) > std::abs(at(pivot, c))) pivot = r;
    volume *= std::abs(at(pivot, c));
    if (at(pivot, c) == 0) {
      std::fill_n(matrix, size * size, 0);
      return 0;
    }
    for (int j = 0; j < size; ++j) std::swap(at(c, j), at(pivot, j));
    const double scale = 1 / std::exchange(at(c, c), 1);
    for (int j = 0; j < size; ++j) at(c, j) *= scale;
    for (int r = 0; r < size; ++r) {
      if (r == c) continue;
      const double factor = std::exchange(at(r, c), 0);
      for (int j = 0; j < size; ++j) at(r, j) -= factor * at(c, j);
    }
  }
  for (int c = size - 1; c >= 0; --c)
    for (int r = 0; r < size; ++r) std::swap(at(r, c), at(r, pivots[c]));
  return volume;
}

template <int N>
Mat<N, N> inverse(const Mat<N, N>& matrix) {
  double items[N * N];
  std::memcpy(items, &matrix, sizeof items);
  invert(items, N);
  Mat<N, N> result;
  std::memcpy(&result, items, sizeof items);
  return result;
}

inline double determinant(const Mat3& a) { return dot(a[0], cross(a[1], a[2])); }

// NumPy's order, in which NaN comes last. `<` alone would make sorting NaN undefined.
inline bool ascending(double a, double b) { return a < b || (std::isnan(b) && !std::isnan(a)); }

// The upper median, which is NaN for no values.
inline double median_of(std::vector<double> values) {
  if (values.empty()) return NAN;
  const auto middle = values.begin() + values.size() / 2;
  std::nth_element(values.begin(), middle, values.end(), ascending);
  return *middle;
}

// Of pairs of a value and its weight: the least value that half of the weight is not above.
inline double weighted_median_of(std::vector<Vec2> pairs) {
  if (pairs.empty()) return NAN;
  auto first = pairs.begin(), last = pairs.end();
  double wanted = 0;
  for (const Vec2& pair : pairs) wanted += pair[1] / 2;
  while (last - first > 1) {
    const auto middle = first + (last - first) / 2;
    std::nth_element(first, middle, last, [](auto& a, auto& b) { return ascending(a[0], b[0]); });
    double below = 0;
    for (auto pair = first; pair != middle; ++pair) below += (*pair)[1];
    if (below >= wanted) {
      last = middle;
    } else {
      wanted -= below;
      first = middle;
    }
  }
  return (*first)[0];
}
