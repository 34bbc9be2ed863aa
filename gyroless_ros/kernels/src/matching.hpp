// core/stages/matching.py
#pragma once

#include <cstring>

#include "binding.hpp"

inline Tuple common(const Indices& first_ids, const Indices& second_ids) {
  std::vector<int64_t> in_first, in_second;
  for (Index a = 0, b = 0; a < first_ids.size() && b < second_ids.size();) {
    if (first_ids[a] < second_ids[b]) {
      ++a;
      continue;
    }
    if (first_ids[a] == second_ids[b]) in_first.push_back(a), in_second.push_back(b);
    ++b;
  }
  return {to_array(in_first), to_array(in_second)};
}
KERNEL(common);

using Descriptor = Vec<32, uint8_t>;

// By sums within a word, since not every processor can count bits.
inline int hamming_distance(const Descriptor& a, const Descriptor& b) {
  uint64_t x[4], y[4], bytes = 0;
  std::memcpy(x, &a, 32);
  std::memcpy(y, &b, 32);
  for (int i = 0; i < 4; ++i) {
    uint64_t bits = x[i] ^ y[i];
    bits -= bits >> 1 & 0x5555555555555555;
    bits = (bits & 0x3333333333333333) + (bits >> 2 & 0x3333333333333333);
    bytes += (bits + (bits >> 4)) & 0x0f0f0f0f0f0f0f0f;
  }
  return ((bytes + (bytes >> 8)) & 0x00ff00ff00ff00ff) * 0x0001000100010001 >> 48;
}

inline Tuple mutual_matches(const Array<const Descriptor>& first, const Array<const Descriptor>& second, Index limit) {
  using Match = std::pair<Index, Index>;  // a distance, and to which
  std::vector<Match> of_first(first.size(), {limit, -1}), of_second(second.size(), {limit, -1});
  for (Index a = 0; a < first.size(); ++a) {
    for (Index b = 0; b < second.size(); ++b) {
      const Index distance = hamming_distance(first[a], second[b]);
      if (distance >= limit) continue;
      of_first[a] = std::min(of_first[a], {distance, b});
      of_second[b] = std::min(of_second[b], {distance, a});
    }
  }
  std::vector<int64_t> in_first, in_second;
  for (Index a = 0; a < first.size(); ++a)
    if (const Index b = of_first[a].second; b >= 0 && of_second[b].second == a) in_first.push_back(a), in_second.push_back(b);
  return {to_array(in_first), to_array(in_second)};
}
KERNEL(mutual_matches);
