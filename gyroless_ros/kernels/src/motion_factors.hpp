// core/stages/local_mapper/preintegration.py, motion_factors.py, observability.py and
// consistency.py
#pragma once

#include "window_state.hpp"

// By the rotation's row, its column, and the force's axis or 1.
using ForceSum = Vec<3, Mat<3, 4>>;
// The value and its slope; the earlier keyframe's part and the later's; velocity and position.
using ForceSums = Vec<2, Vec<2, Vec<2, ForceSum>>>;

inline ForceSum turned(const Mat3& rotation, const ForceSum& sum) {
  ForceSum result;
  for (int i = 0; i < 3; ++i)
    result[i] = rotation[i][0] * sum[0] + rotation[i][1] * sum[1] + rotation[i][2] * sum[2];
  return result;
}

// The sum of the force itself, given an extrinsic rotation and, as its last column, minus the bias.
inline Vec3 force_of(const ForceSum& sum, const Mat<3, 4>& unbiased) {
  Vec3 force{};
  for (int i = 0; i < 3; ++i)
    for (int j = 0; j < 3; ++j) force[i] += dot(sum[i][j], unbiased[j]);
  return force;
}

inline ForceSums sum_forces(const Array<const Vec<4>>& samples, const Values& stamps,
                            const Array<const Mat3>& rotations, double then, const Mat3& earlier,
                            double time_offset) {
  const Index count = samples.size(), last = common_size(stamps, rotations) - 1;
  const double now = stamps[last], end = samples[count - 1][0];
  ForceSums sums{};
  Index before = 0;
  for (Index n = 0; n < count; ++n) {
    const double time = samples[n][0] - time_offset;
    while (before < last - 1 && stamps[before + 1] < time) ++before;
    const Mat3 rate =
        (rotations[before + 1] - rotations[before]) / (stamps[before + 1] - stamps[before]);
    const double since = std::min(std::max(time, stamps[0]), now) - stamps[before];
    const Vec<2, Mat3> turns{rotations[before] + since * rate, -rate};
    const double weight = (samples[std::min(n + 1, count - 1)][0] - samples[n - (n > 0)][0]) / 2;
    const double late = std::clamp((time - then) / (now - then), 0.0, 1.0);
    const Mat<2, 2> shares =
        outer(Vec2{1 - late, late}, Vec2{weight, weight * (end - samples[n][0])});
    const Vec<4> force = join(segment<3>(samples[n], 1), Vec<1>{1});
    for (int order = 0; order < 2; ++order) {
      const Mat3& turn = turns[order];
      const ForceSum term{outer(turn[0], force), outer(turn[1], force), outer(turn[2], force)};
      for (int side = 0; side < 2; ++side)
        for (int kind = 0; kind < 2; ++kind) sums[order][side][kind] += shares[side][kind] * term;
    }
  }
  for (auto& order : sums.items)
    for (int side = 0; side < 2; ++side)
      for (ForceSum& sum : order[side].items)
        sum = turned(transpose(side ? rotations[last] : earlier), sum);
  return sums;
}
KERNEL(sum_forces);

inline Tuple roughness(const Array<const Vec<4>>& samples) {
  const Index count = samples.size();
  const auto force = [&](Index n) { return segment<3>(samples[n], 1); };
  Vec3 mean{};
  for (Index n = 0; n < count; ++n) mean += force(n) / count;
  double largest_swing = 0, mean_swing = 0, bends = 0, gaps = 0;
  for (Index n = 0; n < count; ++n) {
    largest_swing = std::max(largest_swing, norm(force(n) - mean));
    mean_swing += norm(force(n) - mean) / count;
    if (n > 0) gaps += square(square(samples[n][0] - samples[n - 1][0]));
    if (n > 1) bends += square(force(n) - 2 * force(n - 1) + force(n - 2));
  }
  return {mean, largest_swing, mean_swing, bends, gaps};
}
KERNEL(roughness);

struct Intervals : Record {
  using Record::Record;
  Array<const ForceSums> sums = field<Array<const ForceSums>>("sums");
  Values durations = field<Values>("duration"), time_offsets = field<Values>("time_offset");
  Array<const Vec2> lags = field<Array<const Vec2>>("lags");
};

struct Links : Record {
  using Record::Record;
  Array<const Mat3> turns = field<Array<const Mat3>>("turn");
  Intervals intervals = field<Intervals>("preintegrated");
  Array<const Vec<4>> sigmas = field<Array<const Vec<4>>>("sigmas");
};

enum Residual { kTurn, kSmoothness, kVelocityChange, kDisplacement };

// One link's residuals, and their Jacobian by the shared states and then its two keyframes'.
struct LinkFit {
  static constexpr int kColumns = kShared + 2 * kPerKeyframe;
  Mat<4, 3> residuals{};
  Vec<4, Mat<3, kColumns>> jacobian{};

  void add(int residual, Index column, const Vec3& slope) {
    for (int i = 0; i < 3; ++i) jacobian[residual][i][column] += slope[i];
  }
  void add(int residual, Index column, const Mat3& slopes) {
    for (int j = 0; j < 3; ++j) add(residual, column + j, transpose(slopes)[j]);
  }
};

inline LinkFit linearise_link(const WindowState& state, const Links& links, Index n,
                              const Mat3& extrinsic, const Vec3& lever_arm) {
  const Mat3 rotations[] = {state.rotations[n], state.rotations[n + 1]};
  const Vec3 step = state.position(n + 1) - state.position(n),
             gain = state.velocity(n + 1) - state.velocity(n);
  const double scale = state.vector[kScale], time_offset = state.vector[kTimeOffset];
  const double duration = links.intervals.durations[n],
               shift = time_offset - links.intervals.time_offsets[n];
  const Vec2 lags = links.intervals.lags[n],
             spans{duration - lags[0] - time_offset, lags[1] + time_offset};
  const Vec3 bias = extrinsic * segment<3>(state.vector, kBias);
  Mat<3, 4> unbiased;
  for (int i = 0; i < 3; ++i) unbiased[i] = join(extrinsic[i], Vec<1>{-bias[i]});

  LinkFit fit;
  fit.residuals[kTurn] = log_map(rotations[1] * transpose(rotations[0] * links.turns[n]));
  fit.residuals[kSmoothness] = fit.residuals[kVelocityChange] = gain;
  fit.residuals[kDisplacement] = scale * step;
  fit.add(kDisplacement, kScale, step);
  fit.add(kDisplacement, kTimeOffset, -gain);
  for (int side = 0; side < 2; ++side) {
    const double sign = side ? 1 : -1;
    const Vec3 lever = sign * (rotations[side] * lever_arm);
    fit.residuals[kDisplacement] += lever - spans[side] * state.velocity(n + side);
    fit.add(kTurn, of_keyframe(side, kRotation), sign * kIdentity);
    fit.add(kSmoothness, of_keyframe(side, kVelocity), sign * kIdentity);
    fit.add(kVelocityChange, of_keyframe(side, kVelocity), sign * kIdentity);
    fit.add(kDisplacement, kLeverArm, sign * rotations[side]);
    fit.add(kDisplacement, of_keyframe(side, kRotation), -skew(lever));
    fit.add(kDisplacement, of_keyframe(side, kPosition), sign * scale * kIdentity);
    fit.add(kDisplacement, of_keyframe(side, kVelocity), -spans[side] * kIdentity);
  }
  for (int kind = 0; kind < 2; ++kind) {
    const int residual = kVelocityChange + kind;
    const double span = kind ? square(duration) / 2 : duration;
    fit.residuals[residual] += span * segment<3>(state.vector, kUp);
    fit.add(residual, kUp, span * kIdentity);
    for (int side = 0; side < 2; ++side) {
      const ForceSums& sums = links.intervals.sums[n];
      const ForceSum slope = turned(rotations[side], sums[1][side][kind]);
      const ForceSum sum = turned(rotations[side], sums[0][side][kind]) + shift * slope;
      const Vec3 force = force_of(sum, unbiased);
      Mat3 by_bias, by_extrinsic;
      for (int i = 0; i < 3; ++i) {
        const Mat3 m = sum[i] * transpose(unbiased);
        by_bias[i] = transpose(sum[i])[3] * extrinsic;
        by_extrinsic[i] = {m[1][2] - m[2][1], m[2][0] - m[0][2], m[0][1] - m[1][0]};
      }
      fit.residuals[residual] -= force;
      fit.add(residual, of_keyframe(side, kRotation), skew(force));
      fit.add(residual, kBias, by_bias);
      fit.add(residual, kExtrinsic, by_extrinsic);
      fit.add(residual, kTimeOffset, -force_of(slope, unbiased));
    }
  }
  fit.residuals[kDisplacement] -= duration / 2 * fit.residuals[kVelocityChange];
  fit.jacobian[kDisplacement] -= duration / 2 * fit.jacobian[kVelocityChange];
  return fit;
}

inline Tuple linearise_links(const WindowState& state, const Links& links, const Record& mounting) {
  const Index count = links.turns.size();
  const Mat3 extrinsic = state.extrinsic_error * mounting.field<Mat3>("camera_from_imu");
  const Vec3 lever_arm =
      mounting.field<Vec3>("imu_in_camera") + segment<3>(state.vector, kLeverArm);
  Array<Mat<4, 3>> residuals(count);
  Array<double, 4> jacobian(count, 4, 3, state.vector.size());
  for (Index n = 0; n < count; ++n) {
    const LinkFit fit = linearise_link(state, links, n, extrinsic, lever_arm);
    for (int residual = 0; residual < 4; ++residual) {
      const double weight = 1 / links.sigmas[n][residual];
      residuals[n][residual] = weight * fit.residuals[residual];
      for (int i = 0; i < 3; ++i)
        for (int j = 0; j < LinkFit::kColumns; ++j)
          jacobian(n, residual, i, j < kShared ? j : j + kPerKeyframe * n) =
              weight * fit.jacobian[residual][i][j];
    }
  }
  return {residuals, jacobian};
}
KERNEL(linearise_links);

inline Tuple fit_steady_motion(const WindowState& state, const Values& sigmas) {
  const Index count = state.size();
  Vec3 in_map{}, in_camera{};
  for (Index k = 0; k < count; ++k) {
    in_map += state.velocity(k) / count;
    in_camera += state.velocity(k) * state.rotations[k] / count;
  }
  Array<Vec3, 2> steady(2, count);
  Vec2 misfits{};
  for (Index k = 0; k < count; ++k) {
    steady(0, k) = in_map;
    steady(1, k) = state.rotations[k] * in_camera;
    for (int path = 0; path < 2 && k > 0; ++path) {
      const Vec3 change =
          state.velocity(k) - state.velocity(k - 1) - (steady(path, k) - steady(path, k - 1));
      misfits[path] += square(change / sigmas[k - 1]) / (3 * (count - 1));
    }
  }
  return {steady, misfits};
}
KERNEL(fit_steady_motion);

inline Vec<2, Mat<3, 19>> link_columns(const WindowState& state, Index slot, const Record& interval,
                                       double elapsed) {
  const auto sums = interval.field<ForceSums>("sums")[0];
  const Vec2 lags = interval.field<Vec2>("lags");
  const double duration = interval.field<double>("duration");
  const Mat3 earlier = state.rotations[slot], later = state.rotations[slot + 1];
  Vec<2, Mat<3, 19>> terms{};
  for (int kind = 0; kind < 2; ++kind) {
    const ForceSum sum = turned(earlier, sums[0][kind]) + turned(later, sums[1][kind]);
    for (int i = 0; i < 3; ++i) {
      for (int j = 0; j < 12; ++j) terms[kind][i][j] = sum[i][j / 4][j % 4];
      terms[kind][i][12 + i] = kind ? -square(duration) / 2 : -duration;
    }
  }
  terms[1] =
      (terms[1] + ((lags[0] + lags[1]) / 2 + interval.field<double>("time_offset")) * terms[0]) /
      duration;
  for (int i = 0; i < 3; ++i) {
    for (int j = 0; j < 3; ++j) terms[1][i][15 + j] = (earlier[i][j] - later[i][j]) / elapsed;
    terms[1][i][18] = (state.position(slot)[i] - state.position(slot + 1)[i]) / elapsed;
  }
  return terms;
}
KERNEL(link_columns);

inline double extent(const Vectors& points) {
  Vec3 lowest = points[0], highest = lowest;
  for (const Vec3& point : points)
    for (int i = 0; i < 3; ++i)
      lowest[i] = std::min(lowest[i], point[i]), highest[i] = std::max(highest[i], point[i]);
  return norm(highest - lowest);
}
KERNEL(extent);
