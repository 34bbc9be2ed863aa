"""Weighted sums over each ray's neighbours, for inverse-distance (Shepard) interpolation."""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel


@kernel
def shepard_moments(
    rays: Array, others: Array, values: Array, weights: Array, radius: float, power: int
) -> Array:
    """(N, 3) sums of 1, the value and its square, with weights that fall beyond the radius."""
    closeness = 1 / (1 + 2 / radius**2 * (1 - rays @ others.T))
    return (closeness**power * weights) @ np.column_stack([np.ones(len(values)), values, values**2])
