"""A pose for every frame, from the smoothed keyframes around it and the landmarks that it sees."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry import resection
from gyroless_ros.core.geometry.lens import rays_of, true_rays
from gyroless_ros.core.geometry.rotations import Array, exp, length, log
from gyroless_ros.core.matching import common
from gyroless_ros.core.noise import TRACK_NOISE_PX
from gyroless_ros.core.values import Attitude
from gyroless_ros.refine.first_pass import FirstPass, step_between
from gyroless_ros.refine.landmarks import Landmarks
from gyroless_ros.refine.rays import Rays
from gyroless_ros.refine.smoothed import Smoothed

_FEWEST_LANDMARKS = 12
_SMOOTH_S = 0.5  # the longest span between keyframes that is interpolated with a cubic
_JERK = 3.0  # m/s³: the typical jerk, which gives the error of that cubic
_LEAST_SIGMA = 1e-4  # metres


class FramePoses:
    """Computes every frame's pose.

    The landmarks must be triangulated in the world of `smoothed`.
    """

    def __init__(
        self, first: FirstPass, rays: Rays, landmarks: Landmarks, smoothed: Smoothed
    ) -> None:
        self._first, self._rays, self._landmarks, self._smoothed = first, rays, landmarks, smoothed
        self._frames = np.array([keyframe.frame for keyframe in first.keyframes])
        stamps = np.array([frame.attitude.stamp_ns for frame in first.frames])
        self._times = np.cumsum([0, *np.abs(np.diff(stamps))]) * 1e-9  # a clock may jump back
        own = landmarks.structure
        variances = 1 / (own.depth_information + own.prior_information)
        columns = (
            own.origins,
            own.directions,
            own.inverse_depths,
            variances,
            landmarks.reliability(),
        )
        self._table = resection.Landmarks(*columns)

    def attitudes(self, turn: Array) -> Iterator[Attitude]:
        """Yields each frame's refined attitude.

        `turn` rotates from the given calibration's camera frame to the refined one's.
        """
        smoothed, indices = self._smoothed, np.arange(len(self._times))
        befores = (self._frames.searchsorted(indices, side="right") - 1).clip(0)
        for index, before in enumerate(befores.tolist()):
            rotation, position, velocity, sigma = self._between_keyframes(index, before)
            camera = position - rotation @ smoothed.imu_in_camera
            if index != self._frames[before]:
                rotation, camera = self._resected(index, rotation, camera, sigma)
            yield replace(
                self._first.frames[index].attitude,
                world_from_imu=rotation @ smoothed.camera_from_imus[before],
                world_from_camera=rotation @ turn.T,
                position=camera + rotation @ smoothed.imu_in_camera,
                camera_position=camera,
                velocity=velocity,
                bias=smoothed.biases[before],
                localisation=None,
            )

    def _between_keyframes(self, index: int, before: int) -> tuple[Array, Array, Array, float]:
        """The camera's rotation; the accelerometer's position, velocity and σ of position."""
        after = min(before + (index > self._frames[before]), len(self._frames) - 1)
        start, end = self._times[self._frames[[before, after]]]
        share = (self._times[index] - start) / (end - start) if end > start else 0.0
        (first, here), (second, there) = (self._carried(one, index) for one in (before, after))
        rotation = exp(share * log(second @ first.T)) @ first
        velocities, span = self._smoothed.velocities[[before, after]], end - start
        if 0 < span < _SMOOTH_S:
            origin, goal = map(self._imu_position, (before, after))
            position, velocity = _hermite(origin, goal, span * velocities, share)
            return rotation, position, velocity / span, _LEAST_SIGMA + _JERK * span**3 / 6
        sigma = (
            _LEAST_SIGMA + 0.3 * length(here - self._imu_position(before)) + length(there - here)
        )
        return rotation, here + share * (there - here), [1 - share, share] @ velocities, sigma

    def _carried(self, keyframe: int, index: int) -> tuple[Array, Array]:
        """Propagates a smoothed keyframe's pose to a frame, with the causal estimator's relative
        motion.
        """
        start, end = (self._first.frames[one].attitude for one in (self._frames[keyframe], index))
        turn = self._smoothed.rotations[keyframe] @ start.world_from_camera.T
        step = step_between(start, end, "imu")
        return turn @ end.world_from_camera, self._imu_position(keyframe) + turn @ step

    def _imu_position(self, keyframe: int) -> Array:
        smoothed = self._smoothed
        return smoothed.positions[keyframe] + smoothed.rotations[keyframe] @ smoothed.imu_in_camera

    def _resected(
        self, index: int, rotation: Array, position: Array, sigma: float
    ) -> tuple[Array, Array]:
        frame, smoothed = self._first.frames[index], self._smoothed
        rows, columns = common(self._landmarks.ids, frame.ids)
        is_used = self._table.robust_weights[rows] > 0
        rows, columns = rows[is_used], columns[is_used]
        if len(rows) < _FEWEST_LANDMARKS:
            return rotation, position
        points, jacobians = (one[columns] for one in self._rays.of_tracks(index))
        rays = true_rays(rays_of(points + smoothed.extra_readout * jacobians), smoothed.lens_error)
        seen = resection.Landmarks(*(one[rows] for one in self._table))
        noise = TRACK_NOISE_PX * self._first.pixel_angle
        precisions = frame.precisions[columns].astype(float)
        found = resection.resect(seen, rays, precisions, rotation, position, sigma, noise)
        return found.rotation, found.position


def _hermite(start: Array, end: Array, slopes: Array, share: float) -> tuple[Array, Array]:
    """The value and the slope of the cubic that has these at both ends of the unit interval."""
    square = 3 * (end - start) - 2 * slopes[0] - slopes[1]
    cube = end - start - slopes[0] - square
    value = start + share * (slopes[0] + share * (square + share * cube))
    return value, slopes[0] + share * (2 * square + 3 * share * cube)
