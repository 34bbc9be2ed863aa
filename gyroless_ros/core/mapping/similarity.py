"""Similarity transforms that keep gravity: x, y, z, yaw and the logarithm of the scale.

Each is an array of five numbers: the pose of one level frame in another, where each frame has its
own unit of length. All functions also take stacks of them.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

POSITION, YAW, SCALE = slice(3), 3, 4


def matrix(pose: Array) -> Array:
    """Return the matrix (..., 3, 3) that rotates and scales a vector of this frame."""
    scale, result = np.exp(pose[..., SCALE]), np.zeros((*pose.shape[:-1], 3, 3))
    result[..., 0, 0] = result[..., 1, 1] = scale * np.cos(pose[..., YAW])
    result[..., 1, 0] = scale * np.sin(pose[..., YAW])
    result[..., 0, 1], result[..., 2, 2] = -result[..., 1, 0], scale
    return result


def compose(outer: Array, inner: Array) -> Array:
    """The pose of C in A, given that of B in A and that of C in B."""
    result = outer + inner
    result[..., POSITION] = outer[..., POSITION] + _times(matrix(outer), inner[..., POSITION])
    return result


def between(first: Array, second: Array) -> Array:
    """The pose of the second in the first."""
    result = difference(second, first)
    result[..., POSITION] = _times(matrix(-first), result[..., POSITION])
    return result


def inverse(pose: Array) -> Array:
    return between(pose, np.zeros(5))


def difference(one: Array, other: Array) -> Array:
    """Subtract two poses element by element, with the yaw wrapped to ±π."""
    result = one - other
    result[..., YAW] = (result[..., YAW] + np.pi) % (2 * np.pi) - np.pi
    return result


def by_outer(offset: Array) -> Array:
    """Return the Jacobian (..., 5, 5) of `compose` by `outer`. `offset` is B to C, in frame A."""
    jacobian = np.zeros((*offset.shape[:-1], 5, 5)) + np.eye(5)
    jacobian[..., 0, YAW], jacobian[..., 1, YAW] = -offset[..., 1], offset[..., 0]
    jacobian[..., POSITION, SCALE] = offset
    return jacobian


def by_inner(outer: Array) -> Array:
    """(..., 5, 5) the Jacobian of `compose` by `inner`."""
    jacobian = np.zeros((*outer.shape[:-1], 5, 5)) + np.eye(5)
    jacobian[..., POSITION, POSITION] = matrix(outer)
    return jacobian


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
