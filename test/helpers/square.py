"""A simulated differential-drive robot that obeys commands, and a pilot that drives a square."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from gyroless_ros.core.values import Calibration, Frame, ImuSample, WheelSample
from gyroless_ros.simulation import EUROC, SCENES, ImuErrors, WheelErrors, buildings, looking
from gyroless_ros.simulation.home import CHASSIS
from gyroless_ros.simulation.renderer import Renderer
from gyroless_ros.simulation.sensors import ImageSensor, imu_readings
from gyroless_ros.simulation.wheels import WHEEL_RATE, Encoders

CORNERS = np.array([(4.0, 0), (4, 4), (0, 4), (0, 0)])
CALIBRATION = Calibration(
    EUROC.camera.resized(320, 204), replace(EUROC.mounting, base=CHASSIS.base)
)
FRAME_RATE = 10

_RATE = 200  # of the motion and of the accelerometer
_TICKS = _RATE // FRAME_RATE
_MOTOR_LAG_S = 0.07
_START_NS = 1_700_000_000 * 10**9


class Robot:
    """It starts at the origin, facing +x. A frame comes one period late, as a real one does."""

    def __init__(self, seed):
        drawn = WheelErrors.drawn(seed)
        # With these signs, the track and the unequal wheels do not cancel in a left turn.
        self.errors = replace(drawn, imbalance=-math.copysign(drawn.imbalance, drawn.track))
        self._seed, self._encoders = seed, Encoders(CHASSIS.track, self.errors, seed)
        self._ticks, self._drive = 0, np.zeros(2)
        self.history = [np.zeros(5)] * (3 * _TICKS)
        """The true x, y, yaw, speed and yaw rate at every tick."""

    @property
    def stamp_ns(self):
        """Of the frame that is due."""
        return _START_NS + (self._ticks - _TICKS) * 10**9 // _RATE

    @property
    def twist(self):
        """The true speed and yaw rate at that frame."""
        return self.history[-1 - _TICKS][3:]

    def drive(self, speed, yaw_rate):
        """Obey for one frame's period. Gives the wheels' samples of that period."""
        share = 1 / _RATE / _MOTOR_LAG_S
        for _ in range(_TICKS):
            pose, twist = self.history[-1][:3], self.history[-1][3:]
            # Two lags in a row, so that the acceleration does not jump.
            self._drive += share * ((speed, yaw_rate) - self._drive)
            new = twist + share * (self._drive - twist)
            self.history.append(np.r_[rolled(pose, *(twist + new) / 2 / _RATE), new])
        self._ticks += _TICKS
        every = _RATE // WHEEL_RATE
        twists = self._encoders.read(np.array(self.history[-_TICKS::every])[:, 3:])
        late_ns = round(self.errors.time_offset * 1e9)
        stamps = self._new_stamps()[::every] + late_ns
        return list(map(WheelSample, stamps.tolist(), *twists.T.tolist()))

    def sense(self):
        """The frame that is due, and the accelerometer's samples of the last period."""
        recent = np.array(self.history[-3 * _TICKS :])[:, :3]
        spline = CubicSpline((self._ticks + np.arange(1 - len(recent), 1)) / _RATE, recent)

        def path(times):
            (x, y, yaw), (ahead, height) = spline(times).T, CHASSIS.camera
            camera = x + ahead * np.cos(yaw), y + ahead * np.sin(yaw), np.full(len(x), height)
            return looking(yaw), np.column_stack(camera)

        stamps = self._new_stamps() - 2 * 10**9 // _RATE  # a spline is poor at its very end
        seed, times = self._seed * 10**6 + self._ticks, (stamps - _START_NS) * 1e-9
        forces = imu_readings(path, CALIBRATION.mounting, times, ImuErrors(), seed)[0]
        (renderer, sensor), time = self._camera, (self.stamp_ns - _START_NS) * 1e-9
        image = sensor.capture(renderer.render(path, time, sensor.exposure(time)), time)
        samples = list(map(ImuSample, stamps.tolist(), map(tuple, forces.tolist())))
        return Frame(self.stamp_ns, image), samples

    def corner_errors(self):
        """How near the base truly came to each corner. For the last, how far from it it ended."""
        places = np.array(self.history)[:, :2]
        nearest = np.linalg.norm(places[:, None] - CORNERS[:-1], axis=2).min(axis=0)
        return np.r_[nearest, np.linalg.norm(places[-1] - CORNERS[-1])]

    def _new_stamps(self):
        return _START_NS + (self._ticks + np.arange(1 - _TICKS, 1)) * (10**9 // _RATE)

    @cached_property
    def _camera(self):
        sides = np.linspace(CORNERS, np.roll(CORNERS, 1, axis=0), 20).reshape(-1, 2)
        track = np.column_stack([sides, np.full(len(sides), CHASSIS.camera[1])])
        world = buildings.room(track, "furnished", self._seed, moving_object=False)
        camera, effects = CALIBRATION.camera, SCENES["home"].effects
        return Renderer(world, camera), ImageSensor(camera, effects, self._seed)


def rolled(pose, metres, radians):
    midway = pose[2] + radians / 2
    return pose + np.array([metres * math.cos(midway), metres * math.sin(midway), radians])


class Pilot:
    """Turns on the spot to face each corner, and drives there. It knows only a given pose."""

    def __init__(self):
        self._reached, self._is_turning, self._command = 0, True, np.zeros(2)

    @property
    def has_arrived(self):
        return self._reached == len(CORNERS) and not self._command.any()

    def steer(self, x, y, yaw):
        """The speed and the yaw rate to command."""
        change = np.array([1.0, 3.0]) / FRAME_RATE
        wanted = self._wanted(x, y, yaw) if self._reached < len(CORNERS) else (0, 0)
        self._command = np.clip(wanted, self._command - change, self._command + change)
        return self._command

    def _wanted(self, x, y, yaw):
        east, north = CORNERS[self._reached] - (x, y)
        bearing = math.remainder(math.atan2(north, east) - yaw, 2 * math.pi)
        ahead = math.hypot(east, north) * math.cos(bearing)
        if self._is_turning:
            self._is_turning = abs(bearing) > 0.1
            return 0, np.clip(2 * bearing, -1, 1)
        if ahead < 0.04:  # it rolls about this far before it stands
            self._reached, self._is_turning = self._reached + 1, True
            return 0, 0
        return min(0.7, 0.08 + 1.2 * ahead), 1.5 * bearing * (ahead > 0.3)


def drive_square(robot, locate):
    """`locate` takes the wheels' newest samples, and gives the (x, y, yaw) to steer by."""
    pilot, command = Pilot(), (0, 0)
    for _ in range(70 * FRAME_RATE):
        command = pilot.steer(*locate(robot.drive(*command)))
        if pilot.has_arrived:
            return robot.corner_errors()
    raise AssertionError(f"the robot never arrived, and is at {robot.history[-1][:3]}")


def by_wheels_alone(seed):
    """The corner errors of the same robot and pilot, with dead reckoning."""
    pose = np.zeros(3)

    def locate(samples):
        for sample in samples:
            pose[:] = rolled(pose, sample.forward_speed / WHEEL_RATE, sample.yaw_rate / WHEEL_RATE)
        return pose

    return drive_square(Robot(seed), locate)
