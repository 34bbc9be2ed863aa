// core/geometry/rotations.py and solvers.py
#pragma once

#include "binding.hpp"

inline Mat3 exp_map(const Vec3& rotation_vector) {
  const double angle = norm(rotation_vector);
  const double a = angle < 1e-6 ? 1 : std::sin(angle) / angle;
  const double b = angle < 1e-6 ? 0.5 : 2 * square(std::sin(angle / 2) / angle);
  const Mat3 turn = skew(rotation_vector);
  return kIdentity + a * turn + b * (turn * turn);
}
KERNEL_AS(exp_map, "exp");

// Davenport's matrix plus the identity. For a rotation, it is 4 q qᵀ.
inline Mat<4, 4> davenport(const Mat3& m) {
  const double trace = m[0][0] + m[1][1] + m[2][2];
  const Vec3 axis{m[2][1] - m[1][2], m[0][2] - m[2][0], m[1][0] - m[0][1]};
  const Mat3 block = m + transpose(m) + (1 - trace) * kIdentity;
  return {join(block[0], Vec<1>{axis[0]}), join(block[1], Vec<1>{axis[1]}),
          join(block[2], Vec<1>{axis[2]}), join(axis, Vec<1>{1 + trace})};
}

inline int largest_on_diagonal(const Mat<4, 4>& m) {
  int largest = 0;
  for (int i = 1; i < 4; ++i)
    if (m[i][i] > m[largest][largest]) largest = i;
  return largest;
}

inline Vec<4> quaternion_of(const Mat3& rotation) {
  const Mat<4, 4> multiples = davenport(rotation);
  const Vec<4> xyzw = unit(multiples[largest_on_diagonal(multiples)]);
  return xyzw[3] < 0 ? -xyzw : xyzw;
}
KERNEL(quaternion_of);

inline Vec3 log_map(const Mat3& m) {
  const double cosine = (m[0][0] + m[1][1] + m[2][2] - 1) / 2;
  if (cosine < -0.99) {
    const Vec<4> xyzw = quaternion_of(m);
    const Vec3 axis = segment<3>(xyzw, 0);
    return 2 * std::atan2(norm(axis), xyzw[3]) * unit(axis);
  }
  const Vec3 axis = Vec3{m[2][1] - m[1][2], m[0][2] - m[2][0], m[1][0] - m[0][1]} / 2;
  const double sine = norm(axis);
  return (sine > 1e-12 ? std::atan2(sine, cosine) / sine : 1) * axis;
}
KERNEL_AS(log_map, "log");

// The quaternion is the leading eigenvector of Davenport's matrix, here by Jacobi's method.
inline Mat3 nearest_rotation(const Mat3& matrix) {
  const double size = std::sqrt(square(matrix[0]) + square(matrix[1]) + square(matrix[2]));
  if (size == 0) return kIdentity;
  const Mat3 excess = matrix * transpose(matrix) - kIdentity;  // a swap of axes must stay exact
  if (square(excess[0]) + square(excess[1]) + square(excess[2]) == 0 && determinant(matrix) > 0)
    return matrix;
  Mat<4, 4> a = davenport(matrix / size), vectors = diagonal(Vec<4>{1, 1, 1, 1});
  for (int sweep = 0; sweep < 8; ++sweep) {
    for (int p = 0; p < 3; ++p) {
      for (int q = p + 1; q < 4; ++q) {
        if (std::abs(a[p][q]) < 1e-18) continue;
        const double ratio = (a[q][q] - a[p][p]) / (2 * a[p][q]);
        const double t = std::copysign(1 / (std::abs(ratio) + std::sqrt(ratio * ratio + 1)), ratio);
        const double c = 1 / std::sqrt(t * t + 1), s = t * c;
        const auto rotate = [&](auto& x, auto& y) {
          std::tie(x, y) = std::pair(c * x - s * y, s * x + c * y);
        };
        rotate(a[p], a[q]);
        rotate(vectors[p], vectors[q]);
        for (Vec<4>& row : a.items) rotate(row[p], row[q]);
        a[p][q] = a[q][p] = 0;
      }
    }
  }
  const Vec<4> xyzw = unit(vectors[largest_on_diagonal(a)]);
  const Mat3 turn = skew(segment<3>(xyzw, 0));
  return kIdentity + 2 * xyzw[3] * turn + 2 * (turn * turn);
}
KERNEL(nearest_rotation);

inline Mat3 robust_rotation(const Vectors& first, const Vectors& second, double noise) {
  const Index count = common_size(first, second);
  Mat3 sum{}, weighted{};
  for (Index n = 0; n < count; ++n) sum += outer(first[n], second[n]);
  const Mat3 rough = nearest_rotation(sum);
  for (Index n = 0; n < count; ++n)
    weighted += outer(first[n] / (norm(first[n] - rough * second[n]) + noise), second[n]);
  return nearest_rotation(weighted);
}

inline Mat3 triad(const Vec3& a, const Vec3& b) {
  const Vec3 middle = unit(a + b), apart = unit(a - b);
  return {middle, apart, cross(middle, apart)};
}

inline Array<bool> largest_consensus(const Vectors& first, const Vectors& second,
                                     const Array<const Vec2>& draws, double cosine) {
  const Index count = common_size(first, second);
  require(count > 1, "a pair takes two rays");
  const auto agrees = [&](const Mat3& turn, Index n) {
    return dot(first[n], turn * second[n]) > cosine;
  };
  Mat3 best{};
  Index most = -1;
  for (const Vec2& draw : draws) {
    require(draw[0] >= 0 && draw[0] < 1 && draw[1] >= 0 && draw[1] < 1, "a draw is not in [0, 1)");
    const Index a = draw[0] * count, b = (a + 1 + Index(draw[1] * (count - 1))) % count;
    const Mat3 turn = transpose(triad(first[a], first[b])) * triad(second[a], second[b]);
    Index votes = 0;
    for (Index n = 0; n < count; ++n) votes += agrees(turn, n);
    if (votes > most) best = turn, most = votes;
    if (most == count) break;
  }
  Array<bool> inliers(count);
  for (Index n = 0; n < count; ++n) inliers[n] = agrees(best, n);
  return inliers;
}
KERNEL(largest_consensus);
