"""How a camera moves on wheels: along its own heading, mostly at a steady speed, and with stops."""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.simulation.paths import looking, sway, zigzag
from gyroless_ros.simulation.renderer import CameraPath
from gyroless_ros.simulation.wheels import Chassis

_STOP_S = 4.0
_TICK_S = 0.05
_JERK_S = 0.3  # over which an acceleration builds up


@dataclass(frozen=True)
class Vehicle:
    """Metres, seconds and radians."""

    cruise_speed: float
    corner_speed: float
    acceleration: float
    corner_radius: float
    legs: tuple[float, float]
    """The shortest and the longest straight."""
    chassis: Chassis
    bounce: float
    """Of the body at cruising speed."""
    lean: float
    """Of the body on its springs, per m/s²."""

    def route(self, duration: float, seed: int) -> Array:
        return zigzag((duration + 3) * self.cruise_speed, self.legs, seed)


GROUND_ROBOT = Vehicle(0.8, 0.4, 0.4, 0.7, (9, 20), Chassis((0.15, 0.4), 0.35, True), 0.0003, 0.002)
CAR = Vehicle(11.0, 5.0, 1.5, 7.0, (110, 240), Chassis((1.1, 1.65), 1.6, True), 0.005, 0.005)


def circle(times: Array) -> tuple[Array, Array]:
    """A ground robot at 1 m/s on a circle, from the first frame on. It leans by nothing, but its
    specific force does by 3°."""
    radius = 1.9
    yaw = times / radius
    places = radius * np.array([np.sin(yaw), -np.cos(yaw)])
    return _riding(GROUND_ROBOT, times, places, yaw, np.ones(len(times)), np.zeros((2, len(times))))


def drive(vehicle: Vehicle, route: Array) -> CameraPath:
    """Under way from the first frame. Slows for each corner, and stops before every other one."""
    corners = np.r_[0, np.cumsum(norms(np.diff(route, axis=0)))]
    step = vehicle.corner_radius / 20
    stations = np.arange(0, corners[-1], step)
    straight = [np.interp(stations, corners, column) for column in route.T]
    # The ends carry straight on, so that smoothing does not shorten them.
    padded = np.pad(straight, ((0, 0), (60, 60)), "reflect", reflect_type="odd")
    road = CubicSpline(stations, gaussian_filter1d(padded, 12, axis=1)[:, 60:-60], axis=1)

    knots, travelled = _timetable(vehicle, stations, corners[1:-1])
    dx, dy = road(travelled, 1)
    yaw = np.unwrap(np.arctan2(dy, dx))
    speed = np.hypot(dx, dy) * np.gradient(travelled, knots)
    forward, leftward = np.gradient(speed, knots), speed * np.gradient(yaw, knots)
    spline = CubicSpline(knots, [*road(travelled), yaw, speed, forward, leftward], axis=1)

    def path(times: Array) -> tuple[Array, Array]:
        rows = spline(times)
        return _riding(vehicle, times, rows[:2], rows[2], rows[3] / vehicle.cruise_speed, rows[4:])

    return path


def _timetable(vehicle: Vehicle, stations: Array, corners: Array) -> tuple[Array, Array]:
    """Times, and the distance travelled by each."""
    stops = stations[stations.searchsorted(corners[1::2] - 3 * vehicle.corner_radius)]
    middles, gain = (stations[1:] + stations[:-1])[:, None] / 2, 2 * vehicle.acceleration
    beyond = np.maximum(np.abs(middles - corners) - vehicle.corner_radius, 0)
    limits = np.hstack([vehicle.corner_speed**2 + gain * beyond, gain * np.abs(middles - stops)])
    speeds = np.sqrt(limits.min(axis=1, initial=vehicle.cruise_speed**2))
    arrivals = np.r_[0, np.cumsum(np.diff(stations) / speeds)]
    arrivals += _STOP_S * stops.searchsorted(stations)
    departures = arrivals[stations.searchsorted(stops)] + _STOP_S
    times, distances = np.sort(np.r_[arrivals, departures]), np.sort(np.r_[stations, stops])
    knots = np.arange(0, times[-1], _TICK_S)
    travelled = gaussian_filter1d(np.interp(knots, times, distances), _JERK_S / _TICK_S)
    lead = round(4 * _JERK_S / _TICK_S) + 4  # smoothing has bent the first knots
    return knots[lead:] - knots[lead + 4], travelled[lead:]


def _riding(
    vehicle: Vehicle, times: Array, places: Array, yaw: Array, pace: Array, accelerations: Array
) -> tuple[Array, Array]:
    """The camera's poses. `pace` is the speed over the cruising speed."""
    heave, pitch, roll = (pace[:, None] * sway(times, (1, 0.3, 0.3), (1.3, 1.7, 1.1))).T
    ahead, height = vehicle.chassis.camera
    pitch = vehicle.bounce * pitch - vehicle.lean * accelerations[0]
    roll = vehicle.bounce * roll + vehicle.lean * accelerations[1]
    x, y = places + ahead * np.array([np.cos(yaw), np.sin(yaw)])
    return looking(yaw, pitch, roll), np.column_stack([x, y, height + vehicle.bounce * heave])
