"""Motor readings as numbers proportional to rotor speed, with the corrupt ones refused."""

from collections import deque
from statistics import median_low

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.problems import Problems

KINDS = ("speed", "pwm", "pulse")
"""Speeds in any unit; duty cycles up to 65535; an ESC's pulses of 1000 to 2000 µs."""

_IDLE_PULSE, _LONGEST_PULSE = 1000, 2200
_RANGES = {"speed": (-1e5, 1e5), "pwm": (0, 65535), "pulse": (0, _LONGEST_PULSE)}
_MAX_OVER_HOVER = 4.0  # sixteen times the vehicle's weight
_MAX_LEAP = 5.0


def kind_of(readings: Array) -> str:
    """Tells from the range of a whole log's readings (N, motors) what they are."""
    running = np.abs(readings[np.isfinite(readings) & (readings != 0)])
    if len(running) == 0:
        return "speed"
    lowest, usual, high = np.quantile(running, [0.01, 0.5, 0.9])
    if 0.9 * _IDLE_PULSE <= lowest <= 1.1 * _IDLE_PULSE and high <= _LONGEST_PULSE:
        return "pulse"
    return "pwm" if usual > 30_000 or high <= 1 else "speed"


class MotorGuard:
    def __init__(self, kind: str, problems: Problems) -> None:
        if kind not in KINDS:
            raise GyrolessError(f"motor readings cannot be '{kind}'; use {', '.join(KINDS)}")
        self._kind, self._problems = kind, problems
        self._recent: deque[float] = deque(maxlen=5)

    def speeds(self, readings: ArrayLike, hover: float | None) -> Array | None:
        """None for a corrupt row. `hover` is the speed that holds the vehicle up, in flight."""
        values, (low, high) = np.asarray(readings, float), _RANGES[self._kind]
        if len(values) and all(low <= value <= high for value in values.tolist()):
            if self._kind == "speed":
                speeds = np.abs(values)  # a sign only tells which way a rotor spins
            elif self._kind == "pwm":
                speeds = np.sqrt(values)  # on brushed motors, thrust is near proportional to duty
            else:
                speeds = np.maximum(values - _IDLE_PULSE, 0)
            fastest = max(speeds.tolist())
            self._recent.append(fastest)
            # Before the hover speed is known, a leap counts once the next rows repeat it.
            limit = _MAX_OVER_HOVER * hover if hover else _MAX_LEAP * median_low(self._recent)
            if fastest <= limit or limit == 0:
                return speeds
        self._problems.report(
            "motor rows corrupt",
            f"ignoring motor readings that are NaN or out of range for '{self._kind}'; if there "
            "are many, check what kind of readings they are",
        )
        return None
