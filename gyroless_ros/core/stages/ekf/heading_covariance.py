"""The joint covariance of the present yaw and of the headings stored along the way.

A stored heading has the error that yaw had when it was stored. A small Kalman filter tracks the
correlations of these errors. So a loop closure corrects only the drift since its heading was
stored, and also corrects the other headings.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.ekf.belief import MAP_YAW, Belief


class HeadingCovariance:
    """The covariance has one index for each heading's slot, and index -1 for the present yaw."""

    def __init__(self, slots: int) -> None:
        self.corrections = np.zeros(slots)
        """The correction to add to each stored heading."""
        self._covariance = np.zeros((slots + 1, slots + 1))
        self._yaw_variance = 0.0

    def catch_up(self, belief: Belief) -> None:
        """Add the yaw variance that the main filter has gained since the last call."""
        variance = belief.covariance[MAP_YAW, MAP_YAW]
        self.add_drift(max(variance - self._yaw_variance, 0.0))
        self._yaw_variance = variance

    def add_drift(self, variance: float) -> None:
        self._covariance[-1, -1] += variance

    def enter(self, belief: Belief, slot: int, variance: float = 0.0) -> None:
        """Put a heading in `slot`, measured just now with this variance."""
        self.catch_up(belief)
        self.corrections[slot] = 0
        self._covariance[slot] = self._covariance[-1]
        self._covariance[:, slot] = self._covariance[:, -1]
        self._covariance[slot, slot] += variance

    def doubt(self, slots: Array, variance: float) -> None:
        """Add an independent error of this variance to each of these headings."""
        self._covariance[slots, slots] += variance

    def variance(self, slot: int) -> float:
        return float(self._covariance[slot, slot])

    def drift_since(self, slot: int) -> float:
        """Return the variance of the present yaw relative to a slot's heading."""
        return self.drift_between(slot, -1)

    def drift_between(self, slot: int, other: int) -> float:
        cross_covariance = self._covariance[slot, other]
        return max(self.variance(slot) + self.variance(other) - 2 * float(cross_covariance), 0)

    def correct(self, belief: Belief, slot: int, yaw: float, variance: float) -> None:
        """Apply a Kalman update. By this slot's heading, the present yaw is too small by `yaw`."""
        cross_covariance = self._covariance[-1] - self._covariance[slot]
        gain = cross_covariance / (self.drift_since(slot) + variance)
        self._covariance -= np.outer(gain, cross_covariance)
        self.corrections += gain[:-1] * yaw
        self._yaw_variance = float(self._covariance[-1, -1])
        belief.turn(float(gain[-1] * yaw), self._yaw_variance)
