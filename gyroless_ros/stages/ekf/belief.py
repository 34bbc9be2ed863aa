"""The filter's state and covariance, and the Kalman steps on them.

Attitude errors are about the world's axes (truth = exp(error) @ estimate), so yaw is the same
direction of the error state whatever the estimate, and no update can gain on it by accident.
"""

import math

import numpy as np

from gyroless_ros.geometry.rotations import UP, Array, cross, exp

MAP, CAMERA, BIAS = slice(0, 3), slice(3, 6), slice(6, 9)
# The paper's state ends there. These serve to tell acceleration from gravity.
VELOCITY, SLIP, SCALE = slice(9, 12), slice(12, 15), slice(15, 16)
# What the calibration gets wrong: the mounting, about the accelerometer's axes, and the clocks.
MOUNTING, DELAY = slice(16, 19), slice(19, 20)
SIZE = 20
PICK = np.eye(SIZE)
"""`PICK[block]` is the Jacobian of a direct measurement of that block."""
MAP_YAW, CAMERA_YAW = 2, 5


class Belief:
    def __init__(self) -> None:
        self.world_from_map = np.eye(3)
        self.world_from_camera = np.eye(3)
        self.mean = np.zeros(SIZE)
        """The states that are plain vectors; the attitudes' places stay zero."""
        self.covariance = np.zeros((SIZE, SIZE))

    @property
    def tilt_variance(self) -> float:
        return float(self.covariance[0, 0] + self.covariance[1, 1])

    def accelerometer_attitude(self, camera_from_imu: Array, rate: Array) -> tuple[Array, Array]:
        """`world_from_imu` under the refined calibration, and the Jacobian of its error.

        `rate` is the camera's angular velocity, where the accelerometer's own clock is meant.
        """
        turned = self.world_from_camera @ exp(rate * self.mean[DELAY])
        world_from_imu = turned @ camera_from_imu @ exp(self.mean[MOUNTING])
        jacobian = PICK[CAMERA].copy()
        jacobian[:, MOUNTING] = world_from_imu
        jacobian[:, DELAY] = (turned @ rate)[:, None]
        return world_from_imu, jacobian

    def turn(self, yaw: float, variance: float) -> None:
        """Turn the world about gravity, and take `variance` as that of yaw from now on."""
        turn = exp(yaw * UP)
        self.world_from_map = turn @ self.world_from_map
        self.world_from_camera = turn @ self.world_from_camera
        transform = np.eye(SIZE)
        for block in (MAP, CAMERA, VELOCITY, SLIP):
            transform[block, block] = turn
        self.mean = transform @ self.mean
        # Velocity and slip were integrated in the world as it was believed, so their errors
        # hold yaw's too: take the same share out of all of them.
        direction = PICK[MAP_YAW] + PICK[CAMERA_YAW]
        for block in (VELOCITY, SLIP):
            direction[block] = cross(UP, self.mean[block])
        kept = math.sqrt(variance / max(self.covariance[MAP_YAW, MAP_YAW], 1e-18))
        transform[:, MAP_YAW] -= (1 - kept) * direction
        self.covariance = transform @ self.covariance @ transform.T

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
