// Pyramidal KLT with a window of 8 px, in core/stages/feature_tracker/flow.py
//
// OpenCV's, which is the reference, differentiates every pixel of each level. This does so only
// within the windows.
#pragma once

#include <cstring>
#ifdef __ARM_NEON
#include <arm_neon.h>
#endif

#include "images.hpp"
#include "patches.hpp"

constexpr int kWindow = 8;
using Row = Lanes;

// A level of a pyramid, mirrored outward so that any window that touches it can be read.
class Level {
 public:
  static constexpr Index kMargin = kWindow + 2;
  const Index width, height, stride = width + 2 * kMargin;

  [[gnu::noinline]] explicit Level(const Image& image)
      : width(image.size(1)), height(image.size(0)) {
    require(width > 0 && height > 0, "the image is empty");
    for (Index y = 0; y < height; ++y) std::memcpy(at(0, y), image.data() + y * width, width);
    mirror();
  }
  explicit Level(const Level* finer)
      : width((finer->width + 1) / 2), height((finer->height + 1) / 2) {
    halve(finer->at(0, 0), finer->width, finer->height, finer->stride, at(0, 0), stride);
    mirror();
  }

  bool touches(const Vec2& corner) const {
    return corner[0] >= -kWindow && corner[0] < width && corner[1] >= -kWindow &&
           corner[1] < height;
  }

  // The rows of a window, interpolated.
  template <int Rows>
  void read(const Vec2& corner, Row (&rows)[Rows]) const {
    const Index x = Index(corner[0] + kMargin) - kMargin, y = Index(corner[1] + kMargin) - kMargin;
    const float right = corner[0] - x, down = corner[1] - y;
    Row above{};
    for (int i = 0; i <= Rows; ++i) {
      Row first, second;
      const uint8_t* p = at(x, y + i);
      load(p, first), load(p + 1, second);
      const Row row = first + right * (second - first);
      if (i) rows[i - 1] = above + down * (row - above);
      above = row;
    }
  }

 private:
  static void load(const uint8_t* p, Row& row) {
#ifdef __ARM_NEON  // GCC would convert the eight pixels one at a time
    const uint16x8_t wide = vmovl_u8(vld1_u8(p));
    const float32x4_t halves[2] = {vcvtq_f32_u32(vmovl_u16(vget_low_u16(wide))),
                                   vcvtq_f32_u32(vmovl_u16(vget_high_u16(wide)))};
    std::memcpy(&row, halves, sizeof row);
#else
    using Integers = int __attribute__((vector_size(4 * kWindow)));
    row = __builtin_convertvector(Integers{p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7]}, Row);
#endif
  }
  uint8_t* at(Index x, Index y) const { return &pixels_[(y + kMargin) * stride + x + kMargin]; }
  [[gnu::noinline]] void mirror() {
    for (Index i = 0; i < kMargin; ++i) {
      for (const Index x : {-1 - i, width + i}) {
        uint8_t *to = at(x, 0), *from = at(reflected(x, width), 0);
        for (Index step = stride, end = height * step, y = 0; y < end; y += step) to[y] = from[y];
      }
    }
    for (Index i = 0; i < kMargin; ++i)
      for (const Index y : {-1 - i, height + i})
        std::memcpy(at(-kMargin, y), at(-kMargin, reflected(y, height)), stride);
  }

  std::unique_ptr<uint8_t[]> pixels_{new uint8_t[stride * (height + 2 * kMargin + 1)]};
};

inline double dot(const Row (&a)[kWindow], const Row (&b)[kWindow]) {
  Row sums{};
  for (int i = 0; i < kWindow; ++i) sums += a[i] * b[i];
  return sum_of(sums);
}

// Moves `guess` to where the window around `point` is found. Says whether it was.
inline bool track(const Level& before, const Level& after, const Vec2& point, Vec2& guess,
                  Index iterations, double tolerance) {
  const Vec2 middle{(kWindow - 1) / 2.0, (kWindow - 1) / 2.0}, corner = point - middle;
  if (!before.touches(corner)) return false;
  Row left[kWindow + 2], centre[kWindow + 2], right[kWindow + 2], slopes[2][kWindow], inside;
  before.read(corner - Vec2{1, 1}, left), before.read(corner - Vec2{0, 1}, centre),
      before.read(corner - Vec2{-1, 1}, right);
  const auto share_inside = [](double at, Index size) {
    return float(std::clamp(std::min(at + 1, size - at), 0.0, 1.0));
  };
  for (int i = 0; i < kWindow; ++i) inside[i] = share_inside(corner[0] + i, before.width) / 32;
  for (int i = 0; i < kWindow; ++i) {  // Scharr's operator
    const Row weight = inside * share_inside(corner[1] + i, before.height);
    slopes[0][i] = weight * (3 * (right[i] - left[i] + right[i + 2] - left[i + 2]) +
                             10 * (right[i + 1] - left[i + 1]));
    slopes[1][i] = weight * (3 * (left[i + 2] - left[i] + right[i + 2] - right[i]) +
                             10 * (centre[i + 2] - centre[i]));
  }
  const double xx = dot(slopes[0], slopes[0]), xy = dot(slopes[0], slopes[1]),
               yy = dot(slopes[1], slopes[1]);
  const double weakest = (xx + yy - std::sqrt(square(xx - yy) + 4 * xy * xy)) / 2;
  if (weakest < 1e-4 * 1024 * kWindow * kWindow) return false;  // OpenCV's threshold, in its units
  const Mat<2, 2> covariance = Mat<2, 2>{yy, -xy, -xy, xx} / (xx * yy - xy * xy);
  Vec2 last{INFINITY, INFINITY};
  for (Index iteration = 0; iteration < iterations; ++iteration) {
    if (!after.touches(guess - middle)) return false;
    Row errors[kWindow];
    after.read(guess - middle, errors);
    for (int i = 0; i < kWindow; ++i) errors[i] -= centre[i + 1];
    const Vec2 step = -(covariance * Vec2{dot(errors, slopes[0]), dot(errors, slopes[1])});
    guess += step;
    if (square(step) <= square(tolerance)) break;
    if (std::abs(step[0] + last[0]) < 0.01 && std::abs(step[1] + last[1]) < 0.01) {  // it swings
      guess -= step / 2;
      break;
    }
    last = step;
  }
  return true;
}

inline Tuple there_and_back(const Image& before, const Image& after,
                            const Array<const Pixel>& points, const Array<const Vec2>& guesses,
                            Index levels, Index iterations, double tolerance) {
  std::vector<Level> pyramids[2];
  for (int i = 0; i < 2; ++i) {
    pyramids[i].emplace_back(i ? after : before);
    while (Index(pyramids[i].size()) <= levels &&
           std::min(pyramids[i].back().width, pyramids[i].back().height) > 2 * kWindow)
      pyramids[i].push_back(Level(&pyramids[i].back()));
  }
  const int top = std::min(pyramids[0].size(), pyramids[1].size()) - 1;
  const Index count = common_size(points, guesses);
  Array<Pixel> ahead(count);
  Array<float> misses(count);
  for (Index n = 0; n < count; ++n) {
    const Vec2 point{points[n][0], points[n][1]};
    Vec2 guess = guesses[n] / (2 << top), back = point;
    bool is_found = false;
    for (int level = top; level >= 0; --level)
      is_found = track(pyramids[0][level], pyramids[1][level], point / (1 << level), guess *= 2,
                       iterations, tolerance);
    is_found =
        is_found && track(pyramids[1][0], pyramids[0][0], guess, back, iterations, tolerance);
    ahead[n] = {float(guess[0]), float(guess[1])};
    misses[n] = is_found ? norm(back - point) : INFINITY;
  }
  return {ahead, misses};
}
WIDE_KERNEL(there_and_back);
