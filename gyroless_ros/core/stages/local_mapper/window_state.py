"""The window's unknowns, other than its landmarks, and where each stands in the normal equations.

Rotations are perturbed about the map's axes, and the extrinsic rotation about the camera's.
"""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import Array, exp
from gyroless_ros.kernels import kernel

# What an accelerometer at rest would read along the map's axes; and metres per unit of the map.
UP, SCALE = slice(0, 3), slice(3, 4)
BIAS = slice(4, 7)
# Each beyond the calibration's value.
EXTRINSIC, TIME_OFFSET, LEVER_ARM = slice(7, 10), slice(10, 11), slice(11, 14)
READOUT, LENS = slice(14, 15), slice(15, 15 + LENS_TERMS)
SHARED = LENS.stop
OPTICAL, CALIBRATION = slice(READOUT.start, SHARED), slice(EXTRINSIC.start, SHARED)
# Then each keyframe's, oldest first. The velocity is the accelerometer's, in m/s.
ROTATION, POSITION, VELOCITY = slice(0, 3), slice(3, 6), slice(6, 9)
PER_KEYFRAME = 9


@dataclass(frozen=True)
class WindowState:
    vector: Array
    """The plain values. A rotation's place holds the sum of its steps."""
    rotations: Array
    """(K, 3, 3) map from keyframe."""
    extrinsic_error: Array
    """(3, 3) the learnt `camera_from_imu` is this times the calibration's."""

    def __len__(self) -> int:
        return len(self.rotations)

    @property
    def positions(self) -> Array:
        return per_keyframe(self.vector)[:, POSITION]

    @property
    def velocities(self) -> Array:
        return per_keyframe(self.vector)[:, VELOCITY]

    @property
    def scale(self) -> float:
        return float(self.vector[SCALE.start])

    def relative_speed_variance(self, covariance: Array) -> float:
        """Of the newest keyframe's speed, as a share of it, from that of all states."""
        rows, velocity = of_keyframe(len(self) - 1, VELOCITY), self.velocities[-1]
        along = velocity @ covariance[rows, rows] @ velocity
        return float(along / (velocity @ velocity + 1e-12) ** 2)

    def moved(self, step: Array) -> "WindowState":
        return WindowState(self.vector + step, *_turned_rotations(self, step))

    def with_keyframe(self, rotation: Array, position: Array, velocity: Array) -> "WindowState":
        vector = np.concatenate([self.vector, np.zeros(3), position, velocity])
        rotations = np.concatenate([self.rotations, rotation[None]])
        return WindowState(vector, rotations, self.extrinsic_error)

    def without_oldest(self) -> "WindowState":
        vector = np.concatenate([self.vector[:SHARED], self.vector[SHARED + PER_KEYFRAME :]])
        return WindowState(vector, self.rotations[1:], self.extrinsic_error)


def per_keyframe(vector: Array) -> Array:
    """A view of the keyframes' part of a vector, or of a matrix's rows: (K, 9, ...)."""
    return vector[SHARED:].reshape(-1, PER_KEYFRAME, *vector.shape[1:])


def of_keyframe(slot: int, part: slice) -> slice:
    first = SHARED + PER_KEYFRAME * slot
    return slice(first + part.start, first + part.stop)


@kernel
def _turned_rotations(state: WindowState, step: Array) -> tuple[Array, Array]:
    turns = np.array([exp(turn) for turn in per_keyframe(step)[:, ROTATION]])
    return turns @ state.rotations, exp(step[EXTRINSIC]) @ state.extrinsic_error
