"""Arithmetic on stacks of rotations."""

import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.rotations import Array


def exps(rotation_vectors: Array) -> Array:
    """`exp` of each row."""
    return np.asarray(Rotation.from_rotvec(rotation_vectors).as_matrix())


def turns(before: Array, after: Array) -> Array:
    """(N, 3) the rotation vectors from one stack of attitudes to another, in the body frame."""
    return np.asarray(Rotation.from_matrix(before.swapaxes(1, 2) @ after).as_rotvec())


def rotate(rotations: Array, vectors: Array) -> Array:
    return np.einsum("...ij,...j->...i", rotations, vectors)


def chain(steps: Array) -> Array:
    """Returns the cumulative products of the rotations, in O(log N) array operations."""
    products, reach = steps.copy(), 1
    while reach < len(steps):
        products[reach:] = products[:-reach] @ products[reach:]
        reach *= 2
    return products
