// Loops over whole images, in core/stages/feature_tracker/flow.py and fixed_pattern.py
#pragma once

#include <cstring>
#include <functional>
#include <numeric>

#include "binding.hpp"

constexpr bool kIsLittleEndian = __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__;

// The pixel that an index beyond the edge stands for, as with OpenCV's default border.
inline Index reflected(Index i, Index size) {
  while (size > 1 && (i < 0 || i >= size)) i = i < 0 ? -i : 2 * size - 2 - i;
  return size > 1 ? i : 0;
}

// Smooths five rows into one, whose even and odd columns are kept apart. Reading two pixels as one
// word does that without any shuffle of a vector register.
inline void smooth_down(const std::array<const uint8_t*, 5> rows, Index width,
                        uint16_t* __restrict even, uint16_t* __restrict odd) {
  const auto smooth = [&](auto of) {
    return uint16_t(of(rows[0]) + of(rows[4]) + 4 * (of(rows[1]) + of(rows[3])) + 6 * of(rows[2]));
  };
  for (Index x = 0; x < width / 2; ++x) {
    const auto pair = [x](const uint8_t* row) {
      uint16_t word;
      std::memcpy(&word, row + 2 * x, 2);
      return word;
    };
    const uint16_t high = smooth([&](auto row) { return uint16_t(pair(row) >> 8); });
    const uint16_t low = smooth(pair) - (high << 8);  // modulo 2**16
    even[x] = kIsLittleEndian ? low : high, odd[x] = kIsLittleEndian ? high : low;
  }
  if (width % 2) even[width / 2] = smooth([&](auto row) { return row[width - 1]; });
}

// `cv2.pyrDown`, from rows that lie `stride` apart to rows that lie `half_stride` apart.
inline void halve(const uint8_t* pixels, Index width, Index height, Index stride, uint8_t* half,
                  Index half_stride) {
  const Index half_width = (width + 1) / 2;
  std::vector<uint16_t> evens(half_width + 2), odds(half_width + 2);
  uint16_t *even = &evens[1], *odd = &odds[1];
  const auto sum_at = [&](Index x) -> uint16_t& {
    uint16_t* sums = x & 1 ? odd : even;
    return sums[x >> 1];
  };
  for (Index y = 0; 2 * y < height; ++y) {
    const auto row = [&](int offset) {
      return pixels + reflected(2 * y + offset, height) * stride;
    };
    smooth_down({row(-2), row(-1), row(0), row(1), row(2)}, width, even, odd);
    for (const Index x : {Index(-2), Index(-1), width, width + 1})
      sum_at(x) = sum_at(reflected(x, width));
    uint8_t* __restrict to = half + y * half_stride;
    for (Index x = 0; x < half_width; ++x) {
      const uint16_t sum =
          even[x - 1] + even[x + 1] + 4 * (odd[x - 1] + odd[x]) + 6 * even[x] + 128;
      to[x] = sum >> 8;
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

constexpr int kBlock = 16, kBlocksAround = 2;

// For each block, the mean of the pixels in the 5 by 5 blocks around it.
inline std::vector<float> local_brightness(const Image& image, Index rows, Index columns) {
  std::vector<int> blocks(rows * columns);
  std::vector<uint16_t> sums(columns * kBlock);
  for (Index row = 0; row < rows; ++row) {
    std::fill(sums.begin(), sums.end(), 0);
    for (Index y = row * kBlock; y < (row + 1) * kBlock; ++y)
      std::transform(sums.begin(), sums.end(), &image(y, 0), sums.begin(), std::plus());
    for (Index column = 0; column < columns; ++column) {
      const auto first = sums.begin() + column * kBlock;
      blocks[row * columns + column] = std::accumulate(first, first + kBlock, 0);
    }
  }
  std::vector<float> means(blocks.size());
  std::vector<int> stacks(columns);
  for (Index row = 0; row < rows; ++row) {
    std::fill(stacks.begin(), stacks.end(), 0);
    for (int i = -kBlocksAround; i <= kBlocksAround; ++i)
      std::transform(stacks.begin(), stacks.end(), &blocks[reflected(row + i, rows) * columns],
                     stacks.begin(), std::plus());
    for (Index column = 0; column < columns; ++column) {
      int sum = 0;
      for (int i = -kBlocksAround; i <= kBlocksAround; ++i)
        sum += stacks[reflected(column + i, columns)];
      means[row * columns + column] = sum * (1 / square(kBlock * (2 * kBlocksAround + 1)));
    }
  }
  return means;
}

// The image times a coarse grid of gains, which is stretched over it.
inline Array<uint8_t, 2> amplified(const Image& image, const std::vector<float>& gains, Index rows,
                                   Index columns) {
  const Index height = image.size(0), width = image.size(1);
  std::vector<float> wide(rows * width);
  for (Index x = 0; x < width; ++x) {
    const auto [left, right, share] = Between(x, width, columns);
    for (Index row = 0; row < rows; ++row) {
      const float* cells = &gains[row * columns];
      wide[row * width + x] = cells[left] + share * (cells[right] - cells[left]);
    }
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

inline Array<uint8_t, 2> normalised(const Image& image, float level, float offset) {
  const Index rows = image.size(0) / kBlock, columns = image.size(1) / kBlock;
  require(rows > 0 && columns > 0, "the image is smaller than a block");
  std::vector<float> gains = local_brightness(image, rows, columns);
  for (float& gain : gains) gain = level / (gain + offset);
  return amplified(image, gains, rows, columns);
}
WIDE_KERNEL(normalised);

// The differences are whole numbers, so a histogram sorts them.
inline double mixed_difference(const Image& image) {
  Index counts[511] = {}, total = 0, sum = 0;
  for (Index y = 0; y + 2 < image.size(0); y += 8)
    for (Index x = 0; x + 2 < image.size(1); x += 8, ++total)
      ++counts[std::abs(image(y, x) + image(y + 2, x + 2) - image(y + 2, x) - image(y, x + 2))];
  for (Index size = 0, left = total * 3 / 4; left > 0; left -= counts[size++])
    sum += size * std::min(counts[size], left);
  return float(sum / double(total * 3 / 4));
}
KERNEL(mixed_difference);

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
WIDE_KERNEL(spots);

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
