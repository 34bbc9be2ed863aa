"""The window's reprojection errors, with each landmark eliminated.

Arrays are dense, keyframes by landmarks, with the landmarks innermost, where NumPy is fastest.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.lens import stretch
from gyroless_ros.core.geometry.reprojection import tangents
from gyroless_ros.core.geometry.rotations import Array, cross
from gyroless_ros.core.stages.local_mapper.landmark_table import LandmarkTable
from gyroless_ros.core.stages.local_mapper.window_state import (
    LENS,
    OPTICAL,
    PER_KEYFRAME,
    READOUT,
    SHARED,
    WindowState,
)
from gyroless_ros.kernels import kernel

_COLUMNS = 6 + OPTICAL.stop - OPTICAL.start


@dataclass(frozen=True)
class VisualFactors:
    """The rays of a window at one linearisation point."""

    state: WindowState
    landmarks: LandmarkTable
    blurs: Array
    """(K, 2) the σ of what motion blur displaces a feature by, in each keyframe."""
    shares: Array
    """(K, L) how much of each ray counts."""
    ray_noise: float

    @cached_property
    def elimination(self) -> "Elimination":
        """Which the three references share."""
        landmarks = self.landmarks
        scales = landmarks.precisions[: len(self.state)] / self.ray_noise
        return Elimination(
            reproject(self.state, landmarks),
            self.blurs,
            scales * np.sqrt(self.shares * landmarks.robust_weights),
            np.sqrt(landmarks.prior_information),
            landmarks.inverse_depths - landmarks.prior_inverse_depths,
        )


class LandmarkFits(NamedTuple):
    chi_squared: Array
    """(L,) of each landmark's rays once it has settled, before its robust weight."""
    freedoms: Array
    prior_errors: Array
    depth_information: Array
    errors: Array
    """(K, L) radians, of each ray as it is, times its precision."""


@kernel
def fit_landmarks(factors: VisualFactors) -> LandmarkFits:
    rays, landmarks = factors.elimination, factors.landmarks
    precisions = landmarks.precisions[: len(factors.state)]
    return LandmarkFits(
        rays.squared_errors.sum(axis=0) / landmarks.robust_weights,
        np.maximum((factors.shares * (precisions > 0) * rays.freedoms).sum(axis=0), 0),
        rays.prior_errors,
        rays.depth_information,
        np.hypot(rays.fit.residuals[:, 0], rays.fit.residuals[:, 1]) * precisions,
    )


@kernel
def normal_equations(factors: VisualFactors, weights: Array) -> tuple[Array, Array]:
    """The Hessian and the gradient, with each landmark's cost multiplied by its weight."""
    return factors.elimination.normal_equations(weights)


@kernel
def settled_landmarks(factors: VisualFactors, step: Array) -> tuple[Array, Array]:
    """The directions and inverse depths that go with a step of the states."""
    rays = factors.elimination
    moved = factors.landmarks.moved(rays.fit.across, rays.landmark_steps(step))
    return moved.directions, moved.inverse_depths


class Reprojection(NamedTuple):
    residuals: Array
    """(K, 2, L) radians."""
    by_state: Array
    """(K, 12, 2, L) by the keyframe's rotation and position, the readout time and the lens."""
    by_landmark: Array
    """(3, K, 2, L) by two turns of its direction, and by its inverse depth."""
    across: Array
    """(2, 3, L) the axes of those turns."""


def reproject(state: WindowState, landmarks: LandmarkTable) -> Reprojection:
    count, directions = len(state), landmarks.directions
    baselines = landmarks.origin - state.positions
    sights = directions + baselines[:, :, None] * landmarks.inverse_depths
    seen = state.rotations.transpose(0, 2, 1) @ sights
    lengths = np.sqrt(np.einsum("kil,kil->kl", seen, seen)) + 1e-9
    gain = 2 / np.maximum(lengths + seen[:, 2], 0.05 * lengths)
    points = seen[:, :2] * gain[:, None]
    x, y = points[:, 0], points[:, 1]
    factor, by_x, by_y = stretch(x, y, state.vector[LENS])
    shutter = landmarks.shutter_jacobians[:count]
    residuals = points * factor[:, None] - landmarks.points[:count]
    residuals -= state.vector[READOUT.start] * shutter

    # The point's derivative along the map's axes, then through the lens.
    axes = state.rotations.transpose(0, 2, 1)[..., None]
    outward = sights / lengths[:, None] + axes[:, 2]
    by_sight = (axes[:, :2] - points[:, :, None] / 2 * outward[:, None]) * gain[:, None, None]
    radial = by_x[:, None] * by_sight[:, 0] + by_y[:, None] * by_sight[:, 1]
    by_sight = by_sight * factor[:, None, None] + points[:, :, None] * radial[:, None]

    by_state = np.empty((count, _COLUMNS, 2, directions.shape[1]))
    by_state[:, :3] = cross(by_sight, sights[:, None], 2).transpose(0, 2, 1, 3)
    by_state[:, 3:6] = -landmarks.inverse_depths * by_sight.transpose(0, 2, 1, 3)
    by_state[:, 6], by_state[:, 7] = -shutter, points
    squared = x * x + y * y
    by_state[:, 8:] = np.stack([squared, squared**2, x, y], 1)[:, :, None] * points[:, None]
    newest = state.rotations[-1]
    across = newest @ tangents(directions.T @ newest).transpose(1, 2, 0)
    by_landmark = np.empty((3, *residuals.shape))
    by_landmark[:2] = np.einsum("kijl,ajl->akil", by_sight, across)
    by_landmark[2] = (baselines[:, None, None] @ by_sight)[:, :, 0]
    return Reprojection(residuals, by_state, by_landmark, across)


class Elimination:
    """Each landmark's own least squares, by a QR factorisation of its four columns.

    The first is its share of `blurs` (K, 2), which has a unit prior and is never stored.
    `scales` (K, L) multiply the residuals, and `prior_scales` (L,) those of the depth priors.
    """

    def __init__(
        self, fit: Reprojection, blurs: Array, scales: Array, prior_scales: Array, deviations: Array
    ) -> None:
        self.fit, self._scales = fit, scales[:, None]
        residuals, count = fit.residuals * self._scales, scales.shape[1]
        columns = np.empty((4, *residuals.shape))
        columns[0], columns[1:] = blurs[:, :, None] * self._scales, fit.by_landmark * self._scales
        self._upper, blur_prior = np.zeros((4, 4, count)), np.zeros((4, count))
        blur_prior[0] = 1
        for index, (column, row) in enumerate(zip(columns, blur_prior, strict=True)):
            for other in range(index):  # Gram-Schmidt, in place
                overlap = _dots(columns[other], column) + blur_prior[other] * row
                column -= overlap * columns[other]
                row -= overlap * blur_prior[other]
                self._upper[other, index] = overlap
            self.depth_information = _dots(column, column) + row**2
            squared = self.depth_information + (prior_scales**2 if index == 3 else 1e-12)
            self._upper[index, index] = np.sqrt(squared)
            column /= self._upper[index, index]
            row /= self._upper[index, index]
        self._basis, prior_basis = columns, prior_scales / self._upper[3, 3]
        self._along = np.einsum("akil,kil->al", columns, residuals)
        self._along[3] += prior_basis * prior_scales * deviations
        self._settled = residuals - np.einsum("akil,al->kil", columns, self._along)
        self.squared_errors = np.einsum("kil,kil->kl", self._settled, self._settled)
        """(K, L) what remains of each scaled residual once its landmark has settled."""
        self.prior_errors = (prior_scales * deviations - prior_basis * self._along[3]) ** 2
        self.prior_errors += (blur_prior * self._along).sum(axis=0) ** 2
        self.freedoms = 2 - np.einsum("akil,akil->kl", columns, columns)
        """(K, L) how much of each residual's two degrees of freedom is left."""

    def normal_equations(self, weights: Array) -> tuple[Array, Array]:
        count, root = len(self._scales), np.sqrt(weights)
        by_state = self.fit.by_state * (self._scales * root)[:, None]
        rows = by_state.reshape(count, _COLUMNS, -1)
        own = rows @ rows.transpose(0, 2, 1)
        gradients = (rows @ (self._settled * root).reshape(count, -1, 1))[:, :, 0]
        coupling = np.einsum("kjil,akil->kjal", by_state, self._basis).reshape(count, _COLUMNS, -1)
        coupling = np.concatenate(
            [coupling[:, 6:].sum(axis=0), coupling[:, :6].reshape(6 * count, -1)]
        )
        places, touched = _places(count)
        size = SHARED + PER_KEYFRAME * count
        flat = (places[:, :, None] * size + places[:, None]).ravel()
        hessian = np.bincount(flat, own.ravel(), size * size).reshape(size, size)
        hessian[touched[:, None], touched] -= coupling @ coupling.T
        return hessian, np.bincount(places.ravel(), gradients.ravel(), size)

    def landmark_steps(self, step: Array) -> Array:
        """(3, L) that go with a step of the states."""
        changes = np.einsum("kjil,kj->kil", self.fit.by_state, step[_places(len(self._scales))[0]])
        along = self._along + np.einsum("akil,kil->al", self._basis, changes * self._scales)
        upper, steps = self._upper, np.zeros_like(along)
        for index in (3, 2, 1):
            steps[index] = (
                -(along[index] + (upper[index] * steps).sum(axis=0)) / upper[index, index]
            )
        return steps[1:]


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("kil,kil->l", a, b)


@cache
def _places(count: int) -> tuple[Array, Array]:
    """(K, 12) the states that each keyframe's rays depend on, and the list of them all."""
    poses = SHARED + PER_KEYFRAME * np.arange(count)[:, None] + np.arange(6)
    optical = np.arange(SHARED)[OPTICAL]
    return np.hstack([poses, np.tile(optical, (count, 1))]), np.append(optical, poses)
