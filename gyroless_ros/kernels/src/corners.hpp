// core/stages/feature_tracker/corners.py and orb.py
#pragma once

#include <cstring>

#include "patches.hpp"

// Sixteen pixels at once, in whatever the processor has for that.
using Bytes = uint8_t __attribute__((vector_size(16)));
using Corner = Vec<2, int64_t>;

inline Bytes least(Bytes a, Bytes b) { return a < b ? a : b; }
inline Bytes most(Bytes a, Bytes b) { return a > b ? a : b; }

// The best that `within` makes of any nine neighbours on the circle, by `among`.
template <class Within, class Among>
Bytes best_arc(const Bytes (&circle)[16], Within within, Among among) {
  Bytes twos[8], fours[8], best{};
  for (int i = 0; i < 8; ++i) twos[i] = within(circle[2 * i], circle[2 * i + 1]);
  for (int i = 0; i < 8; ++i) fours[i] = within(twos[i], twos[(i + 1) % 8]);
  for (int i = 0; i < 8; ++i) {
    const Bytes ends = among(circle[(2 * i + 15) % 16], circle[(2 * i + 8) % 16]);
    const Bytes arc = within(within(fours[i], fours[(i + 2) % 8]), ends);
    best = i ? among(best, arc) : arc;
  }
  return best;
}

// FAST-9's contrast, for sixteen pixels of a row.
inline Bytes fast_contrast(const uint8_t* pixels, Index stride) {
  constexpr int offsets[16] = {0, 1, 2, 3, 3, 3, 2, 1, 0, -1, -2, -3, -3, -3, -2, -1};
  Bytes centre, circle[16];
  std::memcpy(&centre, pixels, 16);
  for (int i = 0; i < 16; ++i)
    std::memcpy(&circle[i], pixels + offsets[(i + 4) % 16] * stride + offsets[i], 16);
  const auto lower = [](Bytes a, Bytes b) { return least(a, b); };
  const auto higher = [](Bytes a, Bytes b) { return most(a, b); };
  const Bytes brighter = most(best_arc(circle, lower, higher), centre) - centre;
  return most(brighter, centre - least(best_arc(circle, higher, lower), centre));
}

inline Array<Corner> fast_corners(const Image& image, Index threshold, Index border) {
  const Index height = image.size(0), width = image.size(1), right = width - border;
  require(border >= 3 && threshold > 0, "FAST needs a border of three pixels and a threshold");
  // Both have room for the last sixteen pixels to overhang.
  std::vector<uint8_t> pixels(height * width + 32), contrasts(pixels.size());
  std::copy_n(image.data(), height * width, pixels.begin());
  for (Index y = border; y < height - border; ++y) {
    for (Index x = border; x < right; x += 16) {
      const Bytes contrast = fast_contrast(&pixels[y * width + x], width);
      std::memcpy(&contrasts[y * width + x], &contrast, 16);
    }
    if (right > border) std::fill_n(&contrasts[y * width + right], 16, 0);
  }
  std::vector<Corner> by_contrast[256];
  for (Index at = border * width; at < (height - border) * width; at += 16) {
    Bytes centre, neighbour, rival = Bytes{} + uint8_t(std::min<Index>(threshold, 255));
    std::memcpy(&centre, &contrasts[at], 16);
    for (const Index step :
         {-width - 1, -width, 1 - width, Index(-1), Index(1), width - 1, width, width + 1}) {
      std::memcpy(&neighbour, &contrasts[at + step], 16);
      rival = most(rival, neighbour);
    }
    const auto peaks = centre > rival;
    uint64_t halves[2];
    std::memcpy(halves, &peaks, 16);
    for (int i = 0; i < 16 && (halves[0] | halves[1]); ++i)
      if (peaks[i]) by_contrast[255 - centre[i]].push_back({(at + i) % width, (at + i) / width});
  }
  std::vector<Corner> corners;
  for (const auto& some : by_contrast) corners.insert(corners.end(), some.begin(), some.end());
  return to_array(corners);
}
KERNEL(fast_corners);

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
KERNEL(spaced_corners);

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
