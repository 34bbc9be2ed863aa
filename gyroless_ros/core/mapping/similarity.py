"""Similarity transforms that keep gravity: x, y, z, yaw and the logarithm of the scale.

Each is an array of five. It is the pose of a level frame, with a unit of length of its own, in
another. All functions take stacks of them too.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

POSITION, YAW, SCALE = slice(3), 3, 4


def matrix(pose: Array) -> Array:
    """(..., 3, 3) turns and scales a vector of the frame."""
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
    """With the yaw taken the short way round."""
    result = one - other
    result[..., YAW] = (result[..., YAW] + np.pi) % (2 * np.pi) - np.pi
    return result


def by_outer(offset: Array) -> Array:
    """(..., 5, 5) the Jacobian of `compose` by `outer`. `offset` is from B to C, as A has it."""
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
