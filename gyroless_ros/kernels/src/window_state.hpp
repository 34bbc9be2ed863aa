// core/stages/local_mapper/window_state.py
#pragma once

#include "rotations.hpp"

// Where each state begins: among the shared ones, and among a keyframe's.
constexpr int kUp = 0, kScale = 3, kBias = 4, kExtrinsic = 7, kTimeOffset = 10, kLeverArm = 11;
constexpr int kReadout = 14, kLens = 15, kShared = 20;
constexpr int kRotation = 0, kPosition = 3, kVelocity = 6, kPerKeyframe = 9;

inline Index of_keyframe(Index slot, int part) { return kShared + kPerKeyframe * slot + part; }

template <int N>
Vec<N> segment(const Values& vector, Index start) {
  Vec<N> part;
  for (int i = 0; i < N; ++i) part[i] = vector[start + i];
  return part;
}

struct WindowState : Record {
  using Record::Record;
  Values vector = field<Values>("vector");
  Array<const Mat3> rotations = field<Array<const Mat3>>("rotations");
  Mat3 extrinsic_error = field<Mat3>("extrinsic_error");

  Index size() const { return rotations.size(); }
  Vec3 position(Index slot) const { return segment<3>(vector, of_keyframe(slot, kPosition)); }
  Vec3 velocity(Index slot) const { return segment<3>(vector, of_keyframe(slot, kVelocity)); }
};

inline Tuple turned_rotations(const WindowState& state, const Values& step) {
  Array<Mat3> rotations(state.size());
  for (Index k = 0; k < state.size(); ++k)
    rotations[k] = exp_map(segment<3>(step, of_keyframe(k, kRotation))) * state.rotations[k];
  return {rotations, exp_map(segment<3>(step, kExtrinsic)) * state.extrinsic_error};
}
KERNEL(turned_rotations);
