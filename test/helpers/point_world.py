"""Tracks without images: a cloud of points, seen along a path. It tests the later stages fast."""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, angle_of, exp, unit, yaw_of
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.stages.ekf import AttitudeFilter
from gyroless_ros.core.stages.local_mapper import LocalMapper
from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.stages.relative_pose import PoseEstimator
from gyroless_ros.core.values import ImuSample, Tracks
from gyroless_ros.simulation import EUROC, ImuErrors, looking
from gyroless_ros.simulation.sensors import imu_poses, imu_readings

PIXEL = 1 / 450
START_NS = 10**18


def tracks_of(stamp_ns, ids, rays):
    count = len(ids)
    pixels = np.zeros((count, 2), np.float32)
    return Tracks(stamp_ns, ids, pixels, rays, np.zeros((count, 3)), np.ones(count), PIXEL)


def moving(yaw=lambda t: 0 * t, place=lambda t: (0 * t, 0 * t, 0 * t), pitch=lambda t: 0 * t):
    return lambda t: (looking(yaw(t), pitch(t)), np.column_stack(place(t)))


ROAMING = moving(
    yaw=lambda t: 0.9 * np.sin(0.9 * t),
    pitch=lambda t: 0.3 * np.sin(1.3 * t),
    place=lambda t: (0.6 * np.sin(t), 0.8 * np.sin(1.4 * t), 0.3 * np.sin(1.9 * t)),
)


class PointWorld:
    """Runs the four stages after the tracker, and keeps what each gave for every frame."""

    def __init__(
        self,
        path,
        method="full",
        points=1200,
        depths=(3, 8),
        bias=(0, 0, 0),
        mounting=EUROC.mounting,
        given=None,
        is_lens_rough=False,
        parameters=None,
    ):
        self.mounting, self.spoil_rays, self.spoil_forces = mounting, np.asarray, np.asarray
        self.path, self.random = path, np.random.default_rng(1)
        directions = unit(self.random.normal(size=(points, 3)))
        self.points = directions * self.random.uniform(*depths, (points, 1))
        self.ids, self.next_id = np.full(points, -1), 0
        self.errors = ImuErrors(bias, 0.05)
        self.is_lens_rough, self.sample_delay, self.is_overloaded = is_lens_rough, 0.0, False
        self.settings = parameters or Parameters(), PRESETS.get(method, method)
        self.detector = MotionDetector(given or mounting, Parameters())
        self.poser, self.mapper = PoseEstimator(self.settings[1]), LocalMapper(*self.settings)
        self.filter = AttitudeFilter(*self.settings)
        self.poses, self.maps, self.attitudes, self.truths = [], [None], [], []

    @property
    def window(self):
        return self.mapper._structure._window

    def run(self, seconds, blind=False, disturb=lambda time, points: points):
        for _ in range(round(seconds * 20)):
            time = len(self.poses) / 20
            tracks = self.see(time, disturb(time, self.points), blind)
            times = time - np.arange(9, -1, -1) / 200
            specific_forces, _ = imu_readings(
                self.path, self.mounting, times - self.sample_delay, self.errors, len(self.poses)
            )
            stamps = (START_NS + round(moment * 1e9) for moment in times)
            samples = map(
                ImuSample, stamps, map(tuple, self.spoil_forces(specific_forces).tolist())
            )
            motion = self.detector.step(tracks, samples, self.filter.state, self.wheels(time))
            self.poses.append(self.poser.step(tracks, motion, self.maps[-1]))
            self.attitudes.append(self.filter.step(self.poses[-1], motion, self.maps[-1]))
            given = tracks, self.poses[-1], self.filter.state, motion
            self.maps.append(self.mapper.step(*given, self.is_overloaded))
        return self

    def wheels(self, time):
        return ()

    def see(self, time, points, blind):
        (rotation,), (position,) = self.path(np.array([time]))
        self.truths.append(rotation)
        rays = unit((points - position) @ rotation)
        visible = (rays[:, 2] > 0.8) & (not blind)
        entering = visible & (self.ids < 0)
        self.ids[entering] = self.next_id + np.arange(entering.sum())
        self.ids[~visible], self.next_id = -1, self.next_id + entering.sum()
        order = visible.nonzero()[0][self.ids[visible].argsort()]
        noisy = unit(rays[order] + self.random.normal(0, 0.2 * PIXEL, (len(order), 3)))
        tracks = tracks_of(START_NS + round(time * 1e9), self.ids[order], self.spoil_rays(noisy))
        return replace(tracks, is_lens_rough=self.is_lens_rough)

    def visual_error(self, index=-1):
        """Degrees between the true and the visual rotation since the first frame."""
        true = self.truths[0].T @ self.truths[index]
        return np.degrees(angle_of(true.T @ self.poses[index].map_from_camera))

    def odometry(self):
        """(N, 3) each: positions and velocities, and the true ones, all from the first place."""
        times = np.arange(len(self.attitudes)) / 20
        before, places, after = (
            imu_poses(self.path, self.mounting, times + shift)[1] for shift in (-1e-3, 0, 1e-3)
        )
        first = self.attitudes[0].world_from_camera @ self.truths[0].T
        turn = exp(yaw_of(first) * UP)
        ours = (
            np.array([getattr(one, name) for one in self.attitudes])
            for name in ("position", "velocity")
        )
        return *ours, (places - places[0]) @ turn.T, (after - before) @ turn.T / 2e-3

    def tilt_error(self, index=-1):
        cosine = self.truths[index][2] @ self.attitudes[index].world_from_camera[2]
        return np.degrees(np.arccos(min(cosine, 1)))


def _street(time, points):
    """The cloud about a camera that drives along x at 2 m/s, with a lane left free."""
    along = (points[:, 0] - 2 * time + 8) % 16 - 8 + 2 * time
    return np.column_stack([along, points[:, 1] + np.sign(points[:, 1]), points[:, 2]])


UNREVEALING = {
    "rest": (moving(), {}),
    "straight": (moving(place=lambda t: (2 * t, 0 * t, 0 * t)), {"disturb": _street}),
    "turning": (moving(yaw=lambda t: 0.3 * t), {}),
}
"""Paths that leave part of the calibration unobservable, and what `run` needs for each."""
