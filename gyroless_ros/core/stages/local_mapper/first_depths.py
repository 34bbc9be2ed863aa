"""A first guess at a new landmark's depth, from the landmarks around it.

It carries the slant of a wall through a turn on the spot. A wall first taken to be square on
can be explained in two ways once the camera moves again, and one of them is wrong.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

_REACH = 0.25  # radians
_NEIGHBOUR_SIGMA = 0.2


def depths_among(
    rays: Array, known_rays: Array, depths: Array, variances: Array, robust_weights: Array
) -> Array:
    """All inverse depths are shares of the scene's typical one, which also has a say."""
    closeness = (1 + 2 * (1 - rays @ known_rays.T) / _REACH**2) ** -2
    weights = closeness * robust_weights / (variances + _NEIGHBOUR_SIGMA**2)
    return np.clip((weights @ np.clip(depths, 0, 5) + 1) / (weights.sum(axis=1) + 1), 0.1, 4)
