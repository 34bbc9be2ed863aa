"""The rate of turn that the wheels give, for the frames in which vision gives none."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import WHEEL_HOLD_S, LocalMap, Motion, WheelEstimate


class WheelTurn:
    def __init__(self) -> None:
        self._estimate: WheelEstimate | None = None
        self._samples: Array = np.zeros((0, 4))
        self._age_s = math.inf

    def rate(
        self, elapsed: float, motion: Motion | None, local_map: LocalMap | None
    ) -> Array | None:
        """In the camera's frame. None unless the wheels are publishing and their base is known."""
        self._age_s += elapsed
        if motion and len(motion.wheels):
            self._samples, self._age_s = motion.wheels, 0.0
        if local_map and local_map.inertial:
            self._estimate = local_map.inertial.wheels
        if self._estimate is None and motion and motion.mounting.base:
            self._estimate = WheelEstimate(motion.mounting.base, np.zeros(4), np.full(4, np.inf))
        if self._estimate is None or self._age_s > WHEEL_HOLD_S:
            return None
        return self._estimate.rate_of_turn(self._samples)
