"""The filter's state and covariance, and the Kalman steps on them.

Attitude errors are about the world's axes (truth = exp(error) @ estimate), so yaw is the same
direction of the error state whatever the estimate, and no update can gain on it by accident.
"""

import numpy as np

from gyroless_ros.geometry.rotations import Array, exp

MAP, CAMERA, BIAS = slice(0, 3), slice(3, 6), slice(6, 9)
# The paper's state ends there. These serve to tell acceleration from gravity.
VELOCITY, SLIP, SCALE = slice(9, 12), slice(12, 15), slice(15, 16)
SIZE = 16
MAP_YAW, CAMERA_YAW = 2, 5


class Belief:
    def __init__(self) -> None:
        self.world_from_map = np.eye(3)
        self.world_from_camera = np.eye(3)
        self.mean = np.zeros(SIZE)
        """The states that are plain vectors; the attitudes' places stay zero."""
        self.covariance = np.zeros((SIZE, SIZE))

    def hand_over(self, drift: Array) -> None:
        """Move on to the next anchor keyframe, known against the last within `drift`."""
        self.covariance[MAP, MAP] += self.world_from_map @ drift @ self.world_from_map.T

    def place_camera(self, map_from_camera: Array, covariance: Array) -> None:
        """The camera's error is the map's plus the fit's, whatever it was a frame ago."""
        self.world_from_camera = self.world_from_map @ map_from_camera
        self.covariance[CAMERA] = self.covariance[MAP]
        self.covariance[:, CAMERA] = self.covariance[:, MAP]
        self.covariance[CAMERA, CAMERA] += self.world_from_map @ covariance @ self.world_from_map.T

    def diffuse(self, block: slice, variance: float) -> None:
        diagonal = self.covariance.ravel()[:: SIZE + 1]
        diagonal[block] += variance

    def forget(self, block: slice, mean: float | Array, variance: float) -> None:
        self.mean[block] = mean
        self.covariance[block] = self.covariance[:, block] = 0
        self.diffuse(block, variance)

    def surprise(self, residual: Array, jacobian: Array, variance: float) -> float:
        """The squared Mahalanobis length of a residual."""
        spread = jacobian @ self.covariance @ jacobian.T + variance * np.eye(len(residual))
        return float(residual @ np.linalg.solve(spread, residual))

    def update(
        self, residual: Array, jacobian: Array, variance: float, frozen: slice | None = None
    ) -> None:
        """A Kalman update; with `frozen`, Schmidt's, which counts those states but keeps them."""
        shared = jacobian @ self.covariance
        spread = shared @ jacobian.T + variance * np.eye(len(residual))
        gain = np.linalg.solve(spread, shared).T
        if frozen is not None:
            gain[frozen] = 0
        # Joseph's form, multiplied out, holds for any gain.
        half = gain @ (shared - spread @ gain.T / 2)
        self.covariance -= half + half.T
        self.correct(gain @ residual)

    def correct(self, error: Array) -> None:
        self.world_from_map = exp(error[MAP]) @ self.world_from_map
        self.world_from_camera = exp(error[CAMERA]) @ self.world_from_camera
        self.mean[BIAS.start :] += error[BIAS.start :]
