"""Finds when the device last moved, from the accelerometer alone."""

import math
from collections import deque
from collections.abc import Sequence

_SMOOTHING_S = 0.15  # the time constant of two low-pass filters in series, which remove vibration
_CHANGE = 0.5  # m/s²: 3° of tilt, or an acceleration that is visible in any room
# In m/s², across the force. This excludes a ride in a lift, during which the view does not move.
_SWAY = 0.1
_MEMORY_S = 10.0  # motion that is older than this is forgotten

Force = Sequence[float]


class Excitation:
    def __init__(self) -> None:
        self._once: Force = (0.0, 0.0, 0.0)
        self._twice: Force = self._once
        self._history: deque[tuple[float, Force, Force]] = deque()
        """The time, the smoothed force and the raw force of each frame, newest first."""
        self._count = 0

    @property
    def is_steady(self) -> bool:
        """Whether the force in the last half second was as constant as it is at rest."""
        latest = [force for time, _, force in self._history if time > self._history[0][0] - 0.5]
        ranges = [max(axis) - min(axis) for axis in zip(*latest, strict=True)]
        return max(ranges, default=math.inf) < _CHANGE / 5

    def step(self, time: float, specific_force: Force) -> float:
        """Return the latest time after which the device has certainly moved, or -inf at rest."""
        elapsed = time - self._history[0][0] if self._history else math.inf
        self._count += 1
        gain = max(-math.expm1(-elapsed / _SMOOTHING_S), 1 / self._count)
        self._once = _blended(self._once, specific_force, gain)
        self._twice = _blended(self._twice, self._once, gain)
        self._history.appendleft((time, self._twice, specific_force))
        while self._history[-1][0] < time - _MEMORY_S:
            self._history.pop()
        for then, smoothed, _ in self._history:
            if math.dist(smoothed, self._twice) > _CHANGE and _has_swayed(smoothed, self._twice):
                # The smoothed force lags, so the motion may have been a little earlier.
                return then - 5 * _SMOOTHING_S
        return -math.inf


def _has_swayed(before: Force, now: Force) -> bool:
    ratio = math.hypot(*now) / max(math.hypot(*before), 1e-9)
    return math.dist([ratio * axis for axis in before], now) > _SWAY


def _blended(old: Force, new: Force, gain: float) -> Force:
    return tuple([a + gain * (b - a) for a, b in zip(old, new, strict=True)])
