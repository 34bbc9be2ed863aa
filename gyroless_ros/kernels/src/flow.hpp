// Smooth fits to the features' flow, and the patches that follow it, in
// core/stages/feature_tracker/flow.py and patches.py
#pragma once

#include "patches.hpp"
#include "rotations.hpp"

inline Vec<6> quadratic_terms(double x, double y) { return {1, x, y, x * x, x * y, y * y}; }

template <int Axes>
Mat<6, Axes> ridge_fit(const std::vector<Vec<6>>& terms, const std::vector<Vec<Axes>>& values,
                       const std::vector<double>& weights, const Vec<6>& damping) {
  Mat<6, 6> hessian = diagonal(damping);
  Mat<Axes, 6> sums{};
  for (size_t n = 0; n < terms.size(); ++n) {
    const Vec<6> weighted = weights[n] * terms[n];
    hessian += outer(weighted, terms[n]);
    sums += outer(values[n], weighted);
  }
  return inverse(hessian) * transpose(sums);
}

inline Tuple fit_flow(const Vectors& before, const Vectors& rays, double pixel_angle,
                      const Vec<6>& damping) {
  const Index count = common_size(before, rays);
  const Mat3 turn = robust_rotation(before, rays, pixel_angle);
  std::vector<Vec3> values(count);
  for (Index n = 0; n < count; ++n) values[n] = before[n] * turn - rays[n];
  std::vector<Vec<6>> terms;
  terms.reserve(count);
  for (const Vec3& ray : rays) terms.push_back(quadratic_terms(ray[0], ray[1]));
  std::vector<double> weights(count);
  Mat<6, 3> field{};
  for (int round = 0; round < 2; ++round) {
    double total = 0;
    for (Index n = 0; n < count; ++n)
      total += weights[n] = 1 / (norm(values[n] - terms[n] * field) + pixel_angle);
    field = ridge_fit(terms, values, weights, total / count * damping);
  }
  return {log_map(turn), field};
}
WIDE_KERNEL(fit_flow);

inline Array<Vec3> backflow(const Vectors& rays, const Vec3& rate, const Mat<6, 3>& field,
                            const Array<const float>& seconds) {
  Array<Vec3> flows(common_size(rays, seconds));
  for (Index n = 0; n < rays.size(); ++n)
    flows[n] =
        seconds[n] * (cross(rate, rays[n]) + quadratic_terms(rays[n][0], rays[n][1]) * field);
  return flows;
}
KERNEL(backflow);

inline std::vector<Warp> predict_warps(const std::vector<Warp>& warps,
                                       const Array<const Pixel>& after, double scale,
                                       const Vec<6>& damping) {
  const Index count = warps.size();
  Vec2 centre{};
  for (const Warp& warp : warps) centre += Vec2{warp[0][2], warp[1][2]} / count;
  std::vector<Vec<6>> terms(count);
  std::vector<Vec2> flows(count);
  std::vector<double> weights(count, 1.0);
  for (Index n = 0; n < count; ++n) {
    const Vec2 before{warps[n][0][2], warps[n][1][2]}, place = (before - centre) / scale;
    terms[n] = quadratic_terms(place[0], place[1]);
    flows[n] = Vec2{after[n][0], after[n][1]} - before;
  }
  Mat<6, 2> model = ridge_fit(terms, flows, weights, damping);
  for (Index n = 0; n < count; ++n) weights[n] = 1 / (1 + 4 * square(flows[n] - terms[n] * model));
  model = ridge_fit(terms, flows, weights, damping) / scale;
  std::vector<Warp> predicted(count);
  for (Index n = 0; n < count; ++n) {
    const double x = terms[n][1], y = terms[n][2];
    const Vec2 by_x = Vec2{1, 0} + Vec<6>{0, 1, 0, 2 * x, y, 0} * model;
    const Vec2 by_y = Vec2{0, 1} + Vec<6>{0, 0, 1, 0, x, 2 * y} * model;
    for (int i = 0; i < 2; ++i) {
      for (int j = 0; j < 2; ++j)
        predicted[n][i][j] = by_x[i] * warps[n][0][j] + by_y[i] * warps[n][1][j];
      predicted[n][i][2] = after[n][i];
    }
  }
  return predicted;
}

struct PatchTable : Record {
  using Record::Record;
  Array<const Warp> warps = field<Array<const Warp>>("warps");
  Array<const Vec<7, Patch>> solvers = field<Array<const Vec<7, Patch>>>("solvers");
  Array<const float> unit_variances = field<Array<const float>>("unit_variances");
  Array<const float> drift_variances = field<Array<const float>>("drift_variances");
};

struct PatchModel : Record {
  using Record::Record;
  double flow_scale = field<double>("flow_scale");
  Vec<6> flow_damping = field<Vec<6>>("flow_damping");
  float min_correlation = field<float>("min_correlation"), max_shift = field<float>("max_shift");
  float min_stretch = field<float>("min_stretch"), max_stretch = field<float>("max_stretch");
  float base_variance = field<float>("base_variance"),
        recut_variance = field<float>("recut_variance");
  float residual_share = field<float>("residual_share"), recut_share = field<float>("recut_share");
};

inline Tuple follow_patches(const Image& image, const PatchTable& table, const Indices& slots,
                            const Array<const Pixel>& starts, const PatchModel& model) {
  const Index count = common_size(slots, starts);
  std::vector<Warp> guesses(count);
  for (Index n = 0; n < count; ++n) guesses[n] = table.warps[slots[n]];
  guesses = predict_warps(guesses, starts, model.flow_scale, model.flow_damping);
  Array<Warp> warps(count);
  Array<float> drifts(count), variances(count);
  Array<bool> changed(count);
  for (Index n = 0; n < count; ++n) {
    const Alignment found(image, table.solvers[slots[n]], guesses[n]);
    warps[n] = found.warp;
    changed[n] = found.correlation < model.min_correlation || found.shift > model.max_shift ||
                 found.stretch < model.min_stretch || found.stretch > model.max_stretch;
    const float of_fit =
        model.residual_share * (1 - found.correlation) * table.unit_variances[slots[n]];
    drifts[n] = table.drift_variances[slots[n]] +
                changed[n] * (model.recut_variance + model.recut_share * of_fit);
    variances[n] = model.base_variance + of_fit + drifts[n];
  }
  return {warps, drifts, variances, changed};
}
WIDE_KERNEL(follow_patches);
