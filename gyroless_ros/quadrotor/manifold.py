"""The circle of yaw and the sphere of tilt, with `world_from_body = yaw · tilt`.

The tilt is the thrust's direction in the yawed world, so nothing about it depends on the yaw.
"""

import math

import numpy as np

from gyroless_ros.geometry.rotations import Array, exp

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


def turned(tilts: Array, turn: Array) -> tuple[Array, Array]:
    """The changes of yaw, and the new tilts, after the body turns by the vector `turn`.

    This is the exact integral of the paper's equations 8 and 10, so it holds through a flip.
    """
    half = math.hypot(*turn) / 2 + 1e-300
    x, y, z = (turn * (math.sin(half) / (2 * half))).tolist()
    w = math.cos(half)
    sines, cosines = (tilts @ np.array([[-x, -y], [-y, x], [z, w]]) + (z, w)).T
    return 2 * np.arctan2(sines, cosines), tilts @ exp(up_in_body(turn))
