"""How the camera moves. Each path gives its pose at any array of times."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from gyroless_ros.core.arguments import as_array
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, from_quaternion, norms, to_quaternion
from gyroless_ros.core.values import Mounting
from gyroless_ros.simulation.buildings import FLAT_ROOM
from gyroless_ros.simulation.renderer import CameraPath

EYE_HEIGHT = 1.4
_WALKING_SPEED = 1.0
_BODY_FROM_OPTICAL = np.array([[0.0, 0, 1], [-1, 0, 0], [0, -1, 0]])


def looking(yaw: ArrayLike, pitch: ArrayLike = 0.0, roll: ArrayLike = 0.0) -> Array:
    """`world_from_camera` (N, 3, 3) from radians. At zero the camera is level and faces +x."""
    given = as_array("yaw", yaw), as_array("pitch", pitch), as_array("roll", roll)
    try:
        angles = np.column_stack(np.broadcast_arrays(*given))
    except ValueError:
        raise GyrolessError("yaw, pitch and roll differ in length; give as many of each") from None
    return np.asarray(Rotation.from_euler("ZYX", angles).as_matrix() @ _BODY_FROM_OPTICAL)


def sway(times: Array, amplitudes: ArrayLike, hertz: ArrayLike) -> Array:
    """(N, 3): on each axis, two sines whose periods never line up."""
    phase = 2 * np.pi * times[:, None] * np.asarray(hertz)
    return np.asarray(amplitudes) * (0.7 * np.sin(phase) + 0.3 * np.sin(1.618 * phase + (1, 2, 3)))


def _ease(share: Array) -> Array:
    """From 0 to 1, with no jump in speed or acceleration at either end."""
    share = np.clip(share, 0, 1)
    return share**3 * (10 - 15 * share + 6 * share**2)


def _on_the_spot(yaw: Array) -> tuple[Array, Array]:
    return looking(yaw, 0.1), np.tile([0, 0, EYE_HEIGHT], (len(yaw), 1))


def pan(times: Array) -> tuple[Array, Array]:
    """Half a degree a second."""
    return _on_the_spot(np.radians(0.5) * times)


def spin(times: Array) -> tuple[Array, Array]:
    """One full turn, between the first second and the nineteenth."""
    return _on_the_spot(2 * np.pi * _ease((times - 1) / 18))


def stroll(times: Array) -> tuple[Array, Array]:
    """At rest for a second, then drifting about a room while looking round it."""
    awake = _ease((times - 1) / 3)[:, None]
    angles = awake * sway(times, (1.1, 0.22, 0.15), (0.06, 0.15, 0.19)) + (0.4, 0.1, 0)
    positions = awake * sway(times, (0.9, 0.8, 0.25), (0.09, 0.12, 0.16)) + (0, 0, EYE_HEIGHT)
    return looking(*angles.T), positions


def wave(times: Array) -> tuple[Array, Array]:
    """At rest for a second, then waved by hand about and along every axis."""
    awake = _ease((times - 1) / 2)[:, None]
    angles = awake * sway(times, (0.6, 0.55, 0.8), (0.21, 0.27, 0.17))
    positions = awake * sway(times, (0.2, 0.25, 0.15), (0.37, 0.31, 0.43)) + (0, 0, EYE_HEIGHT)
    return looking(*angles.T), positions


def _on_foot(keys: Array, unsteadiness: float = 1.0) -> CameraPath:
    """A hand-held camera through rows of (seconds, x, y, yaw), corners rounded off.

    `unsteadiness` multiplies the sway of the hand and the bounce of each step.
    """
    knots = np.arange(-2, keys[-1, 0] + 2, 0.05)
    x, y, yaw = (
        gaussian_filter1d(np.interp(knots, keys[:, 0], column), seconds / 0.05, mode="nearest")
        for column, seconds in zip(keys[:, 1:].T, (0.35, 0.35, 0.18), strict=True)
    )
    speed = np.hypot(np.gradient(x, knots), np.gradient(y, knots))
    spline = CubicSpline(knots, np.column_stack([x, y, yaw, speed]))

    def path(times: Array) -> tuple[Array, Array]:
        x, y, yaw, speed = spline(times).T
        steps = speed[:, None] * np.sin(2 * np.pi * times[:, None] * (1.8, 0.9, 1.8) + (1, 0, 0))
        angles = sway(times, (0.04, 0.13, 0.05), (0.41, 0.13, 0.29)) + steps * (
            0.004,
            0.012,
            0.008,
        )
        angles += sway(times, (0.0015,) * 3, (3.1, 3.7, 2.9))  # the hand's tremor
        angles, steps = unsteadiness * angles, unsteadiness * steps
        # The camera is held ahead of the body, so it swings round in a turn.
        positions = np.column_stack(
            [x + 0.2 * np.cos(yaw), y + 0.2 * np.sin(yaw), 0 * x + EYE_HEIGHT]
        )
        positions += steps * (0.004, 0.012, 0.014)
        return looking(yaw + angles[:, 0], 0.14 + angles[:, 1], angles[:, 2]), positions

    return path


def walk(duration: float, seed: int) -> CameraPath:
    """Round the flat, about ten seconds a room: in, up to a wall, turn quickly, and out."""
    rng = np.random.default_rng(seed)
    middle, time = FLAT_ROOM / 2, 0.0
    keys: list[tuple[float, ...]] = []
    while time < duration + 2:
        quarter = len(keys) // 9 * np.pi / 2
        turn = np.array([[np.cos(quarter), -np.sin(quarter)], [np.sin(quarter), np.cos(quarter)]])
        near, glance = FLAT_ROOM - rng.uniform(0.85, 1.1), rng.uniform(-70, -30)
        # In the room at +x, +y: enter northward, leave westward.
        for seconds, x, y, degrees in (
            (0.0, middle, 0.2, 90),
            (1.6, middle, middle - 0.2, 80),
            (0.8, middle + 0.2, middle, glance),
            (1.3, near, middle + 0.2, glance + 20),
            (0.7, near, middle + 0.4, 70),
            (1.2, near - 0.2, near, 85),
            (0.8, middle + 0.2, near - 0.1, 215),
            (1.2, middle - 0.3, middle, 190),
            (1.2, 0.6, middle, 180),
        ):
            time += seconds * rng.uniform(0.95, 1.2)
            keys.append((time, *turn @ (x, y), quarter + np.radians(degrees)))
        time += 0.9
    return _on_foot(np.array(keys))


def look_around(duration: float, seed: int) -> CameraPath:
    """In one room of the flat: go near a wall, stand, and pan across it at 35 to 70°/s."""
    rng = np.random.default_rng(seed)
    middle = np.full(2, FLAT_ROOM / 2)
    time, place, yaw = 0.0, middle, rng.uniform(-np.pi, np.pi)
    keys = [(time, *place, yaw)]
    while time < duration + 2:
        for _ in range(rng.integers(1, 4)):
            turn = rng.choice([-1, 1]) * np.radians(rng.uniform(60, 170))
            time, yaw = time + abs(turn) / np.radians(rng.uniform(35, 70)), yaw + turn
            keys.append((time, *place, yaw))
            time += rng.uniform(0.1, 0.8)
            keys.append((time, *place, yaw))
        goal = middle + rng.choice([-1, 1], 2) * rng.uniform(0.3, 0.9, 2)
        time += 0.5 + float(norms(goal - place)) / rng.uniform(0.4, 0.8)
        place, yaw = goal, yaw + rng.uniform(-0.7, 0.7)
        keys.append((time, *place, yaw))
    return _on_foot(np.array(keys))


def slow_walk(duration: float, seed: int) -> CameraPath:
    """In one room of the flat: a steady hand that turns at about 5°/s and hardly accelerates."""
    rng = np.random.default_rng(seed)
    times = np.arange(-3, duration + 3, 0.1)
    x, y, wavering = sway(times + rng.uniform(0, 1000), (0.6, 0.6, 0.3), (0.02, 0.027, 0.03)).T
    yaw = rng.uniform(-np.pi, np.pi) + rng.choice([-1, 1]) * np.radians(5) * times + wavering
    return _on_foot(np.column_stack([times, x + FLAT_ROOM / 2, y + FLAT_ROOM / 2, yaw]), 0.15)


def corridor_route(duration: float, seed: int, wing_angle: float) -> Array:
    return zigzag(duration * _WALKING_SPEED, (9, 20), seed, wing_angle)


def zigzag(total: float, legs: tuple[float, float], seed: int, wing_angle: float = 0.0) -> Array:
    """The (x, y) of each turn. Left and right alternate, so no place is seen twice.

    The legs that start in the middle third are turned by `wing_angle` radians.
    """
    rng = np.random.default_rng(seed)
    walked, route = 0.0, [np.zeros(2)]
    while walked < total + 3:
        heading = np.pi / 2 * (len(route) % 2 == 0) + wing_angle * (1 <= 3 * walked / total < 2)
        length = rng.uniform(*legs)
        route.append(route[-1] + length * np.array([np.cos(heading), np.sin(heading)]))
        walked += length
    return np.array(route)


def along(route: Array) -> CameraPath:
    """Walking a route, and turning at each corner."""
    legs = np.diff(route, axis=0)
    arrivals = np.r_[0, np.cumsum(norms(legs))] / _WALKING_SPEED
    times = np.arange(0, arrivals[-1], 0.1)
    turning = np.column_stack([arrivals[:-1] + 0.4, arrivals[1:] - 1.2]).ravel()
    yaw = np.interp(times, turning, np.repeat(np.arctan2(legs[:, 1], legs[:, 0]), 2))
    x, y = (np.interp(times, arrivals, column) for column in route.T)
    return _on_foot(np.column_stack([times, x, y, yaw + 0.2 * np.sin(0.5 * times)]))


def carried(
    times: Array, world_from_imu: Array, positions: Array, mounting: Mounting
) -> CameraPath:
    """The path of a camera mounted on an accelerometer whose poses are known."""
    quaternions = to_quaternion(world_from_imu @ mounting.camera_from_imu.T)
    flips = np.where((quaternions[1:] * quaternions[:-1]).sum(axis=1) < 0, -1, 1)
    quaternions[1:] *= np.cumprod(flips)[:, None]
    spline = CubicSpline(times, np.hstack([quaternions, positions]))

    def path(at: Array) -> tuple[Array, Array]:
        values = spline(np.clip(at, times[0], times[-1]))
        world_from_camera = from_quaternion(values[:, :4])
        return world_from_camera, values[:, 4:] - world_from_camera @ mounting.imu_in_camera

    return path
