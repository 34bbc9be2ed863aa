"""The arithmetic of the reprojection factor: residuals, Jacobians and the Schur complement.

These are the NumPy references. The compiled kernels do the same, one landmark at a time.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.geometry.lens import stretch
from gyroless_ros.core.geometry.reprojection import tangents
from gyroless_ros.core.geometry.rotations import Array, cross, norms
from gyroless_ros.kernels import kernel


@dataclass(frozen=True)
class Rays:
    """The inputs of the reprojection residuals."""

    rotations: Array
    positions: Array
    optics: Array
    """The readout time, and then the terms of the lens."""
    landmarks: LandmarkTable
    blurs: Array
    """(K, 2) the σ of the displacement that motion blur gives a feature in each keyframe."""
    noise: float

    @cached_property
    def elimination(self) -> "_Elimination":
        return _Elimination(self)


class LandmarkFits(NamedTuple):
    """Each landmark's residuals, after its own variables have been optimised."""

    chi_squared: Array
    """(L,) the χ² of its rays."""
    prior_errors: Array
    """(L,) the χ² of its priors."""
    depth_information: Array
    errors: Array
    """(K, L) each ray's error in radians, times its precision."""
    freedoms: Array
    """(L,) the degrees of freedom of `chi_squared`."""
    weights: Array
    """(L,) the derivative of the Student-t loss by the landmark's total χ²."""
    cost: float


def reproject(rays: Rays) -> tuple[Array, Array, Array, Array]:
    """Return the residuals (L, K, 2) in radians, two Jacobians, and the landmarks' tangent axes.

    The first Jacobian is by the optics, every rotation and every position. The second is by the
    landmark's four variables: its blur coefficient, two rotations of its direction about the
    tangent axes (L, 2, 3), and its inverse depth.
    """
    table, count = rays.landmarks, len(rays.rotations)
    baselines, depths = table.origin - rays.positions, table.inverse_depths[:, None, None]
    sights = table.directions.T[:, None] + depths * baselines
    seen = (sights[:, :, None] @ rays.rotations)[:, :, 0]
    lengths = norms(seen)[..., None] + 1e-9
    gain = 2 / np.maximum(lengths + seen[..., 2:], 0.05 * lengths)
    points, shutter = seen[..., :2] * gain, table.shutter_jacobians.transpose(2, 0, 1)
    x, y = points[..., :1], points[..., 1:]
    factor, by_x, by_y = stretch(x, y, rays.optics[1:])
    residuals = points * factor - table.points.transpose(2, 0, 1) - rays.optics[0] * shutter

    axes, points = rays.rotations.transpose(0, 2, 1), points[..., None]
    by_sight = axes[:, :2] - points / 2 * (sights / lengths + axes[:, 2])[:, :, None]
    radial = by_x * by_sight[:, :, 0] + by_y * by_sight[:, :, 1]
    by_sight = (by_sight * factor[..., None] + points * radial[:, :, None]) * gain[..., None]
    squared = x * x + y * y
    by_lens = points * np.stack([1 + 0 * x, squared, squared**2, x, y], -1)
    own_keyframe = np.eye(count)[:, None, :, None]
    by_poses = [
        (block[:, :, :, None] * own_keyframe).reshape(*residuals.shape, 3 * count)
        for block in (cross(by_sight, sights[:, :, None]), -depths[..., None] * by_sight)
    ]
    across = tangents(table.directions.T @ rays.rotations[-1]) @ axes[-1]
    by_landmark = [
        rays.blurs[:, :, None] + 0 * points,
        by_sight @ across.transpose(0, 2, 1)[:, None],
        by_sight @ baselines[:, :, None],
    ]
    by_state = np.concatenate([-shutter[..., None], by_lens, *by_poses], -1)
    return residuals, by_state, np.concatenate(by_landmark, -1), across


class _Elimination:
    """Solves each landmark's own least squares, in its four variables."""

    def __init__(self, rays: Rays) -> None:
        table, count = rays.landmarks, len(rays.landmarks)
        residuals, by_state, by_own, self.across = reproject(rays)
        scales = (table.precisions * np.sqrt(table.shares) / rays.noise).T[..., None]
        rows = 2 * len(rays.rotations)
        self.by_state = (by_state * scales[..., None]).reshape(count, rows, by_state.shape[-1])
        own = (by_own * scales[..., None]).reshape(count, rows, 4)
        priors = np.tile([1, 1e-12, 1e-12, 0], (count, 1))
        priors[:, 3] = table.prior_information / table.robust_weights
        deviations = np.outer(table.inverse_depths - table.prior_inverse_depths, [0, 0, 0, 1])
        hessian = own.transpose(0, 2, 1) @ own + priors[:, None] * np.eye(4)
        gradient = ((residuals * scales).reshape(count, 1, rows) @ own)[:, 0] + priors * deviations
        self.coupling = own.transpose(0, 2, 1) @ self.by_state
        self.following = -np.linalg.solve(hessian, self.coupling)
        self.steps = -np.linalg.solve(hessian, gradient[..., None])[..., 0]
        residuals = residuals + (by_own @ self.steps[:, None, :, None])[..., 0]
        self.residuals = (residuals * scales).reshape(count, rows)
        self.prior_errors = (priors * (deviations + self.steps) ** 2).sum(axis=1)
        self.depth_information = np.linalg.cholesky(hessian)[:, 3, 3] ** 2 - priors[:, 3]
        self.errors = norms(residuals).T * table.precisions * (table.shares > 0)


@kernel
def fit_landmarks(rays: Rays, student_dof: float) -> LandmarkFits:
    fit, table = rays.elimination, rays.landmarks
    chi_squared, seen = (fit.residuals**2).sum(axis=1), table.precisions > 0
    # A landmark's direction and depth use up three of its rays' degrees of freedom.
    freedoms = (table.shares * seen).sum(axis=0) * (2 - 3 / np.maximum(seen.sum(axis=0), 1.5))
    squared, gains = chi_squared + fit.prior_errors, table.robust_weights * (student_dof + freedoms)
    weights, cost = gains / (student_dof + squared), float(gains @ np.log1p(squared / student_dof))
    return LandmarkFits(
        chi_squared, fit.prior_errors, fit.depth_information, fit.errors, freedoms, weights, cost
    )


@kernel
def schur_complement(rays: Rays, weights: Array, columns: Array, size: int) -> tuple[Array, Array]:
    """The Hessian and the gradient, with each landmark's χ² multiplied by its weight."""
    fit, hessian, gradient = rays.elimination, np.zeros((size, size)), np.zeros(size)
    weighted, both = fit.by_state * weights[:, None, None], ([0, 1], [0, 1])
    eliminated = np.tensordot(fit.coupling * weights[:, None, None], fit.following, both)
    hessian[columns[:, None], columns] = np.tensordot(weighted, fit.by_state, both) + eliminated
    gradient[columns] = np.tensordot(weighted, fit.residuals, both)
    return hessian, gradient


@kernel
def moved_landmarks(rays: Rays, step: Array) -> tuple[Array, Array]:
    """Return the landmarks' directions and inverse depths after this step of the state."""
    fit, table = rays.elimination, rays.landmarks
    steps = fit.steps + fit.following @ step
    directions = table.directions.T + (steps[:, None, 1:3] @ fit.across)[:, 0]
    lengths = norms(directions)
    return directions.T / lengths, (table.inverse_depths + steps[:, 3]) / lengths
