"""The scene `home`: two rooms, and the laps that a small differential-drive robot drives in them.

A kitchen island stands in the middle. South of it the robot crosses a ramp, and north of it a
doorway with a threshold. It crosses both along x, so they pitch it and never roll it.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d, grey_dilation

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.simulation.buildings import block, furniture, shell
from gyroless_ros.simulation.paths import looking
from gyroless_ros.simulation.renderer import CameraPath
from gyroless_ros.simulation.textures import painter
from gyroless_ros.simulation.wheels import Chassis
from gyroless_ros.simulation.world import Face, World

CHASSIS = Chassis(camera=(0.1, 0.12), track=0.23)
_WHEEL_RADIUS = 0.035  # of the caster too
_CASTER = 0.16  # metres behind the axle

_RISE = 0.8 * math.tan(math.radians(5))
_RAMP = np.array([(-1.1, 0), (-0.3, _RISE), (0.3, _RISE), (1.1, 0)])
_THRESHOLD = np.array([(-0.06, 0), (-0.045, 0.015), (0.045, 0.015), (0.06, 0)])
"""Both are (x, z) profiles."""

_EAST, _SOUTH, _NORTH, _CEILING = 3.7, -1.8, 2.7, 2.5
_ISLAND = np.array([1.2, 0.4])
_DOORWAY = 0.6, 1.7  # in y
_LANES = np.array([2.1, 1.15])  # a lap's corners lie near (±x, ±y)
_SPREAD = 0.12  # by which each lap moves each lane

_TICK_S = 0.02
_SMOOTHING = np.hanning(round(1 / _TICK_S) + 1)  # a change of speed takes a second
_LEAD_S = 1.0  # the path begins this long before the first frame


def world(style: str, seed: int) -> World:
    rng = np.random.default_rng(seed)
    faces = shell(np.array([-_EAST, _SOUTH, 0]), np.array([_EAST, _NORTH, _CEILING]), "boards")
    faces += block((*-_ISLAND, 0), (*_ISLAND, 0.9), "furniture")
    for south, north, bottom in (
        (_ISLAND[1], _DOORWAY[0], 0),
        (*_DOORWAY, 2.05),
        (_DOORWAY[1], _NORTH, 0),
    ):
        faces += block((-0.06, south, bottom), (0.06, north, _CEILING), "wall")
    faces += _raised(_RAMP, _SOUTH, -_ISLAND[1]) + _raised(_THRESHOLD, *_DOORWAY)
    x, y = _LANES + _SPREAD + 0.35  # the robot's body stays within these
    table_side = rng.choice([-1, 1])
    for side in (-1, 1):
        strips = [(side * np.array([x, _EAST]), (_SOUTH, _NORTH), 4)]
        if side == table_side:
            faces += _table(side * rng.uniform(0.8, 1.1), y + 0.55)
        else:
            strips.append((side * np.array([0.06, 1.6]), (y, _NORTH), 2))
        for xs, ys, count in strips:
            low, high = np.column_stack([np.sort(xs), ys])
            faces += furniture(rng, low, high, np.zeros((1, 3)), count, 0.75)
    return World(faces, painter(faces, style, seed), nearest=1.0)


def _raised(profile: Array, south: float, north: float) -> list[Face]:
    """The top of something that lies across a lane. Walls on both sides hide its flanks."""
    return [
        Face(
            np.array([x, north, z]),
            np.array([next_x - x, 0, next_z - z]),
            np.array([0, south - north, 0]),
            "ramp",
        )
        for (x, z), (next_x, next_z) in pairwise(profile)
    ]


def _table(x: float, y: float) -> list[Face]:
    faces = block((x - 0.55, y - 0.4, 0.7), (x + 0.55, y + 0.4, 0.74), "furniture")
    for leg in np.add([(-0.5, -0.35), (-0.5, 0.3), (0.45, -0.35), (0.45, 0.3)], (x, y)):
        faces += block((*leg, 0), (*leg + 0.05, 0.7), "furniture")
    return faces


def laps(duration: float, seed: int) -> CameraPath:
    """At rest for a second, then round the island. A longer duration only adds laps."""
    rng = np.random.default_rng([seed, 6])
    mirror = rng.choice([-1, 1])  # clockwise or anticlockwise
    start = -_LANES + rng.uniform(-_SPREAD, _SPREAD, 2)
    drive = _Drive(start)
    drive.wait(_LEAD_S + 1)
    while drive.seconds < _LEAD_S + duration + 1:
        _add_lap(drive, rng)

    times = np.arange(len(drive.twists)) * _TICK_S - _LEAD_S
    speed, yaw_rate = drive.twists.T
    heading = CubicSpline(times, yaw_rate).antiderivative()
    velocity = speed * np.array([np.cos(heading(times)), np.sin(heading(times))])
    travel = CubicSpline(times, velocity.T).antiderivative()

    def path(at: Array) -> tuple[Array, Array]:
        x, y = (start + travel(at)).T
        return _riding(mirror * x, y, np.pi / 2 + mirror * (heading(at) - np.pi / 2))

    return path


class _Drive:
    """The speed and yaw rate at every tick so far, and the pose that they lead to."""

    def __init__(self, place: Array) -> None:
        self.place, self.yaw = place, 0.0
        self.twists: Array = np.zeros((0, 2))

    @property
    def seconds(self) -> float:
        return len(self.twists) * _TICK_S

    def wait(self, seconds: float) -> None:
        self.twists = np.vstack([self.twists, np.zeros((round(seconds / _TICK_S), 2))])

    def go(self, speed: float, *arcs: tuple[float, float]) -> None:
        """From rest to rest along arcs of (metres, radians). Negative metres reverse."""
        self._add([(metres, radians, abs(metres) / speed) for metres, radians in arcs])

    def turn(self, rate: float, radians: float) -> None:
        self._add([(0, radians, abs(radians) / rate)])

    def _add(self, pieces: list[tuple[float, float, float]]) -> None:
        amounts, ticks = np.array(pieces)[:, :2], np.ceil(np.array(pieces)[:, 2] / _TICK_S)
        steps = np.repeat(amounts / ticks[:, None], ticks.astype(int), axis=0)
        metres, radians = (np.convolve(each, _SMOOTHING / _SMOOTHING.sum()) for each in steps.T)
        yaw = self.yaw + np.cumsum(radians) - radians / 2
        self.place = self.place + np.array([np.cos(yaw), np.sin(yaw)]) @ metres
        self.yaw += radians.sum()
        self.twists = np.vstack([self.twists, np.column_stack([metres, radians]) / _TICK_S])


def _add_lap(drive: _Drive, rng: np.random.Generator) -> None:
    """Anticlockwise from the south-west corner, where the robot faces east."""
    shifts = rng.uniform(-_SPREAD, _SPREAD, (2, 2))
    (east, north), (west, south) = _LANES + shifts[0], -_LANES + shifts[1]
    speed, rate = rng.uniform((0.35, 0.7), (0.45, 1.1))
    radius, overshoot, weave = rng.uniform((0.4, 0.4, 0.1), (0.6, 0.6, 0.25))
    x, y = drive.place
    drive.go(
        speed,
        (east - radius - x, 0),
        (radius * np.pi / 2, np.pi / 2),
        (north + overshoot - radius - y, 0),
    )
    drive.wait(rng.uniform(0.2, 1))
    drive.go(0.2, (north - drive.place[1], 0))
    drive.turn(rate, np.pi / 2)
    drive.go(0.75 * speed, (drive.place[0] - west, 0))
    drive.wait(rng.uniform(2, 4))
    # Half of the time it turns the long way round.
    drive.turn(rate, np.pi / 2 - 2 * np.pi * rng.integers(2))
    quarter = (drive.place[1] - south) / 4
    drive.go(speed, (quarter, weave), (2 * quarter, -2 * weave), (quarter, weave))
    drive.turn(rate, np.pi / 2)


def _riding(x: Array, y: Array, yaw: Array) -> tuple[Array, Array]:
    """The camera's poses, given the middle of the axle as seen from above."""
    ramp, threshold = _axle_lifts()

    def lift(at: Array) -> Array:
        return np.where(y < 0, ramp(at), threshold(at))

    pitch = np.zeros(len(x))
    for _ in range(2):  # pitching brings the caster a little nearer
        caster = x - _CASTER * np.cos(pitch) * np.cos(yaw)
        pitch = np.arcsin((lift(caster) - lift(x)) / _CASTER)
    rotations, (ahead, height) = looking(yaw, pitch), CHASSIS.camera
    axle = np.column_stack([x, y, _WHEEL_RADIUS + lift(x)])
    return rotations, axle + rotations @ np.array([0, _WHEEL_RADIUS - height, ahead])


@cache
def _axle_lifts() -> list[Callable[[Array], Array]]:
    """How far the ramp and the threshold raise a wheel's centre, by its x."""
    step = 0.0025
    xs = np.arange(-_EAST, _EAST, step)
    reach = round(_WHEEL_RADIUS / step)
    rim = _WHEEL_RADIUS * (np.sqrt(1 - np.linspace(-1, 1, 2 * reach + 1) ** 2) - 1)
    rigid = (grey_dilation(np.interp(xs, *each.T), structure=rim) for each in (_RAMP, _THRESHOLD))
    # The tyre gives a little, so that an edge is no jolt.
    return [CubicSpline(xs, gaussian_filter1d(each, 0.012 / step, truncate=6)) for each in rigid]
