"""The readings of the camera, the accelerometer and the wheels."""

from typing import NamedTuple

from gyroless_ros.core.geometry.rotations import (
    Array,
)

Vector = tuple[float, float, float]


class Frame(NamedTuple):
    """One camera image. The stamp is the middle of the exposure of the middle row."""

    stamp_ns: int
    image: Array


class ImuSample(NamedTuple):
    """One reading in the accelerometer's frame: m/s², +g upward at rest."""

    stamp_ns: int
    acceleration: Vector
    angular_velocity: Vector | None = None
    """In rad/s. Only the methods that use a gyro read it."""


WHEEL_HOLD_S = 0.25
"""A wheel sample stays valid for this many seconds if no newer sample comes."""


class WheelSample(NamedTuple):
    """The twist of a wheeled base, as its odometry gives it: m/s and rad/s, x forward and z up."""

    stamp_ns: int
    forward_speed: float
    yaw_rate: float
    left_speed: float = 0.0
    """Zero unless the base is holonomic."""
