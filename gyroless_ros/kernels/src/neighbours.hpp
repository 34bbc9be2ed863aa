// Sums over a ray's neighbours, in core/stages/local_mapper/window/adoption.py and
// core/geometry/neighbours.py
#pragma once

#include "binding.hpp"

// One vector for each axis, so that a loop over the rays vectorises.
struct Columns {
  std::vector<double> x, y, z;

  explicit Columns(const Vectors& rays) : x(rays.size()), y(x), z(x) {
    for (Index n = 0; n < rays.size(); ++n) x[n] = rays[n][0], y[n] = rays[n][1], z[n] = rays[n][2];
  }
  double dot(Index n, const Vec3& ray) const {
    return x[n] * ray[0] + y[n] * ray[1] + z[n] * ray[2];
  }
};

struct Weighting : Record {
  using Record::Record;
  double cosine = field<double>("neighbour_cosine"), even_count = field<double>("even_count");
  double penalty = field<double>("penalty"), recovery = field<double>("recovery");
  double independent_share = field<double>("independent_share"),
         least_total = field<double>("least_total");
};

inline Tuple weigh_features(const Vectors& rays, const Values& so_far,
                            const Array<const bool>& kept, const Weighting& rule) {
  const Index count = common_size(rays, so_far, kept);
  const Columns columns(rays);
  const double cosine = rule.cosine, least = std::pow(rule.penalty, 3);
  Array<double> probabilities(count), weights(count);
  std::vector<double> neighbours(count), known(count), sums(count);
  for (Index m = 0; m < count; ++m) {
    const Vec3 ray = rays[m];
    const bool is_known = !std::isnan(so_far[m]);
    const double factor = is_true(kept[m]) ? rule.recovery : rule.penalty;
    const double probability = probabilities[m] =
        is_known ? std::min(std::max(so_far[m] * factor, least), 1.0) : 0;
    for (Index n = 0; n < count; ++n) neighbours[n] += columns.dot(n, ray) > cosine ? 1.0 : 0.0;
    if (!is_known) continue;
    for (Index n = 0; n < count; ++n) {
      const double is_near = columns.dot(n, ray) > cosine ? 1.0 : 0.0;
      known[n] += is_near, sums[n] += is_near * probability;
    }
  }
  double total = 0;
  for (Index n = 0; n < count; ++n) {
    if (std::isnan(so_far[n])) probabilities[n] = (sums[n] + 0.5) / (known[n] + 1);
    const double sparseness = std::min(rule.even_count / neighbours[n], 1.0);
    total += weights[n] = rule.independent_share * probabilities[n] * square(sparseness);
  }
  for (double& weight : weights)
    weight = std::min(weight * std::max(rule.least_total / total, 1.0), 1.0);
  return {probabilities, weights};
}
WIDE_KERNEL(weigh_features);

inline Array<Vec3> shepard_moments(const Vectors& rays, const Vectors& others, const Values& values,
                                   const Values& weights, double radius, Index power) {
  const Index count = rays.size();
  const double steepness = 2 / square(radius);
  const Columns columns(rays);
  std::vector<double> closeness(count), shares(count), totals(count), sums(count), squares(count);
  for (Index m = 0; m < common_size(others, values, weights); ++m) {
    const Vec3 other = others[m];
    const double value = values[m];
    for (Index n = 0; n < count; ++n)
      closeness[n] = 1 / (1 + steepness * (1 - columns.dot(n, other)));
    std::fill(shares.begin(), shares.end(), weights[m]);
    for (Index i = 0; i < power; ++i)
      for (Index n = 0; n < count; ++n) shares[n] *= closeness[n];
    for (Index n = 0; n < count; ++n)
      totals[n] += shares[n], sums[n] += shares[n] * value, squares[n] += shares[n] * square(value);
  }
  Array<Vec3> moments(count);
  for (Index n = 0; n < count; ++n) moments[n] = {totals[n], sums[n], squares[n]};
  return moments;
}
WIDE_KERNEL(shepard_moments);
