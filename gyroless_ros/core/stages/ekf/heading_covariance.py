"""The joint covariance of the present yaw and of the headings stored along the way.

Each heading is as wrong as yaw was when it was entered. A small Kalman filter over all of those
errors knows that, so seeing one again corrects only the drift since, and the others with it.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.ekf.belief import MAP_YAW, Belief


class HeadingCovariance:
    """Index -1 of its covariance is the present yaw; the others are the headings' slots."""

    def __init__(self, slots: int) -> None:
        self.corrections = np.zeros(slots)
        """What to add to each heading as it was entered."""
        self._covariance = np.zeros((slots + 1, slots + 1))
        self._yaw_variance = 0.0

    def catch_up(self, belief: Belief) -> None:
        """Take over the drift that the main filter has gathered since the last call."""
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
        """Each of these headings may be this far off by itself."""
        self._covariance[slots, slots] += variance

    def variance(self, slot: int) -> float:
        return float(self._covariance[slot, slot])

    def drift_since(self, slot: int) -> float:
        """The variance of the present yaw against a slot's heading."""
        return self.drift_between(slot, -1)

    def drift_between(self, slot: int, other: int) -> float:
        cross_covariance = self._covariance[slot, other]
        return max(self.variance(slot) + self.variance(other) - 2 * float(cross_covariance), 0)

    def correct(self, belief: Belief, slot: int, yaw: float, variance: float) -> None:
        """A slot's heading says that yaw is short by `yaw`."""
        cross_covariance = self._covariance[-1] - self._covariance[slot]
        gain = cross_covariance / (self.drift_since(slot) + variance)
        self._covariance -= np.outer(gain, cross_covariance)
        self.corrections += gain[:-1] * yaw
        self._yaw_variance = float(self._covariance[-1, -1])
        belief.turn(float(gain[-1] * yaw), self._yaw_variance)
