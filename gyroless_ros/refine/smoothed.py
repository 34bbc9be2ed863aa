"""The smoother's solution in metres and in the world, with the calibration that it has found."""

from dataclasses import dataclass, replace

import numpy as np

from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors import states
from gyroless_ros.core.factors.wheels import Wheels
from gyroless_ros.core.geometry.rotations import Array, level, log
from gyroless_ros.core.smoother.smoother import Smoother
from gyroless_ros.core.values import AccelerometerIntrinsics, Correction, Mounting


@dataclass(frozen=True, eq=False)
class Smoothed:
    """One row for each keyframe. The camera's frame is the one that the given calibration has."""

    rotations: Array
    positions: Array
    velocities: Array
    """Of the accelerometer."""
    camera_from_imus: Array
    """The extrinsic rotation at each keyframe. It changes only after a knock."""
    biases: Array
    imu_in_camera: Array
    lens_error: Array
    extra_readout: float

    @classmethod
    def of(cls, smoother: Smoother, given: Mounting) -> "Smoothed":
        """Converts the solution to a world that starts at the accelerometer, with zero yaw."""
        state = smoother.state
        shared = [smoother.shared_at(keyframe) for keyframe in range(len(state))]
        mountings = np.array([one[states.EXTRINSIC] for one in shared]) @ given.camera_from_imu
        map_from_imu = state[states.ROTATION][0] @ mountings[0]
        world_from_map = level(state[states.UP] @ map_from_imu) @ map_from_imu.T
        rotations = world_from_map @ state[states.ROTATION]
        positions = state[states.SCALE] * state[states.POSITION] @ world_from_map.T
        lever_arm = given.imu_in_camera + state[states.LEVER_ARM]
        return cls(
            rotations,
            positions - positions[0] - rotations[0] @ lever_arm,
            state[states.VELOCITY] @ world_from_map.T,
            mountings,
            np.array([one[states.BIAS] for one in shared]),
            lever_arm,
            state[states.LENS],
            state[states.READOUT].item(),
        )

    def moved(self, turn: Array, shift: Array) -> "Smoothed":
        """Returns the solution, rotated and shifted into another world frame."""
        return replace(
            self,
            rotations=turn @ self.rotations,
            positions=self.positions @ turn.T + shift,
            velocities=self.velocities @ turn.T,
        )

    def as_state(self, like: State) -> State:
        """Returns `like` with these poses.

        That suffices for the landmarks, which read only the poses and the optics.
        """
        return like.with_values({states.ROTATION: self.rotations, states.POSITION: self.positions})


def refined_correction(smoother: Smoother, causal: Correction, clock_shift: float) -> Correction:
    """Returns the refined correction of the calibration at the last keyframe.

    It keeps the σs of the sliding window. Those include a minimum for modelling errors, which more
    data do not reduce.
    """
    state = smoother.shared_at(len(smoother.state) - 1)
    values, wheels = state.vector[state.layout.columns(states.CALIBRATION, 0)[0]], causal.wheels
    values[Correction.EXTRINSIC] = log(state[states.EXTRINSIC])
    values[Correction.TIME_OFFSET] += clock_shift
    if wheels and Wheels in smoother and smoother[Wheels].given:
        errors = np.r_[state[states.WHEEL_ERRORS], state[states.WHEEL_TIME_OFFSET]]
        wheels = replace(wheels, base=smoother[Wheels].base(state), errors=errors)
    intrinsics = AccelerometerIntrinsics(states.gain_matrix(state), state[states.BIAS])
    return replace(causal, values=values, intrinsics=intrinsics, wheels=wheels)
