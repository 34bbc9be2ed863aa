// core/matching.py, and the searches for descriptors in core/mapping/
#pragma once

#include <cstring>

#include "binding.hpp"

// Calls `visit` with the places of each id that is in both ascending lists.
template <class Visitor>
void for_common(const Indices& first_ids, const Indices& second_ids, Visitor visit) {
  for (Index a = 0, b = 0; a < first_ids.size() && b < second_ids.size();) {
    if (first_ids[a] < second_ids[b]) {
      ++a;
      continue;
    }
    if (first_ids[a] == second_ids[b]) visit(a, b);
    ++b;
  }
}

inline Tuple common(const Indices& first_ids, const Indices& second_ids) {
  std::vector<int64_t> in_first, in_second;
  in_first.reserve(second_ids.size()), in_second.reserve(second_ids.size());
  for_common(first_ids, second_ids,
             [&](Index a, Index b) { in_first.push_back(a), in_second.push_back(b); });
  return {to_array(in_first), to_array(in_second)};
}
KERNEL(common);

using Descriptor = Vec<32, uint8_t>;

inline int hamming_distance(const Descriptor& a, const Descriptor& b) {
  uint64_t x[4], y[4];
  std::memcpy(x, &a, 32);
  std::memcpy(y, &b, 32);
  int bits = 0;
  for (int i = 0; i < 4; ++i) bits += __builtin_popcountll(x[i] ^ y[i]);
  return bits;
}

inline Tuple mutual_matches(const Array<const Descriptor>& first,
                            const Array<const Descriptor>& second, Index limit) {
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
    if (const Index b = of_first[a].second; b >= 0 && of_second[b].second == a)
      in_first.push_back(a), in_second.push_back(b);
  return {to_array(in_first), to_array(in_second)};
}
WIDE_KERNEL(mutual_matches);

inline Array<int32_t, 2> descriptor_distances(const Array<const Descriptor>& first,
                                              const Array<const Descriptor>& second) {
  Array<int32_t, 2> distances(first.size(), second.size());
  for (Index a = 0; a < first.size(); ++a)
    for (Index b = 0; b < second.size(); ++b)
      distances(a, b) = hamming_distance(first[a], second[b]);
  return distances;
}
WIDE_KERNEL(descriptor_distances);

inline Tuple alike_descriptors(const Array<const Descriptor>& asked,
                               const Array<const int32_t>& newest,
                               const Array<const Vec<16, int32_t>>& older,
                               const Array<const Descriptor>& stored, Index longest, Index limit) {
  std::vector<int64_t> rows, entries, distances;
  std::vector<std::pair<Index, Index>> found;
  for (Index row = 0; row < asked.size(); ++row) {
    const Descriptor& bytes = asked[row];
    // All 16 lists advance together, so that their cache misses overlap.
    Index at[16];
    for (int i = 0; i < 16; ++i) at[i] = newest[i << 16 | bytes[2 * i] << 8 | bytes[2 * i + 1]];
    found.clear();
    for (Index step = 0, live = 1; step < longest && live; ++step) {
      live = 0;
      for (int i = 0; i < 16; ++i) {
        if (at[i] < 0) continue;
        const Index distance = hamming_distance(bytes, stored[at[i]]);
        if (distance < limit) found.emplace_back(at[i], distance);
        at[i] = older[at[i]][i], ++live;
      }
    }
    std::sort(found.begin(), found.end());
    found.erase(std::unique(found.begin(), found.end()), found.end());
    for (const auto& [entry, distance] : found)
      rows.push_back(row), entries.push_back(entry), distances.push_back(distance);
  }
  return {to_array(rows), to_array(entries), to_array(distances)};
}
WIDE_KERNEL(alike_descriptors);

inline Array<int64_t> shared_words(const Array<const Descriptor>& descriptors,
                                   const Array<const Descriptor, 2>& views, const Indices& slots) {
  const auto word = [](const Descriptor& bytes, int i) {
    return i << 16 | bytes[2 * i] << 8 | bytes[2 * i + 1];
  };
  std::vector<bool> is_here(16 << 16);
  for (const Descriptor& descriptor : descriptors)
    for (int i = 0; i < 16; ++i) is_here[word(descriptor, i)] = word(descriptor, i) != i << 16;
  Array<int64_t> counts(slots.size());
  for (Index n = 0; n < slots.size(); ++n) {
    int64_t count = 0;
    for (Index m = 0; m < views.size(1); ++m) {
      const Descriptor& descriptor = views(slots[n], m);
      for (int i = 0; i < 16; ++i) count += is_here[word(descriptor, i)];
    }
    counts[n] = count;
  }
  return counts;
}
KERNEL(shared_words);
