"""The covariance of a position that is a sum of steps, each with an error of scale and attitude.

Those errors last, so they add up along a straight line and cancel on the way back. When one's
variance falls, the new error keeps only that share of the old, as after a Kalman update.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import IDENTITY, Array, length, skew
from gyroless_ros.kernels import kernel

_REVISED_FOR_S = 1.5  # the window's span, for which a better scale still corrects a step
_WALK = 0.005  # m per √m travelled, of the noise in each keyframe's place


class PositionCovariance:
    def __init__(self) -> None:
        self._settled: Array = np.zeros((3, 3))
        self._cross: Array = np.zeros((3, 4))
        """With the present errors of scale and attitude."""
        self._variances: Array = np.zeros(4)
        self._recent: Array = np.zeros(3)
        self._given_up: Array = np.zeros(3)

    def matrix(self) -> Array:
        recent = _covariance_after(self._settled, self._cross, self._variances, self._recent)[0]
        return recent + self._given_up * self._given_up[:, None]

    def add(self, covariance: Array) -> None:
        self._settled = self._settled + covariance

    def give_up(self, correction: Array) -> None:
        """An error that is known, and stays."""
        self._given_up = self._given_up + correction

    def travel(
        self, step: Array, elapsed: float, scale_error: float, attitude_variances: list[float]
    ) -> None:
        variances = np.array([scale_error**2, *attitude_variances])
        self._cross = self._cross * np.minimum(variances / (self._variances + 1e-18), 1)
        self._variances, recent = variances, self._recent + step
        self._recent = recent * math.exp(-elapsed / _REVISED_FOR_S)
        self._settled, self._cross = _covariance_after(
            self._settled, self._cross, variances, recent - self._recent
        )
        self.add(_WALK**2 * length(step) * IDENTITY)


@kernel
def _covariance_after(
    covariance: Array, cross_covariance: Array, variances: Array, step: Array
) -> tuple[Array, Array]:
    jacobian = np.column_stack([step, -skew(step)])
    gained = jacobian * variances
    half = (cross_covariance + gained / 2) @ jacobian.T
    return covariance + half + half.T, cross_covariance + gained
