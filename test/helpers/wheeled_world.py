"""A wheeled base that drives through a cloud of points, above a floor that has points too."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

from gyroless_ros.core.values import BasePose, WheelSample
from gyroless_ros.simulation import EUROC, looking
from helpers.point_world import START_NS, PointWorld

AHEAD, HEIGHT = 0.15, 0.3  # of the camera
_CAMERA_FROM_BASE = looking(np.zeros(1))[0].T
BASE = BasePose(_CAMERA_FROM_BASE, _CAMERA_FROM_BASE @ [-AHEAD, 0, -HEIGHT])


def during(start, end):
    """One between these times and zero outside, with a smooth edge."""
    return lambda t: (np.tanh(4 * (t - start)) - np.tanh(4 * (t - end))) / 2


class WheeledWorld(PointWorld):
    """The speeds and the yaw rate are functions of time, and so are the height and the pitch.

    `spoil(time, twist)` gives what the wheels publish in place of the truth, or None for nothing.
    """

    def __init__(
        self,
        forward=lambda t: 0.4 + 0 * t,
        yaw_rate=lambda t: 0 * t,
        left=lambda t: 0 * t,
        height=lambda t: 0 * t,
        spoil=lambda time, twist: twist,
        base=None,
        **options,
    ):
        self._twist, self._spoil = (forward, yaw_rate, left), spoil
        grid = np.arange(-1, 30, 0.01)
        yaw = CubicSpline(grid, yaw_rate(grid)).antiderivative()
        velocity = (forward(grid) + 1j * left(grid)) * np.exp(1j * (yaw(grid) - yaw(0)))
        place = CubicSpline(grid, velocity).antiderivative()

        def path(t):
            camera = place(t) + AHEAD * np.exp(1j * (yaw(t) - yaw(0)))
            return looking(yaw(t) - yaw(0)), np.column_stack([camera.real, camera.imag, height(t)])

        given = replace(EUROC.mounting, base=base)
        super().__init__(path, points=900, depths=(5, 9), given=given, **options)
        self.points[:, 2] = np.abs(self.points[:, 2]) - HEIGHT
        self.points[:300] = self.random.uniform((0, -3, -HEIGHT), (7, 3, -HEIGHT), (300, 3))

    def wheels(self, time):
        samples = []
        for moment in (time - 0.025, time):
            twist = self._spoil(moment, np.array([one(moment) for one in self._twist]))
            if twist is not None:
                samples.append(WheelSample(START_NS + round(moment * 1e9), *twist.tolist()))
        return samples

    @property
    def learnt(self):
        return self.attitudes[-1].correction.wheels

    @property
    def said(self):
        return {one.diagnosis.kind for one in self.attitudes if one.diagnosis}

    def position_error(self, since=1.0):
        """Metres, of the displacement from this time to the end."""
        ours, _, true, _ = self.odometry()
        errors = ours - true
        return np.linalg.norm(errors[-1] - errors[round(20 * since)])

    def speed_ratio(self, time):
        _, ours, _, true = (one[round(20 * time)] for one in self.odometry())
        return np.linalg.norm(ours) / np.linalg.norm(true)
