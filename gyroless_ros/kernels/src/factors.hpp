// core/factors/integrator.py, preintegration.py and motion_prior.py
#pragma once

#include "rotations.hpp"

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

// Residuals of three rows each, and their Jacobian by the factor's own columns.
template <int Parts, int Columns>
struct Fit {
  Mat<Parts, 3> values{};
  Vec<Parts, Mat<3, Columns>> jacobian{};
  Vec<Parts> sigmas{};

  void add(int part, int column, const Vec3& slope) {
    for (int i = 0; i < 3; ++i) jacobian[part][i][column] += slope[i];
  }
  void add(int part, int column, const Mat3& slopes) {
    for (int j = 0; j < 3; ++j) add(part, column + j, transpose(slopes)[j]);
  }
};

// `fit_of(n)` gives the nth link's `Fit`.
template <int Parts, int Columns, class Function>
Tuple whitened(Index count, Function fit_of) {
  Array<Vec<3 * Parts>> values(count);
  Array<Mat<3 * Parts, Columns>> jacobian(count);
  for (Index n = 0; n < count; ++n) {
    const Fit<Parts, Columns> fit = fit_of(n);
    for (int row = 0; row < 3 * Parts; ++row) {
      const double weight = 1 / fit.sigmas[row / 3];
      values[n][row] = weight * fit.values[row / 3][row % 3];
      jacobian[n][row] = weight * fit.jacobian[row / 3][row % 3];
    }
  }
  return {values, jacobian};
}

inline Tuple step_residuals(const Vec<1>& scale, const Array<const Mat3>& rotations,
                            const Vectors& positions, const Vectors& velocities,
                            const Values& elapsed, const Array<const Mat3>& turns,
                            const Vectors& sigmas) {
  enum { kScale, kRotations, kPositions = kRotations + 6, kVelocities = kPositions + 6 };
  return whitened<3, kVelocities + 6>(sigmas.size(), [&](Index n) {
    const Mat3 error = rotations[n + 1] * transpose(rotations[n] * turns[n]);
    const Mat3 by_later = ((error[0][0] + error[1][1] + error[2][2]) * kIdentity - error) / 2;
    const Vec3 step = positions[n + 1] - positions[n];
    Fit<3, kVelocities + 6> fit;
    fit.values = {
        Vec3{error[2][1] - error[1][2], error[0][2] - error[2][0], error[1][0] - error[0][1]} / 2,
        velocities[n + 1] - velocities[n],
        scale[0] * step - elapsed[n] / 2 * (velocities[n] + velocities[n + 1])};
    fit.sigmas = sigmas[n];
    fit.add(2, kScale, step);
    for (int side = 0; side < 2; ++side) {
      const Mat3 sign = side ? kIdentity : -kIdentity;
      fit.add(0, kRotations + 3 * side, side ? by_later : -transpose(by_later));
      fit.add(1, kVelocities + 3 * side, sign);
      fit.add(2, kPositions + 3 * side, scale[0] * sign);
      fit.add(2, kVelocities + 3 * side, -elapsed[n] / 2 * kIdentity);
    }
    return fit;
  });
}
KERNEL(step_residuals);

struct Intervals : Record {
  using Record::Record;
  Array<const ForceSums> sums = field<Array<const ForceSums>>("sums");
  Values durations = field<Values>("duration"), time_offsets = field<Values>("time_offset");
  Array<const Vec2> lags = field<Array<const Vec2>>("lags");
  Array<const Vec2> sigmas = field<Array<const Vec2>>("sigmas");
  Values path_sigmas = field<Values>("path_sigma");
  Vectors steady_forces = field<Vectors>("steady_force");
};

struct InertialValues : Record {
  using Record::Record;
  Vec3 up = field<Vec3>("up"), bias = field<Vec3>("bias");
  Vec<9> gain_error = field<Vec<9>>("gain_error");
  double scale = field<Vec<1>>("scale")[0], time_offset = field<Vec<1>>("time_offset")[0];
  Mat3 extrinsic_error = field<Mat3>("extrinsic_error");
  Vec3 lever_arm_error = field<Vec3>("lever_arm_error");
  Array<const Mat3> rotations = field<Array<const Mat3>>("rotations");
  Vectors positions = field<Vectors>("positions"), velocities = field<Vectors>("velocities");
};

inline Tuple interval_residuals(const InertialValues& at, const Intervals& intervals,
                                const Record& noise, const Record& mounting,
                                const Vec<9>& linearised) {
  enum { kVelocityChange, kDisplacement };
  enum {  // the Jacobian's own columns, in the order of the values
    kUp,
    kScale = kUp + 3,
    kBias,
    kGain = kBias + 3,
    kExtrinsic = kGain + 9,
    kTimeOffset = kExtrinsic + 3,
    kLeverArm,
    kRotations = kLeverArm + 3,
    kPositions = kRotations + 6,
    kVelocities = kPositions + 6,
    kColumns = kVelocities + 6
  };
  const Mat3 extrinsic = at.extrinsic_error * mounting.field<Mat3>("camera_from_imu");
  const Vec3 lever_arm = mounting.field<Vec3>("imu_in_camera") + at.lever_arm_error;
  Mat3 gains = kIdentity, gain_change;
  for (int i = 0; i < 9; ++i) {
    gains[i / 3][i % 3] += linearised[i];
    gain_change[i / 3][i % 3] = at.gain_error[i] - linearised[i];
  }
  const Mat3 camera_from_reading = extrinsic * gains;
  const double sigma_factor = noise.field<double>("sigma_factor"),
               fixed_scale = noise.field<double>("fixed_scale");

  return whitened<2, kColumns>(intervals.sums.size(), [&](Index n) {
    const Vec3 steady = intervals.steady_forces[n];
    const Vec3 bias = extrinsic * (at.bias - gain_change * steady);
    Mat<3, 4> unbiased;
    for (int i = 0; i < 3; ++i) unbiased[i] = join(camera_from_reading[i], Vec<1>{-bias[i]});
    const Vec3 step = at.positions[n + 1] - at.positions[n],
               gain = at.velocities[n + 1] - at.velocities[n];
    const double duration = intervals.durations[n],
                 shift = at.time_offset - intervals.time_offsets[n];
    const Vec2 lags = intervals.lags[n], falls{duration, square(duration) / 2},
               spans{duration - lags[0] - at.time_offset, lags[1] + at.time_offset};
    Fit<2, kColumns> fit;
    fit.values = Mat<2, 3>{gain, at.scale * step} + outer(falls, at.up);
    for (int part = 0; part < 2; ++part) fit.add(part, kUp, falls[part] * kIdentity);
    fit.add(kDisplacement, kScale, step);
    fit.add(kDisplacement, kTimeOffset, -gain);
    for (int side = 0; side < 2; ++side) {
      const double sign = side ? 1 : -1;
      const Mat3& rotation = at.rotations[n + side];
      const Vec3 lever = sign * (rotation * lever_arm);
      fit.values[kDisplacement] += lever - spans[side] * at.velocities[n + side];
      fit.add(kVelocityChange, kVelocities + 3 * side, sign * kIdentity);
      fit.add(kDisplacement, kLeverArm, sign * rotation);
      fit.add(kDisplacement, kRotations + 3 * side, -skew(lever));
      fit.add(kDisplacement, kPositions + 3 * side, sign * at.scale * kIdentity);
      fit.add(kDisplacement, kVelocities + 3 * side, -spans[side] * kIdentity);
      for (int part = 0; part < 2; ++part) {
        const ForceSum slope = turned(rotation, intervals.sums[n][1][side][part]);
        const ForceSum sum = turned(rotation, intervals.sums[n][0][side][part]) + shift * slope;
        const Vec3 force = force_of(sum, unbiased);
        Mat3 by_bias, by_extrinsic;
        for (int i = 0; i < 3; ++i) {
          const Mat3 m = sum[i] * transpose(unbiased);
          by_bias[i] = transpose(sum[i])[3] * extrinsic;
          by_extrinsic[i] = {m[1][2] - m[2][1], m[2][0] - m[0][2], m[0][1] - m[1][0]};
        }
        fit.values[part] -= force;
        fit.add(part, kRotations + 3 * side, skew(force));
        fit.add(part, kBias, by_bias);
        for (int row = 0; row < 3; ++row)
          fit.add(part, kGain + 3 * row, -outer(transpose(by_bias)[row], steady));
        fit.add(part, kExtrinsic, by_extrinsic);
        fit.add(part, kTimeOffset, -force_of(slope, unbiased));
      }
    }
    fit.values[kDisplacement] -= duration / 2 * fit.values[kVelocityChange];
    fit.jacobian[kDisplacement] -= duration / 2 * fit.jacobian[kVelocityChange];
    const double of_path = (fixed_scale ? fixed_scale : at.scale) * intervals.path_sigmas[n],
                 total = std::hypot(intervals.sigmas[n][1], of_path);
    if (!fixed_scale)
      fit.add(kDisplacement, kScale,
              -square(of_path / total) / at.scale * fit.values[kDisplacement]);
    fit.sigmas = {intervals.sigmas[n][0] * std::min(sigma_factor, 1.0), total * sigma_factor};
    return fit;
  });
}
KERNEL(interval_residuals);
