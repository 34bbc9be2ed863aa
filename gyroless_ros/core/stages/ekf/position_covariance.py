"""The covariance of a position that is a sum of steps, each with an error of scale and attitude.

Those errors persist, so they add up along a straight line and cancel on the way back. When an
error's variance falls, its correlation with the position falls too, as after a Kalman update.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import IDENTITY, Array, length, skew
from gyroless_ros.kernels import kernel

_REVISED_FOR_S = 1.5  # the window's duration, during which a better scale still corrects a step
_WALK = 0.005  # metres per √m travelled, from the noise in each keyframe's position


class PositionCovariance:
    def __init__(self) -> None:
        self._settled: Array = np.zeros((3, 3))
        self._cross: Array = np.zeros((3, 4))
        """The cross-covariance of the position with the present errors of scale and attitude."""
        self._variances: Array = np.zeros(4)
        self._recent: Array = np.zeros(3)
        self._unsettled: Array = np.zeros((3, 3))
        """The covariance that the recent steps add, at the present variances."""
        self._given_up: Array = np.zeros(3)

    def matrix(self) -> Array:
        return self._settled + self._unsettled + self._given_up * self._given_up[:, None]

    def add(self, covariance: Array) -> None:
        self._settled = self._settled + covariance

    def give_up(self, correction: Array) -> None:
        """Record a correction that will never be applied, and so remains as a known error."""
        self._given_up = self._given_up + correction

    def travel(
        self, step: Array, elapsed: float, scale_error: float, attitude_variances: list[float]
    ) -> None:
        variances = np.array([scale_error**2, *attitude_variances])
        kept, walk = math.exp(-elapsed / _REVISED_FOR_S), _WALK**2 * length(step)
        before = self._settled, self._cross, self._recent, self._variances
        self._settled, self._cross, self._recent, self._unsettled = _travelled(
            *before, variances, step, kept, walk
        )
        self._variances = variances


@kernel
def _travelled(
    settled: Array,
    cross: Array,
    recent: Array,
    old_variances: Array,
    variances: Array,
    step: Array,
    kept_share: float,
    walk_variance: float,
) -> tuple[Array, Array, Array, Array]:
    """Return the first three arguments after a step, and the covariance of the recent steps."""
    cross, recent = cross * np.minimum(variances / (old_variances + 1e-18), 1), recent + step
    added, cross = _growth(cross, variances, recent - kept_share * recent)
    unsettled, _ = _growth(cross, variances, kept_share * recent)
    return settled + added + walk_variance * IDENTITY, cross, kept_share * recent, unsettled


def _growth(cross: Array, variances: Array, step: Array) -> tuple[Array, Array]:
    """What a step adds to the covariance, and the cross-covariance after it."""
    jacobian = np.column_stack([step, -skew(step)])
    gained = jacobian * variances
    half = (cross + gained / 2) @ jacobian.T
    return half + half.T, cross + gained
