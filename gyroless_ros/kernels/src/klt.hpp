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

  bool holds(const Vec2& corner) const {
    return corner[0] >= 0 && corner[0] <= width - kWindow && corner[1] >= 0 &&
           corner[1] <= height - kWindow;
  }

  // The rows of some windows, interpolated. Each window is one pixel to the right of the last.
  template <int Windows, int Rows>
  void read(const Vec2& corner, Row (&windows)[Windows][Rows]) const {
    const Index x = Index(corner[0] + kMargin) - kMargin, y = Index(corner[1] + kMargin) - kMargin;
    const float right = corner[0] - x, down = corner[1] - y;
    const uint8_t* pixels = at(x, y);
    Row above[Windows] = {};
    for (int i = 0; i <= Rows; ++i, pixels += stride) {
      Row first, second;
      load(pixels, first);
      for (int w = 0; w < Windows; ++w, first = second) {
        load(pixels + w + 1, second);
        const Row row = first + right * (second - first);
        if (i) windows[w][i - 1] = above[w] + down * (row - above[w]);
        above[w] = row;
      }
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
  Row around[3][kWindow + 2], slopes[2][kWindow], inside;
  before.read(corner - Vec2{1, 1}, around);
  const auto& [left, centre, right] = around;
  // OpenCV takes the slopes beyond the image as zero.
  const auto share_inside = [](double at, Index size) {
    return float(std::clamp(std::min(at + 1, size - at), 0.0, 1.0));
  };
  const bool is_inside = before.holds(corner);
  inside = Row{} + 1.0f / 32;
  for (int i = 0; i < kWindow && !is_inside; ++i)
    inside[i] = share_inside(corner[0] + i, before.width) / 32;
  for (int i = 0; i < kWindow; ++i) {  // Scharr's operator
    const Row weight = is_inside ? inside : inside * share_inside(corner[1] + i, before.height);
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
    Row seen[1][kWindow], errors[kWindow];
    after.read(guess - middle, seen);
    for (int i = 0; i < kWindow; ++i) errors[i] = seen[0][i] - centre[i + 1];
    const Vec2 step = -(covariance * Vec2{dot(errors, slopes[0]), dot(errors, slopes[1])});
    guess += step;
    if (square(step) <= square(tolerance)) break;
    if (std::abs(step[0] + last[0]) < 0.01 &&
        std::abs(step[1] + last[1]) < 0.01) {  // it oscillates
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
  // One level at a time, so that its pixels stay in the cache and the points' work overlaps.
  std::vector<Vec2> places(count);
  for (Index n = 0; n < count; ++n) places[n] = guesses[n] / (1 << top);
  for (int level = top; level > 0; --level) {
    for (Index n = 0; n < count; ++n) {
      const Vec2 point{points[n][0], points[n][1]};
      track(pyramids[0][level], pyramids[1][level], point / (1 << level), places[n], iterations,
            tolerance);
      places[n] *= 2;
    }
  }
  for (Index n = 0; n < count; ++n) {
    const Vec2 point{points[n][0], points[n][1]};
    Vec2 guess = places[n], back = point;
    bool is_found = track(pyramids[0][0], pyramids[1][0], point, guess, iterations, tolerance);
    const auto [x, y] = (ahead[n] = {float(guess[0]), float(guess[1])}).items;
    is_found = is_found && x >= 3 && y >= 3 && x <= after.size(1) - 4 && y <= after.size(0) - 4 &&
               track(pyramids[1][0], pyramids[0][0], guess, back, iterations, tolerance);
    misses[n] = is_found ? norm(back - point) : INFINITY;
  }
  return {ahead, misses};
}
WIDE_KERNEL(there_and_back);
