// Loops over whole images, in core/stages/feature_tracker/flow.py and fixed_pattern.py
#pragma once

#include <functional>
#include <numeric>

#include "binding.hpp"

inline Index reflected(Index i, Index size) {
  return std::clamp<Index>(i < 0 ? -i : i >= size ? 2 * size - 2 - i : i, 0, size - 1);
}

// `cv2.pyrDown`, from rows that lie `stride` apart to rows that lie `half_stride` apart.
inline void halve(const uint8_t* pixels, Index width, Index height, Index stride, uint8_t* half,
                  Index half_stride) {
  std::vector<uint16_t> buffer(width + 6);
  uint16_t* __restrict sums = buffer.data() + 2;
  for (Index y = 0; 2 * y < height; ++y) {
    const auto row = [&](int offset) {
      return pixels + reflected(2 * y + offset, height) * stride;
    };
    const uint8_t *a = row(-2), *b = row(-1), *c = row(0), *d = row(1), *e = row(2);
    for (Index x = 0; x < width; ++x) sums[x] = a[x] + e[x] + 4 * (b[x] + d[x]) + 6 * c[x];
    for (const Index x : {Index(-2), Index(-1), width, width + 1})
      sums[x] = sums[reflected(x, width)];
    uint8_t* __restrict to = half + y * half_stride;
    for (Index x = 0; x < (width + 1) / 2; ++x) {
      const uint16_t* at = sums + 2 * x;
      to[x] = uint16_t(at[-2] + at[2] + 4 * (at[-1] + at[1]) + 6 * at[0] + 128) >> 8;
    }
  }
}

inline Array<uint8_t, 2> halved(const Image& image) {
  require(image.size(0) > 0 && image.size(1) > 0, "the image is empty");
  Array<uint8_t, 2> half((image.size(0) + 1) / 2, (image.size(1) + 1) / 2);
  halve(image.data(), image.size(1), image.size(0), image.size(1), half.data(), half.size(1));
  return half;
}
WIDE_KERNEL(halved);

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
      means(row, column) = std::accumulate(&sums[column * side], &sums[column * side] + side, 0) /
                           float(side * side);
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
      to[x] = int(std::max(0.0f, std::min(255.0f, value)));  // in this order, NaN gives 255
    }
  }
  return result;
}
WIDE_KERNEL(amplified);

inline Array<float, 2> spots(const Array<const float, 2>& image) {
  const Index height = image.size(0), width = image.size(1);
  Array<float, 2> result(height, width);
  for (Index y = 1; y < height - 1; ++y) {
    const float *b = image.data() + y * width, *a = b - width, *c = b + width;
    float* __restrict to = result.data() + y * width;
    for (Index x = 1; x < width - 1; ++x) {
      const auto smooth = [&](Index at) { return a[at] + 2 * b[at] + c[at]; };
      const auto bend = [&](Index at) { return a[at] - 2 * b[at] + c[at]; };
      const float xx = smooth(x - 1) - 2 * smooth(x) + smooth(x + 1),
                  yy = bend(x - 1) + 2 * bend(x) + bend(x + 1);
      const float xy = a[x - 1] - a[x + 1] - c[x - 1] + c[x + 1], determinant = xx * yy - xy * xy;
      to[x] = std::copysign(std::sqrt(std::abs(determinant)), determinant);
    }
  }
  return result;
}
KERNEL(spots);

inline Array<float, 3> cell_moments(const Array<const float, 2>& one,
                                    const Array<const float, 2>& other, Index rows, Index columns) {
  const Index height = common_size(one, other), width = one.size(1);
  require(other.size(1) == width);
  Array<float, 3> moments(3, rows, columns);
  for (Index row = 0; row < rows; ++row) {
    std::vector<float> sums(3 * width);
    for (Index y = row * height / rows; y < (row + 1) * height / rows; ++y) {
      const float *a = one.data() + y * width, *b = other.data() + y * width;
      for (int kind = 0; kind < 3; ++kind) {
        const float *first = kind == 2 ? b : a, *second = kind == 1 ? a : b;
        for (Index x = 0; x < width; ++x) sums[kind * width + x] += first[x] * second[x];
      }
    }
    for (int kind = 0; kind < 3; ++kind) {
      for (Index column = 0; column < columns; ++column) {
        const auto edge = [&](Index at) {
          return sums.begin() + kind * width + at * width / columns;
        };
        moments(kind, row, column) = std::accumulate(edge(column), edge(column + 1), 0.0) * rows *
                                     columns / (height * width);
      }
    }
  }
  return moments;
}
KERNEL(cell_moments);
