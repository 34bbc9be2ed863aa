"""The filter's state and covariance, and the Kalman steps on them.

Attitude errors are about the world's axes (truth = exp(error) @ estimate), so yaw is the same
direction of the error state whatever the estimate, and no update makes it observable by accident.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, inverse, rotated_covariance
from gyroless_ros.kernels import kernel

MAP, CAMERA, BIAS = slice(0, 3), slice(3, 6), slice(6, 9)
SIZE = 9
SELECT = np.eye(SIZE)
"""`SELECT[block]` is the Jacobian of a direct measurement of that block."""
MAP_YAW, CAMERA_YAW = 2, 5
# A visual fit overstates the correlation of tilt and yaw. We drop that correlation, so that an
# update of tilt cannot change yaw.
_TILT_APART_FROM_YAW = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]], float)


class Belief:
    def __init__(self) -> None:
        self.world_from_map: Array = np.eye(3)
        self.world_from_camera: Array = np.eye(3)
        self.mean: Array = np.zeros(SIZE)
        """The vector states. The entries of the two attitudes stay zero."""
        self.covariance: Array = np.zeros((SIZE, SIZE))
        self.nis: dict[str, float] = {}
        """The NIS of this frame's updates, by their names in `Innovations`."""

    @property
    def tilt_variance(self) -> float:
        return float(self.covariance[0, 0] + self.covariance[1, 1])

    def turn(self, yaw: float, variance: float) -> None:
        """Rotate the estimate by `yaw` about gravity, and set the yaw's variance to `variance`."""
        turn = exp(yaw * UP)
        self.world_from_map = turn @ self.world_from_map
        self.world_from_camera = turn @ self.world_from_camera
        transform = SELECT.copy()
        for block in (MAP, CAMERA):
            transform[block, block] = turn
        self.mean = transform @ self.mean
        kept = math.sqrt(variance / max(self.covariance[MAP_YAW, MAP_YAW], 1e-18))
        transform[MAP_YAW, MAP_YAW], transform[CAMERA_YAW, MAP_YAW] = kept, kept - 1
        self.covariance = transform @ self.covariance @ transform.T

    def level(self, up_in_map: Array, bias: Array, covariance: Array) -> None:
        """Replace tilt and bias by an estimate that has used every sample so far. Yaw is kept."""
        x, y, z = (self.world_from_map @ up_in_map).tolist()
        sine = max(math.hypot(x, y), 1e-12)
        gain = math.atan2(sine, z) / sine
        self.world_from_map = exp(np.array([gain * y, -gain * x, 0.0])) @ self.world_from_map
        self.mean[BIAS] = bias
        placed = np.zeros((SIZE, 6))
        placed[:2, :3], placed[BIAS, 3:] = self.world_from_map[:2], SELECT[BIAS, BIAS]
        yaw_variance = self.covariance[MAP_YAW, MAP_YAW]
        self.covariance = placed @ covariance @ placed.T
        self.covariance[MAP_YAW, MAP_YAW] = yaw_variance

    def add_drift(self, drift: Array) -> None:
        """Add the map's drift: the covariance of the new anchor keyframe relative to the last."""
        self.covariance[MAP, MAP] += (
            rotated_covariance(self.world_from_map, drift) * _TILT_APART_FROM_YAW
        )

    def clone_camera(self, map_from_camera: Array, covariance: Array) -> None:
        """Replace the camera's state. Its error is the map's error plus that of the pose fit."""
        self.world_from_camera = self.world_from_map @ map_from_camera
        self.covariance = _with_cloned_attitude(self.covariance, self.world_from_map, covariance)

    def add_noise(self, block: slice, variance: float) -> None:
        diagonal = self.covariance.ravel()[:: SIZE + 1]
        diagonal[block] += variance

    def reset(self, block: slice, mean: float | Array, variance: float) -> None:
        self.mean[block] = mean
        self.covariance[block] = self.covariance[:, block] = 0
        self.add_noise(block, variance)

    def update(
        self,
        residual: Array,
        jacobian: Array,
        variance: float,
        frozen: slice | None = None,
    ) -> float:
        """Apply a Kalman update, and return its normalised innovation squared (NIS).

        With `frozen` it is a Schmidt update: those states add uncertainty, but do not change.
        """
        cross_covariance = jacobian @ self.covariance
        innovation_covariance = (
            cross_covariance @ jacobian.T + variance * SELECT[: len(residual), : len(residual)]
        )
        information = inverse(innovation_covariance)
        gain = cross_covariance.T @ information
        if frozen is not None:
            gain[frozen] = 0
        # This is the Joseph form, expanded. It is valid for any gain.
        half = gain @ (cross_covariance - innovation_covariance @ gain.T / 2)
        reduced = self.covariance / 2 - half
        self.covariance = reduced + reduced.T
        self.correct(gain @ residual)
        return float(residual @ information @ residual)

    def correct(self, error: Array) -> None:
        self.world_from_map = exp(error[MAP]) @ self.world_from_map
        self.world_from_camera = exp(error[CAMERA]) @ self.world_from_camera
        self.mean[BIAS.start :] += error[BIAS.start :]


@kernel
def _with_cloned_attitude(covariance: Array, world_from_map: Array, of_fit: Array) -> Array:
    cloned = covariance.copy()
    cloned[CAMERA] = cloned[MAP]
    cloned[:, CAMERA] = cloned[:, MAP]
    cloned[CAMERA, CAMERA] += rotated_covariance(world_from_map, of_fit)
    return cloned
