"""Lets the corrections of the attitude reach the output gradually, so that it never jumps."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, exp, length, log

_TIME_CONSTANT_S = 0.25
# rad/s. A small correction comes too slowly to be seen, and a large one as fast as a hand turns.
_SLOW_RATE, _FAST_RATE = math.radians(2), math.radians(90)
_SMALL = math.radians(1.5)
_START_S = 2.0  # for which corrections apply at once, because the first tilt may be far off


class Easing:
    def __init__(self, has_started: bool = False) -> None:
        self.pending: Array = np.zeros(3)
        """The turn, about the world's axes, that the output has yet to take."""
        self._age_s = _START_S if has_started else 0.0

    def defer(self, correction: Array) -> None:
        self.pending = log(correction @ exp(self.pending))

    def take_back(self, correction: Array) -> None:
        """Forget as much of the pending tilt as a direct correction has just undone."""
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
