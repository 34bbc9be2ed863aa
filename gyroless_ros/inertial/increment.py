"""A few samples summed into one, so that a fast IMU costs no more EKF steps than a slow one."""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, exp, log


class Increment:
    """Vectors are summed in the frame of the increment's start, so a turn does not smear them."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self.turn: Array = np.eye(3)
        self._impulse: Array = np.zeros(3)
        self._field: Array | None = None

    def add(self, elapsed: float, rate: Array, specific_force: Array, field: Array | None) -> None:
        self.seconds += elapsed
        self.turn = self.turn @ exp(rate * elapsed)
        self._impulse = self._impulse + self.turn @ specific_force * elapsed
        if field is not None:
            self._field = self.turn @ field

    def summary(self) -> tuple[Array, Array, Array | None]:
        """The steady rate that gives this turn, the mean specific force, and the latest field."""
        field = None if self._field is None else self._field @ self.turn
        return log(self.turn) / self.seconds, self._impulse @ self.turn / self.seconds, field
