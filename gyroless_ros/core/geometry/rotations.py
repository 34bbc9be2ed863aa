"""Rotations as 3x3 matrices, with SciPy's conventions.

SciPy's objects cost far more per call, and importing them costs as much as fifty frames.
"""

import math
from functools import cache
from typing import Any

import cv2
import numpy as np
from numpy.typing import ArrayLike, NDArray

from gyroless_ros.kernels import kernel

Array = NDArray[Any]

GRAVITY = 9.81
"""m/s². An accelerometer at rest reads this much upward."""

UP = np.array([0.0, 0.0, 1.0])
IDENTITY = np.eye(3)
IDENTITY.flags.writeable = False

_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
_ones = cache(np.ones)


def skew(vector: Array) -> Array:
    """The matrix of the cross product: `skew(a) @ b == cross(a, b)`."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


GENERATORS = np.array([skew(axis) for axis in IDENTITY]).reshape(3, 9)
"""`vectors @ GENERATORS` gives the flattened `skew` of each vector."""


def cross(a: Array, b: Array, axis: int = -1) -> Array:
    """The cross product, several times faster than NumPy's on small arrays."""
    return a.take(_NEXT, axis) * b.take(_LAST, axis) - a.take(_LAST, axis) * b.take(_NEXT, axis)


def length(vector: Array) -> float:
    """The length of one vector. It is much faster than `norms`."""
    return math.hypot(*vector.tolist())


def norms(vectors: Array) -> Array:
    """Lengths along the last axis."""
    return np.sqrt((vectors * vectors) @ _ones(vectors.shape[-1], vectors.dtype))


def unit(vectors: Array) -> Array:
    """Vectors along the last axis, scaled to length one."""
    return vectors / np.maximum(norms(vectors), 1e-300)[..., None]


@kernel
def rays_after(rays: Array, rates: Array, seconds: float) -> Array:
    """Return unit rays (N, 3) after they have changed at these rates for `seconds`."""
    return unit(rays + seconds * rates)


@kernel
def exp(rotation_vector: Array) -> Array:
    """The matrix that turns by `|rotation_vector|` radians about that vector."""
    x, y, z = rotation_vector.tolist()
    angle = math.sqrt(x * x + y * y + z * z)
    if angle < 1e-6:
        a, b = 1.0, 0.5
    else:
        a, b = math.sin(angle) / angle, 2 * (math.sin(angle / 2) / angle) ** 2
    return np.array(
        [
            [1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y],
            [b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x],
            [b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)],
        ]
    )


@kernel
def log(rotation: Array) -> Array:
    """The rotation vector of a matrix; the inverse of `exp`."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = rotation.tolist()
    cosine = (xx + yy + zz - 1) / 2
    if cosine < -0.99:  # the skew part vanishes near half a turn
        xyzw = to_quaternion(rotation)
        return unit(xyzw[:3]) * 2 * math.atan2(norms(xyzw[:3]), xyzw[3])
    x, y, z = (zy - yz) / 2, (xz - zx) / 2, (yx - xy) / 2
    sine = math.sqrt(x * x + y * y + z * z)
    scale = math.atan2(sine, cosine) / sine if sine > 1e-12 else 1.0
    return np.array([scale * x, scale * y, scale * z])


def angle_of(rotation: Array) -> float:
    """How far a rotation turns, in radians."""
    return length(log(rotation))


def yaw_of(rotation: Array) -> float:
    """The angle of the turn about z that is nearest to a rotation."""
    (xx, xy, _), (yx, yy, _), _ = rotation.tolist()
    return math.atan2(yx - xy, xx + yy)


@kernel
def nearest_rotation(matrix: Array) -> Array:
    """The rotation closest to a 3x3 matrix. With `to.T @ source`, it solves Wahba's problem."""
    _, left, right = cv2.SVDecomp(np.asarray(matrix, float))
    if cv2.determinant(left @ right) < 0:
        left[:, 2] *= -1
    return left @ right


def robust_rotation(first: Array, second: Array, noise: float) -> Array:
    """The rotation with `first = rotation @ second`, in which rays that fit worse count less."""
    residuals = norms(first - second @ nearest_rotation(first.T @ second).T)
    return nearest_rotation((first.T / (residuals + noise)) @ second)


def rotated_covariance(rotation: Array, covariance: Array) -> Array:
    return rotation @ covariance @ rotation.T


@kernel
def inverse(matrix: Array) -> Array:
    """The inverse of one small matrix, or zero if it is singular."""
    try:
        return np.linalg.inv(np.asarray(matrix, float))
    except np.linalg.LinAlgError:
        return np.zeros(matrix.shape)


def level(up_in_body: Array) -> Array:
    """`world_from_body` with zero yaw, given the upward direction in the body frame."""
    x, y, z = up_in_body.tolist()
    roll, pitch = math.atan2(y, z), math.atan2(-x, math.hypot(y, z))
    return exp(np.array([0.0, pitch, 0.0])) @ exp(np.array([roll, 0.0, 0.0]))


def levelling(up: Array) -> Array:
    """Return the smallest rotation that takes this direction to the vertical."""
    axis = cross(up, UP)
    return exp(axis * (math.atan2(length(axis), up[2]) / max(length(axis), 1e-12)))


def to_rpy(rotation: Array) -> tuple[float, float, float]:
    """Roll, pitch and yaw in radians, about the fixed axes x, y and z: REP 103, and tf's `sxyz`.

    At gimbal lock only their sum or difference is defined; yaw is then zero, as in tf.
    """
    (xx, xy, xz), (yx, yy, yz), (zx, _, _) = rotation.tolist()
    horizontal = math.hypot(xx, yx)
    yaw = math.atan2(yx, xx) if horizontal > 1e-12 else 0.0
    # Roll is computed from this yaw, so the three angles stay consistent near gimbal lock.
    sine, cosine = math.sin(yaw), math.cos(yaw)
    roll = math.atan2(sine * xz - cosine * yz, cosine * yy - sine * xy)
    return roll, math.atan2(-zx, horizontal), yaw


def to_quaternion(rotation: Array) -> Array:
    """Hamilton xyzw of one matrix or a stack of them, with w >= 0."""
    return _quaternion_of(rotation) if rotation.ndim == 2 else _quaternions_of(rotation)


@kernel
def _quaternion_of(rotation: Array) -> Array:
    return _quaternions_of(rotation)


def _quaternions_of(rotation: Array) -> Array:
    (xx, yx, zx), (xy, yy, zy), (xz, yz, zz) = rotation.T
    # Each row is the quaternion times one of its components. The largest is the best conditioned.
    multiples = np.array(
        [
            [1 + xx - yy - zz, xy + yx, xz + zx, zy - yz],
            [xy + yx, 1 - xx + yy - zz, yz + zy, xz - zx],
            [xz + zx, yz + zy, 1 - xx - yy + zz, yx - xy],
            [zy - yz, xz - zx, yx - xy, 1 + xx + yy + zz],
        ]
    ).T
    largest = multiples.diagonal(axis1=-2, axis2=-1).argmax(axis=-1)
    xyzw = np.take_along_axis(multiples, np.asarray(largest)[..., None, None], -2)[..., 0, :]
    return unit(xyzw) * np.where(xyzw[..., 3:] < 0, -1, 1)


def from_quaternion(xyzw: ArrayLike) -> Array:
    """The matrix of one Hamilton xyzw quaternion, or a stack of them."""
    from scipy.spatial.transform import Rotation

    return np.asarray(Rotation.from_quat(xyzw).as_matrix())
