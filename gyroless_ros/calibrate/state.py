"""The unknowns: a pose and velocity for each keyframe, the landmarks, and the device."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.lens import reported_rays
from gyroless_ros.core.geometry.reprojection import tangents
from gyroless_ros.core.geometry.rotations import Array, exp, unit

POSE = 9
"""Unknowns of a keyframe: rotation about the world's axes, position, velocity."""

# The device's constants, which follow the keyframes in the vector of unknowns.
MOUNT = slice(0, 3)  # about the camera's axes; always folded into `camera_from_imu`
LEVER = slice(3, 6)
BIAS = slice(6, 9)
GAINS = slice(9, 15)  # the accelerometer's scale errors, then its cross-axis terms
GYRO_BIAS = slice(15, 18)
OFFSET = 18
LENS = slice(19, 24)  # the terms of `geometry.lens`
FOCAL, RADIAL, CENTRE = 19, slice(20, 22), slice(22, 24)
READOUT = 24
CONSTANTS = 25

SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
"""Indexes a diagonal and three cross-axis terms as a 3x3 matrix."""


def exps(rotation_vectors: Array) -> Array:
    """`exp` along the last axis."""
    matrices = Rotation.from_rotvec(rotation_vectors.reshape(-1, 3)).as_matrix()
    return np.reshape(matrices, (*rotation_vectors.shape, 3))


def turns(before: Array, after: Array) -> Array:
    """(N, 3) the rotation vectors from one stack of attitudes to another, in the body frame."""
    return np.asarray(Rotation.from_matrix(before.swapaxes(1, 2) @ after).as_rotvec())


def rotate(rotations: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", rotations, vectors)


@dataclass(frozen=True, eq=False)
class State:
    """World z is up. A landmark is a ray and an inverse depth in its first view."""

    rotations: Array
    """(K, 3, 3) world from camera."""
    positions: Array
    """Of the camera."""
    velocities: Array
    """Of the accelerometer."""
    rays: Array
    inverse_depths: Array
    lens: Camera
    """Before the `LENS` constants are applied."""
    camera_from_imu: Array = field(default_factory=lambda: np.eye(3))
    constants: Array = field(default_factory=lambda: np.zeros(CONSTANTS))

    def project(self, sights: Array) -> Array:
        """Pixels of directions in the camera's frame, by the estimator's model of a lens."""
        error = self.constants[LENS]
        return self.lens.project(reported_rays(unit(sights), error) if error.any() else sights)

    def with_constants(self, step: Array) -> "State":
        constants = self.constants + step
        constants[MOUNT] = 0
        mount = exp(step[MOUNT]) @ self.camera_from_imu
        return replace(self, camera_from_imu=mount, constants=constants)

    def with_poses(self, step: Array) -> "State":
        return replace(
            self,
            rotations=exps(step[:, :3]) @ self.rotations if step[:, :3].any() else self.rotations,
            positions=self.positions + step[:, 3:6],
            velocities=self.velocities + step[:, 6:],
        )

    def moved(self, step: Array, landmark_step: Array) -> "State":
        """`landmark_step` (L, 3) is across each ray, then along its inverse depth."""
        state = self.with_poses(step[:-CONSTANTS].reshape(-1, POSE))
        across = np.einsum("ni,nij->nj", landmark_step[:, :2], tangents(self.rays))
        # As the whole map grows, inverse depths must shrink along a hyperbola, not its tangent.
        inverse_depths, change = self.inverse_depths, landmark_step[:, 2]
        growth = max(-(change @ inverse_depths) / (inverse_depths @ inverse_depths + 1e-12), -0.8)
        return replace(
            state.with_constants(step[-CONSTANTS:]),
            rays=unit(self.rays + across),
            inverse_depths=inverse_depths + change / (1 + growth),
        )
