"""The factor of the camera: each landmark should appear where the keyframes have tracked it.

The landmarks are private variables of this factor. They are eliminated from the normal equations,
and are updated after each step. All rays of a landmark share one Student-t loss, so a landmark
that moves or was mistracked is discounted as a whole.
"""

import math
from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.estimation.factor import Factor
from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.elimination import (
    Rays,
    fit_landmarks,
    moved_landmarks,
    schur_complement,
)
from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.factors.states import LENS, POSE, POSITION, READOUT, ROTATION
from gyroless_ros.core.geometry.reprojection import weighted_median
from gyroless_ros.core.geometry.rotations import Array

_STUDENT_DOF = 3.0  # gives tails heavy enough for a mistracked or moving landmark
# Motion blur displaces a feature by about this many radians per (rad/s)², times a coefficient for
# each feature. The displacement grows with the blur's variance, and would look like parallax.
_BLUR_SHIFT = 1.5e-3


def blur_at(angular_velocity: Array) -> Array:
    """(2,) a row of `Reprojection.blurs`, for a camera that turns at this rate."""
    return _BLUR_SHIFT * angular_velocity[1::-1] ** 2


@dataclass(frozen=True)
class Reprojection(Factor):
    landmarks: LandmarkTable
    blurs: Array
    """(K, 2) the σ of the displacement that motion blur gives a feature in each keyframe."""
    noise: float
    """The σ in radians of a ray whose precision is one."""
    weights: Array | None = None
    """If given, each landmark's χ² has this fixed weight in place of the loss."""

    def linearise(self, state: State) -> "RayFit":
        return RayFit(self, state)

    def moved(self, linearisation: "RayFit", step: Array) -> "Reprojection":
        directions, inverse_depths = moved_landmarks(
            linearisation.rays, step[linearisation.columns]
        )
        landmarks = replace(self.landmarks, directions=directions, inverse_depths=inverse_depths)
        return Reprojection(landmarks, self.blurs, self.noise, self.weights)

    def split(self, state: State) -> tuple["Reprojection", "Reprojection"]:
        """For each landmark that the oldest keyframe sees, marginalise a share of each ray.

        Each ray is thus spread evenly over the windows that it is in, and none counts twice.
        """
        table, count = self.landmarks, len(state)
        seen = table.precisions > 0
        has_ended = ~seen[-1] | (count == 2)
        shares = np.where(has_ended, 1, 1 / np.arange(1, count + 1)[:, None]) * table.shares
        shares *= seen[0]
        columns = seen[0].nonzero()[0]
        oldest = table.select(columns)
        weights = replace(self, landmarks=oldest).linearise(state).weights
        given = replace(oldest, shares=shares.take(columns, -1))
        leaving = Reprojection(given, self.blurs, self.noise, weights)
        table = replace(table, shares=table.shares - shares).without_oldest()
        is_useful = seen[-1] | ((table.shares * table.precisions > 0).sum(axis=0) > 1)
        return leaving, Reprojection(
            table.select(is_useful.nonzero()[0]), self.blurs[1:], self.noise
        )


class RayFit:
    def __init__(self, factor: Reprojection, state: State) -> None:
        table = factor.landmarks
        optics = np.concatenate([state[READOUT], state[LENS]])
        self.rays = Rays(
            state[ROTATION], state[POSITION], optics, table, factor.blurs, factor.noise
        )
        self.columns = state.layout.columns((READOUT, LENS, *POSE), len(state))[0]
        self.fits = fits = fit_landmarks(self.rays, _STUDENT_DOF)
        self.weights, self.cost = fits.weights, fits.cost
        if factor.weights is not None:
            squared = fits.chi_squared + fits.prior_errors
            self.weights, self.cost = factor.weights, float(factor.weights @ squared)

    def add_to(self, system: Quadratic) -> None:
        if len(self.weights):
            system.add(
                *schur_complement(self.rays, self.weights, self.columns, len(system.gradient))
            )

    def measured_noise(self) -> float:
        """Estimate the rays' σ in radians. It uses the median landmark, to ignore outliers."""
        weights = self.rays.landmarks.robust_weights * self.fits.freedoms
        if not weights.any():
            return self.rays.noise
        # With few degrees of freedom, the median of a reduced χ² is about 0.8.
        ratio = weighted_median(self.fits.chi_squared / (self.fits.freedoms + 1e-9), weights) / 0.8
        return self.rays.noise * math.sqrt(ratio)
