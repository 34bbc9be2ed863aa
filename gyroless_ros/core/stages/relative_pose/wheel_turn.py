"""The rate of turn that the wheels give, for the frames in which vision gives none."""

import numpy as np

from gyroless_ros.core.factors.wheels import LARGEST_TURN
from gyroless_ros.core.geometry.rotations import Array, length
from gyroless_ros.core.values import WHEEL_HOLD_S, LocalMap, Motion, WheelEstimate


class WheelTurn:
    def __init__(self) -> None:
        self._estimate: WheelEstimate | None = None
        self._samples: Array = np.zeros((0, 4))
        self._ages: Array = np.array([np.inf])
        """The age of the sample that came before `_samples`, followed by the ages of `_samples`."""

    def add_frame(self, elapsed: float, motion: Motion | None, local_map: LocalMap | None) -> None:
        self._ages = self._ages + elapsed
        if motion and len(motion.wheels):
            self._samples = motion.wheels
            self._ages = np.concatenate([self._ages[-1:], motion.wheels[:, 0]])
        if local_map and local_map.inertial:
            self._estimate = local_map.inertial.wheels
        if self._estimate is None and motion and motion.mounting.base:
            self._estimate = WheelEstimate(motion.mounting.base, np.zeros(4), np.full(4, np.inf))

    def rate(self, elapsed: float) -> Array | None:
        """Return the angular velocity in the camera's frame.

        The result is None unless the wheels are publishing and their base's pose is known.
        """
        if self._estimate is None or self._ages[-1] > WHEEL_HOLD_S:
            return None
        if -np.diff(np.minimum(self._ages, elapsed)).min() > 2 * WHEEL_HOLD_S:
            return None  # both the frames and the wheels had a gap
        rate = self._estimate.rate_of_turn(self._samples)
        return rate if length(rate) * elapsed < LARGEST_TURN else None
