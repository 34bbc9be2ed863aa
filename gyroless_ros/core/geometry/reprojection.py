"""The residual of a single camera's fit: the angle between a ray and its landmark.

A landmark is `origin + direction / inverse_depth`, so infinity is an ordinary value and a
camera that only turns is no special case. Rotations are perturbed about the map's axes.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, cross
from gyroless_ros.kernels import kernel


class Linearisation(NamedTuple):
    residuals: Array
    """(N, 2) radians."""
    by_pose: Array
    """(N, 2, 6) the Jacobian by the camera's rotation, and then by its position."""
    by_inverse_depth: Array
    """(N, 2) the Jacobian by the inverse depth."""


def tangents(rays: Array) -> Array:
    """Return (N, 2, 3): two unit vectors perpendicular to each ray. No ray may point along -z."""
    x, y, z = rays.T
    k = 1 / (1 + z)
    mixed = -k * x * y
    return np.array([[1 - k * x * x, mixed, -x], [mixed, 1 - k * y * y, -y]]).transpose(2, 0, 1)


def linearise(
    across: Array, directions: Array, inverse_depths: Array, baselines: Array
) -> Linearisation:
    """Return the residuals and their Jacobians. All arguments are in the map frame.

    `across` has the `tangents` of the observed rays, and `baselines` each landmark's origin minus
    the camera's position. NumPy is several times faster with N as the innermost axis in memory. The
    results have that layout, and inputs that have it are not copied.
    """
    across, baselines = np.ascontiguousarray(across.transpose(1, 2, 0)), baselines.T
    sight = np.ascontiguousarray(directions.T + inverse_depths * baselines)
    inverse_norms = 1 / np.sqrt(np.einsum("in,in->n", sight, sight) + 1e-18)
    sight *= inverse_norms
    residuals = np.einsum("ijn,jn->in", across, sight)
    by_direction = (across - residuals[:, None] * sight) * inverse_norms
    by_pose = np.concatenate([cross(across, sight, -2), -inverse_depths * by_direction], axis=1)
    by_depth = np.einsum("ijn,jn->in", by_direction, baselines)
    return Linearisation(residuals.T, by_pose.transpose(2, 0, 1), by_depth.T)


def dots(a: Array, b: Array) -> Array:
    return np.einsum("ni,ni->n", a, b)


def squares(residuals: Array) -> Array:
    return dots(residuals, residuals)


@kernel
def median(values: Array) -> float:
    """The upper median, at a fraction of `np.median`'s cost on short arrays."""
    middle = len(values) // 2
    return float(np.partition(values, middle)[middle])


@kernel
def weighted_median(values: Array, weights: Array) -> float:
    order = values.argsort()
    reached = weights[order].cumsum()
    return float(values[order[reached.searchsorted(reached[-1] / 2)]])


def noise_of(squared_errors: Array, robust_weights: Array, floor: float) -> float:
    """Robustly estimate the σ per axis of two-dimensional residuals, from their median."""
    return max(floor, (weighted_median(squared_errors, robust_weights) / 1.386) ** 0.5)


def cauchy_weights(squared_errors: Array, noise: float) -> Array:
    """Return Cauchy weights: inverse variances that fall beyond about two standard deviations."""
    return 1 / (noise**2 + squared_errors / 3)
