// Brightness matching, in core/stages/feature_tracker/flow.py
#pragma once

#include <functional>
#include <numeric>

#include "binding.hpp"

// The two cells that a pixel lies between, and the second one's share, as in `cv2.resize`.
struct Between {
  Index first, second;
  float share;

  Between(Index pixel, Index pixels, Index cells) {
    const double at = std::clamp((pixel + 0.5) * cells / pixels - 0.5, 0.0, cells - 1.0);
    first = at, second = std::min(first + 1, cells - 1), share = at - first;
  }
};

inline Array<float, 2> block_means(const Image& image, Index side) {
  require(side > 0 && side <= 256, "a block has a side of 1 to 256");
  const Index width = image.size(1);
  Array<float, 2> means(image.size(0) / side, width / side);
  std::vector<uint16_t> sums(width);
  for (Index row = 0; row < means.size(0); ++row) {
    std::fill(sums.begin(), sums.end(), 0);
    for (Index y = row * side; y < (row + 1) * side; ++y)
      std::transform(sums.begin(), sums.end(), image.data() + y * width, sums.begin(), std::plus());
    for (Index column = 0; column < means.size(1); ++column)
      means(row, column) = std::accumulate(&sums[column * side], &sums[column * side] + side, 0) / float(side * side);
  }
  return means;
}
KERNEL(block_means);

inline Array<uint8_t, 2> amplified(const Image& image, const Array<const float, 2>& gains) {
  const Index height = image.size(0), width = image.size(1), rows = gains.size(0);
  require(rows > 0 && gains.size(1) > 0, "there are no gains");
  std::vector<float> wide(rows * width);
  for (Index x = 0; x < width; ++x) {
    const auto [left, right, share] = Between(x, width, gains.size(1));
    for (Index row = 0; row < rows; ++row)
      wide[row * width + x] = gains(row, left) + share * (gains(row, right) - gains(row, left));
  }
  Array<uint8_t, 2> result(height, width);
  for (Index y = 0; y < height; ++y) {
    const auto [above, below, share] = Between(y, height, rows);
    const float *upper = wide.data() + above * width, *lower = wide.data() + below * width;
    const uint8_t* __restrict from = image.data() + y * width;
    uint8_t* __restrict to = result.data() + y * width;
    for (Index x = 0; x < width; ++x) {
      const float value = from[x] * (upper[x] + share * (lower[x] - upper[x])) + 0.5f;
      to[x] = int(value < 255 ? value : 255);
    }
  }
  return result;
}
WIDE_KERNEL(amplified);
