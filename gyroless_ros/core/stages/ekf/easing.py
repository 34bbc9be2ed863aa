"""Lets the corrections of the attitude reach the output gradually, so that it never jumps."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, exp, length, log

_TIME_CONSTANT_S = 0.25
# In rad/s. A small correction is applied too slowly to notice, and a large one at up to the speed
# of a turning hand.
_SLOW_RATE, _FAST_RATE = math.radians(2), math.radians(90)
_SMALL = math.radians(1.5)
# At the start, corrections apply at once for this long, because the first tilt may be far off.
_START_S = 2.0


class Easing:
    def __init__(self, has_started: bool = False) -> None:
        self.pending: Array = np.zeros(3)
        """The rotation vector, about the world's axes, that has not yet reached the output."""
        self._age_s = _START_S if has_started else 0.0

    def defer(self, correction: Array) -> None:
        self.pending = log(correction @ exp(self.pending))

    def take_back(self, correction: Array) -> None:
        """Remove from the pending tilt the part that a direct correction has just cancelled."""
        tilt, yaw = self.pending[:2], self.pending[2]
        if squared_size := tilt @ tilt:
            share = min(max(-(log(correction)[:2] @ tilt) / squared_size, 0.0), 1.0)
            self.pending = np.append((1 - share) * tilt, yaw)

    def release(self, elapsed: float, turn_rate: float) -> None:
        self._age_s += elapsed
        if size := length(self.pending):
            share = -math.expm1(-elapsed / _TIME_CONSTANT_S)
            small = min(size, _SMALL, max(_SLOW_RATE, turn_rate / 10) * elapsed)
            released = small + min(max(size - _SMALL, 0) * share, _FAST_RATE * elapsed)
            is_done = self._age_s < _START_S or size < 1e-7
            self.pending = self.pending * (0 if is_done else 1 - released / size)
