"""The circle of yaw and the sphere of tilt, with `world_from_body = yaw · tilt`.

The tilt is the thrust's direction in the yawed world, so nothing about it depends on the yaw.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, exp

_HALF_TURN = np.array([-1.0, -1.0, 1.0])


def wrap(angle: float) -> float:
    return math.remainder(angle, math.tau)


def sphere_exp(frame: Array, steps: Array) -> Array:
    """Where `steps` (N, 2) lead along great circles. `frame` is two tangents and their point."""
    angles = np.hypot(steps[:, :1], steps[:, 1:]) + 1e-300
    return np.concatenate([steps * (np.sin(angles) / angles), np.cos(angles)], axis=1) @ frame.T


def sphere_log(frame: Array, points: Array) -> Array:
    """The inverse of `sphere_exp`."""
    local = points @ frame
    sines = np.hypot(local[:, :1], local[:, 1:2]) + 1e-300
    return local[:, :2] * (np.arctan2(sines, local[:, 2:]) / sines)


def tilt_rotation(tilt: Array) -> Array:
    """The shortest rotation from z to `tilt`. It carries tangents along the arc in parallel."""
    x, y, z = tilt.tolist()
    sine = math.hypot(x, y)
    angle = math.atan2(sine, z)
    return exp(np.array([-y * angle / sine, x * angle / sine, 0] if sine else [angle, 0, 0]))


def up_in_body(tilts: Array) -> Array:
    """Also its own inverse: the tilt, given the upward direction in the body."""
    return tilts * _HALF_TURN


def turned(tilts: Array, turn: Array) -> Array:
    """The tilts after the body turns by the vector `turn`: equation 8 of the paper, integrated."""
    return tilts @ exp(up_in_body(turn))


def yaw_change(tilt: Array, turn: Array) -> float:
    """What that turn adds to the yaw: equation 10, integrated exactly, so it holds in a flip."""
    (x, y, z), (p, q, r) = tilt.tolist(), turn.tolist()
    angle = math.hypot(p, q, r) + 1e-300
    k = math.sin(angle / 2) / angle
    z = 1 + z if z > 0 else (x * x + y * y) / (1 - z)  # the same, but precise upside down
    return 2 * math.atan2(
        k * (z * r - x * p - y * q), z * math.cos(angle / 2) + k * (y * p - x * q)
    )
