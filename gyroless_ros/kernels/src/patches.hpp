// core/stages/feature_tracker/patches.py
#pragma once

#include "binding.hpp"

constexpr int kSide = 12, kArea = kSide * kSide;
using Patch = Vec<kArea, float>;
using Warp = Mat<2, 3, float>;
using Pixel = Vec<2, float>;

// Sums in four lanes, which a compiler may not do of its own accord.
inline float dot(const Patch& a, const Patch& b) {
  float lanes[4] = {};
  for (int i = 0; i < kArea; i += 4)
    for (int lane = 0; lane < 4; ++lane) lanes[lane] += a[i + lane] * b[i + lane];
  return (lanes[0] + lanes[1]) + (lanes[2] + lanes[3]);
}

inline void subtract_mean(Patch& patch) {
  static const Patch even = [] {
    Patch weights;
    std::fill_n(weights.items, kArea, 1.0f / kArea);
    return weights;
  }();
  const float mean = dot(patch, even);
  for (float& value : patch.items) value -= mean;
}

// Leaves the patch with a mean of zero and a length of one. Gives the length that it had.
inline float normalise(Patch& patch) {
  subtract_mean(patch);
  const float contrast = std::sqrt(dot(patch, patch)) + 1e-3f;
  patch *= 1 / contrast;
  return contrast;
}

// Bilinear, and with the edge repeated. Each loop but the second can be vectorised.
template <int Side>
Vec<Side * Side, float> sample(const Image& image, const Warp& warp) {
  constexpr int area = Side * Side;
  const int width = image.size(1), height = image.size(0);
  require(width > 1 && height > 1, "the image is too small");
  float fractions[2][area];
  int places[2][area];
  for (int axis = 0; axis < 2; ++axis) {
    const int last = (axis ? height : width) - 1;
    for (int i = 0; i < area; ++i) {
      const float u = i % Side - (Side - 1) / 2.0f, v = i / Side - (Side - 1) / 2.0f;
      float at = warp[axis][0] * u + warp[axis][1] * v + warp[axis][2];
      at = at > 0 ? at : 0;  // NaN too
      at = at < last ? at : last;
      places[axis][i] = std::min(int(at), last - 1);
      fractions[axis][i] = at - places[axis][i];
    }
  }
  int corners[4][area];
  for (int i = 0; i < area; ++i) {
    const uint8_t* pixel = image.data() + Index(places[1][i]) * width + places[0][i];
    corners[0][i] = pixel[0], corners[1][i] = pixel[1];
    corners[2][i] = pixel[width], corners[3][i] = pixel[width + 1];
  }
  Vec<area, float> samples;
  for (int i = 0; i < area; ++i) {
    const float top = corners[0][i] + fractions[0][i] * (corners[1][i] - corners[0][i]);
    const float bottom = corners[2][i] + fractions[0][i] * (corners[3][i] - corners[2][i]);
    samples[i] = top + fractions[1][i] * (bottom - top);
  }
  return samples;
}

inline Tuple cut_patches(const Image& image, const Array<const Pixel>& points, const Vec<6>& damping) {
  const Index count = points.size();
  Array<Vec<7, Patch>> solvers(count);
  Array<float> unit_variances(count), contrasts(count);
  for (Index n = 0; n < count; ++n) {
    constexpr int wide_side = kSide + 2;
    const auto wide = sample<wide_side>(image, {1, 0, points[n][0], 0, 1, points[n][1]});
    Patch& reference = solvers[n][6];
    Vec<6, Patch> jacobian;
    for (int i = 0; i < kArea; ++i) {
      const int at = (i / kSide + 1) * wide_side + i % kSide + 1;
      const float slopes[] = {wide[at + 1] - wide[at - 1], wide[at + wide_side] - wide[at - wide_side]};
      const float grid[] = {i % kSide - (kSide - 1) / 2.0f, i / kSide - (kSide - 1) / 2.0f, 1};
      reference[i] = wide[at];
      for (int j = 0; j < 6; ++j) jacobian[j][i] = slopes[j / 3] * grid[j % 3];
    }
    contrasts[n] = normalise(reference);
    Mat<6, 6> hessian = diagonal(damping);
    for (int a = 0; a < 6; ++a) {
      jacobian[a] *= 1 / (2 * contrasts[n]);
      subtract_mean(jacobian[a]);
      const float gain = dot(jacobian[a], reference);
      for (int i = 0; i < kArea; ++i) jacobian[a][i] -= gain * reference[i];
      for (int b = 0; b <= a; ++b) hessian[b][a] = hessian[a][b] += dot(jacobian[a], jacobian[b]);
    }
    const Mat<6, 6> covariance = inverse(hessian);
    for (int a = 0; a < 6; ++a) {
      Patch& solver = solvers[n][a];
      for (int b = 0; b < 6; ++b)
        for (int i = 0; i < kArea; ++i) solver[i] += float(covariance[a][b]) * jacobian[b][i];
    }
    unit_variances[n] = covariance[2][2] + covariance[5][5];
  }
  return {solvers, unit_variances, contrasts};
}
WIDE_KERNEL(cut_patches);

inline Tuple align_patches(const Image& image, const Array<const Vec<7, Patch>>& solvers,
                           const Indices& slots, const Array<const Warp>& guesses) {
  const Index count = common_size(slots, guesses);
  Array<Warp> warps(count);
  Array<float> correlations(count), shifts(count), stretches(count);
  for (Index n = 0; n < count; ++n) {
    const Warp& guess = guesses[n];
    Patch patch = sample<kSide>(image, guess);
    normalise(patch);
    Vec<7, float> fit;
    for (int j = 0; j < 7; ++j) fit[j] = dot(solvers[slots[n]][j], patch);
    Warp& warp = warps[n];
    for (int i = 0; i < 2; ++i)
      for (int j = 0; j < 3; ++j) warp[i][j] = guess[i][j] - guess[i][0] * fit[j] - guess[i][1] * fit[3 + j];
    correlations[n] = fit[6];
    shifts[n] = norm(Vec2{warp[0][2] - guess[0][2], warp[1][2] - guess[1][2]});
    stretches[n] = square(Vec<4>{warp[0][0], warp[0][1], warp[1][0], warp[1][1]}) / 2;
  }
  return {warps, correlations, shifts, stretches};
}
WIDE_KERNEL(align_patches);
