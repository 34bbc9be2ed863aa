"""Take-off and landing. On the ground the floor carries the vehicle, and the model is wrong."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, Array

_MEMORY = 1.0  # s over which climb and sway are summed
_CLIMB = 0.12  # m/s
_SWAY = math.radians(4)
_SMOOTHING = 0.1  # s
_REST_SMOOTHING = 1.0  # s
_MAX_UNEXPLAINED = 0.3 * GRAVITY
_LAND_AFTER = 0.15  # s


class FlightDetector:
    """Flight starts when the rotors turn and the vehicle climbs or sways, and ends when the
    rotors no longer explain what the accelerometer reads."""

    def __init__(self) -> None:
        self.flying = False
        self.climb = 0.0
        """m/s gained lately, while not yet flying."""
        self.seen_parked = False
        self._sway: Array = np.zeros(2)
        self._weight = GRAVITY
        self._specific_force = self._square = 0.0
        self._unexplained_for = self._age = 0.0

    @property
    def hover_speed(self) -> float:
        """At take-off, the rotor speed that would just carry the vehicle."""
        return math.sqrt(self._square * GRAVITY / max(self._specific_force, 1.0))

    def watch_ground(
        self, elapsed: float, rate: Array, specific_force: Array, square: float
    ) -> None:
        """`square` is the mean squared rotor speed."""
        self._age += elapsed
        share = min(1.0, elapsed / min(_SMOOTHING, self._age))
        self._specific_force += share * (specific_force[2] - self._specific_force)
        self._square += share * (square - self._square)
        magnitude = min(math.hypot(*specific_force), 2 * GRAVITY)
        if square == 0:
            self.climb, self._sway, self.seen_parked = 0.0, np.zeros(2), True
        # The sensor's own reading of gravity, or its bias would pass for a climb.
        if abs(magnitude - self._weight) < 1 and (square == 0 or self._age < _REST_SMOOTHING):
            self._weight += (magnitude - self._weight) * min(
                1, elapsed / min(_REST_SMOOTHING, self._age)
            )
        kept = math.exp(-elapsed / _MEMORY)
        self.climb = kept * self.climb + (magnitude - self._weight) * elapsed
        self._sway = kept * self._sway + rate[:2] * elapsed
        moving = self.climb > _CLIMB or math.hypot(*self._sway) > _SWAY
        self.flying = (
            square > 0 and moving and self._specific_force > 0 and self._age > 3 * _SMOOTHING
        )
        self._unexplained_for = 0.0

    def watch_flight(self, elapsed: float, unexplained: float) -> None:
        """`unexplained` is the specific force along the thrust that the model leaves out."""
        change = elapsed if abs(unexplained) > _MAX_UNEXPLAINED else -elapsed
        self._unexplained_for = max(0.0, self._unexplained_for + change)
        if self._unexplained_for > _LAND_AFTER:
            self.flying, self.climb, self._sway, self._age = False, 0.0, np.zeros(2), 0.0
