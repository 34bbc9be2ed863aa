// core/stages/feature_tracker/patches.py
#pragma once

#include <climits>
#include <cstring>

#include "images.hpp"

constexpr int kSide = 12, kArea = kSide * kSide;
using Patch = Vec<kArea, float>;
using Lanes = float __attribute__((vector_size(32)));
using Warp = Mat<2, 3, float>;
using Pixel = Vec<2, float>;

// The x, y and 1 of each sample of a square.
template <int Side>
const auto kGrid = [] {
  Mat<3, Side * Side, float> grid;
  for (int i = 0; i < Side * Side; ++i)
    grid[0][i] = i % Side - (Side - 1) / 2.0f, grid[1][i] = i / Side - (Side - 1) / 2.0f,
    grid[2][i] = 1;
  return grid;
}();

inline float sum_of(const Lanes& x) {
  return ((x[0] + x[4]) + (x[1] + x[5])) + ((x[2] + x[6]) + (x[3] + x[7]));
}

// Sums in eight lanes. A compiler may not reorder a sum of floats by itself.
inline float dot(const Patch& a, const Patch& b) {
  Lanes sums{}, x, y;
  for (int i = 0; i < kArea; i += 8) {
    std::memcpy(&x, &a[i], sizeof x);
    std::memcpy(&y, &b[i], sizeof y);
    sums += x * y;
  }
  return sum_of(sums);
}

inline void subtract_mean(Patch& patch) {
  const float mean = dot(patch, kGrid<kSide>[2]) / kArea;
  for (float& value : patch.items) value -= mean;
}

// Leaves the patch with a mean of zero and a length of one. Gives the length that it had.
inline float normalise(Patch& patch) {
  subtract_mean(patch);
  const float contrast = std::sqrt(dot(patch, patch)) + 1e-3f;
  patch *= 1 / contrast;
  return contrast;
}

// Bilinear, and with the edge repeated. Only the loop that fetches cannot be vectorised.
template <int Side>
Vec<Side * Side, float> sample(const Image& image, const Warp& warp) {
  constexpr int area = Side * Side;
  const int width = image.size(1), height = image.size(0);
  require(width > 1 && height > 1 && image.size(0) * image.size(1) < INT_MAX,
          "the image is too small or too large");
  float fractions[2][area];
  int places[2][area];
  for (int axis = 0; axis < 2; ++axis) {
    const int last = (axis ? height : width) - 1;
    for (int i = 0; i < area; ++i) {
      float at =
          warp[axis][0] * kGrid<Side>[0][i] + warp[axis][1] * kGrid<Side>[1][i] + warp[axis][2];
      at = at > 0 ? at : 0;  // NaN too
      at = at < last ? at : last;
      places[axis][i] = std::min(int(at), last - 1);
      fractions[axis][i] = at - places[axis][i];
    }
  }
  int offsets[area];
  for (int i = 0; i < area; ++i) offsets[i] = places[1][i] * width + places[0][i];
  uint8_t corners[area][4];
  for (int i = 0; i < area; ++i) {
    std::memcpy(corners[i], image.data() + offsets[i], 2);
    std::memcpy(corners[i] + 2, image.data() + offsets[i] + width, 2);
  }
  Vec<area, float> samples;
  for (int i = 0; i < area; ++i) {
    uint32_t word;
    std::memcpy(&word, corners[i], 4);
    const auto corner = [&](int index) {
      return int(word >> 8 * (kIsLittleEndian ? index : 3 - index) & 255);
    };
    const float top = corner(0) + fractions[0][i] * (corner(1) - corner(0));
    const float bottom = corner(2) + fractions[0][i] * (corner(3) - corner(2));
    samples[i] = top + fractions[1][i] * (bottom - top);
  }
  return samples;
}

inline Tuple cut_patches(const Image& image, const Array<const Pixel>& points,
                         const Vec<6>& damping) {
  const Index count = points.size();
  Array<Vec<7, Patch>> solvers(count);
  Array<float> unit_variances(count), contrasts(count);
  for (Index n = 0; n < count; ++n) {
    constexpr int wide_side = kSide + 2;
    const auto wide = sample<wide_side>(image, {1, 0, points[n][0], 0, 1, points[n][1]});
    Patch& reference = solvers[n][6];
    Vec<6, Patch> jacobian;
    Patch slopes[2];
    for (int y = 0; y < kSide; ++y) {
      for (int x = 0; x < kSide; ++x) {
        const int at = (y + 1) * wide_side + x + 1, i = y * kSide + x;
        reference[i] = wide[at];
        slopes[0][i] = wide[at + 1] - wide[at - 1];
        slopes[1][i] = wide[at + wide_side] - wide[at - wide_side];
      }
    }
    contrasts[n] = normalise(reference);
    Mat<6, 6> hessian = diagonal(damping);
    for (int a = 0; a < 6; ++a) {
      const float scale = 1 / (2 * contrasts[n]);
      for (int i = 0; i < kArea; ++i)
        jacobian[a][i] = scale * slopes[a / 3][i] * kGrid<kSide>[a % 3][i];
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

// One inverse-compositional step.
struct Alignment {
  Warp warp;
  float correlation, shift, stretch;

  Alignment(const Image& image, const Vec<7, Patch>& solver, const Warp& guess) {
    Patch patch = sample<kSide>(image, guess);
    normalise(patch);
    Vec<7, float> fit;
    for (int j = 0; j < 7; ++j) fit[j] = dot(solver[j], patch);
    for (int i = 0; i < 2; ++i)
      for (int j = 0; j < 3; ++j)
        warp[i][j] = guess[i][j] - guess[i][0] * fit[j] - guess[i][1] * fit[3 + j];
    correlation = fit[6];
    shift = norm(Vec2{warp[0][2] - guess[0][2], warp[1][2] - guess[1][2]});
    stretch = square(Vec<4>{warp[0][0], warp[0][1], warp[1][0], warp[1][1]}) / 2;
  }
};

inline Tuple align_patches(const Image& image, const Array<const Vec<7, Patch>>& solvers,
                           const Indices& slots, const Array<const Warp>& guesses) {
  const Index count = common_size(slots, guesses);
  Array<Warp> warps(count);
  Array<float> correlations(count), shifts(count), stretches(count);
  for (Index n = 0; n < count; ++n) {
    const Alignment found(image, solvers[slots[n]], guesses[n]);
    warps[n] = found.warp, correlations[n] = found.correlation;
    shifts[n] = found.shift, stretches[n] = found.stretch;
  }
  return {warps, correlations, shifts, stretches};
}
WIDE_KERNEL(align_patches);
