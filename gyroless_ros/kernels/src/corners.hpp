// core/stages/feature_tracker/corners.py and orb.py
#pragma once

#include <cstring>
#include <numeric>

#include "patches.hpp"

using Corner = Vec<2, int64_t>;

inline uint8_t least(uint8_t a, uint8_t b) { return a < b ? a : b; }
inline uint8_t most(uint8_t a, uint8_t b) { return a > b ? a : b; }

// Reduces each arc of nine neighbours on the circle by `Within`, and then all arcs by `Among`.
template <auto Within, auto Among>
[[gnu::always_inline]] inline uint8_t best_arc(const uint8_t (&circle)[16]) {
  uint8_t twos[8], fours[8], best = 0;
  for (int i = 0; i < 8; ++i) twos[i] = Within(circle[2 * i], circle[2 * i + 1]);
  for (int i = 0; i < 8; ++i) fours[i] = Within(twos[i], twos[(i + 1) % 8]);
  for (int i = 0; i < 8; ++i) {
    const uint8_t ends = Among(circle[(2 * i + 15) % 16], circle[(2 * i + 8) % 16]);
    const uint8_t arc = Within(Within(fours[i], fours[(i + 2) % 8]), ends);
    best = i ? Among(best, arc) : arc;
  }
  return best;
}

// FAST-9's contrast, for `count` consecutive pixels.
inline void fast_contrast(const uint8_t* __restrict pixels, Index count, Index stride,
                          uint8_t* __restrict contrasts) {
  constexpr int offsets[16] = {0, 1, 2, 3, 3, 3, 2, 1, 0, -1, -2, -3, -3, -3, -2, -1};
  for (Index x = 0; x < count; ++x) {
    uint8_t circle[16];
    for (int i = 0; i < 16; ++i)
      circle[i] = pixels[x + offsets[(i + 4) % 16] * stride + offsets[i]];
    const uint8_t centre = pixels[x];
    contrasts[x] = most(most(best_arc<least, most>(circle), centre) - centre,
                        centre - least(best_arc<most, least>(circle), centre));
  }
}

// Keeps each contrast that is above the threshold and above its eight neighbours.
inline void keep_peaks(const uint8_t* __restrict contrasts, Index count, Index stride,
                       uint8_t threshold, uint8_t* __restrict peaks) {
  for (Index x = 0; x < count; ++x) {
    const uint8_t* at = contrasts + x;
    uint8_t rival = most(threshold, most(at[-1], at[1]));
    for (int i = -1; i <= 1; ++i) rival = most(rival, most(at[i - stride], at[i + stride]));
    peaks[x] = *at > rival ? *at : 0;
  }
}

inline Array<Corner> fast_corners(const Image& image, Index threshold, Index border) {
  const Index height = image.size(0), width = image.size(1);
  require(border >= 3 && threshold > 0, "FAST needs a border of three pixels and a threshold");
  if (border >= (std::min(height, width) + 1) / 2) return Array<Corner>(0);
  // The image is treated as one long row, from the first pixel within the border to the last.
  const Index first = border * width + border, count = height * width - 2 * first;
  std::vector<uint8_t> contrasts(height * width), peaks(count + 8);
  fast_contrast(image.data() + first, count, width, &contrasts[first]);
  for (Index y = border + 1; y < height - border; ++y)
    std::fill_n(&contrasts[y * width - border], 2 * border, 0);
  keep_peaks(&contrasts[first], count, width, std::min<Index>(threshold, 255), peaks.data());

  std::vector<Index> found;
  Index places[256] = {};  // of a counting sort, strongest first
  for (Index start = 0; start < count; start += 8) {
    uint64_t eight;
    std::memcpy(&eight, &peaks[start], 8);
    if (!kIsLittleEndian) eight = __builtin_bswap64(eight);
    while (eight) {
      const int byte = __builtin_ctzll(eight) / 8;
      eight &= ~(uint64_t(255) << 8 * byte);
      found.push_back(start + byte);
      ++places[255 - peaks[start + byte]];
    }
  }
  std::exclusive_scan(places, places + 256, places, Index(0));
  Array<Corner> corners(found.size());
  for (const Index at : found)
    corners[places[255 - peaks[at]]++] = {(first + at) % width, (first + at) / width};
  return corners;
}
WIDE_KERNEL(fast_corners);

inline Array<Pixel> spaced_corners(const Array<const Corner>& candidates,
                                   const Array<const Pixel>& taken, Index radius, Index total) {
  std::vector<float> xs, ys;
  for (const Pixel& point : taken)
    xs.push_back(std::nearbyint(point[0])), ys.push_back(std::nearbyint(point[1]));
  std::vector<Pixel> chosen;
  for (const Corner& corner : candidates) {
    if (Index(xs.size()) >= total) break;
    const float x = corner[0], y = corner[1], reach = radius * radius;
    int near = 0;
    for (size_t i = 0; i < xs.size(); ++i)
      near += (xs[i] - x) * (xs[i] - x) + (ys[i] - y) * (ys[i] - y) <= reach;
    if (near) continue;
    xs.push_back(x), ys.push_back(y);
    chosen.push_back({x, y});
  }
  return to_array(chosen);
}
WIDE_KERNEL(spaced_corners);

inline Array<double> centroid_angles(const Image& image, const Array<const Corner>& corners,
                                     const Array<const Corner>& disc) {
  Array<double> angles(corners.size());
  for (Index n = 0; n < corners.size(); ++n) {
    int64_t across = 0, down = 0;
    for (const Corner& offset : disc) {
      const int value = image(corners[n][1] + offset[1], corners[n][0] + offset[0]);
      across += value * offset[0], down += value * offset[1];
    }
    angles[n] = std::atan2(down, across) * 180 / M_PI + (down < 0 ? 360 : 0);
  }
  return angles;
}
KERNEL(centroid_angles);
