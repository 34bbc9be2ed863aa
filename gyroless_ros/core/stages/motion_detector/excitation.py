"""When the accelerometer last showed, by itself, that the device moved."""

import math
from collections import deque

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms

_SMOOTHING_S = 0.15  # twice over, so that vibration does not pass
_CHANGE = 0.5  # m/s²: 3° of tilt, or an acceleration that moves a view of any room
_MEMORY_S = 10.0  # after which a device that has come to rest is taken to be so


class Excitation:
    def __init__(self) -> None:
        self._smoothed: Array = np.zeros((2, 3))
        self._history: deque[Array] = deque()
        self._count = 0
        self.is_steady = False
        """Whether the last half second was as quiet as rest is."""

    def step(self, time: float, specific_force: Array) -> float:
        """The latest time since which the device has surely moved; minus infinity at rest."""
        elapsed = time - self._history[-1][0] if self._history else math.inf
        self._count += 1
        gain = max(-math.expm1(-elapsed / _SMOOTHING_S), 1 / self._count)
        once, twice = self._smoothed
        once += gain * (specific_force - once)
        twice += gain * (once - twice)
        self._history.append(np.concatenate([[time], twice, specific_force]))
        while self._history[0][0] < time - _MEMORY_S:
            self._history.popleft()
        history = np.array(self._history)
        latest = history[history[:, 0] > time - 0.5, 4:]
        self.is_steady = bool(np.ptp(latest, axis=0).max() < _CHANGE / 5)
        differing = history[norms(history[:, 1:4] - twice) > _CHANGE, 0]
        # The smoothed force still shows what happened a little before.
        return float(differing[-1]) - 5 * _SMOOTHING_S if len(differing) else -math.inf
