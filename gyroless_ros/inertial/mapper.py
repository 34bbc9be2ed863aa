"""Keyframes and landmarks: the automatic start, and bundle adjustment of the newest three."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.resection import Landmarks, Resection
from gyroless_ros.core.geometry.rotations import Array, angle_of, norms
from gyroless_ros.core.geometry.solvers import triangulate
from gyroless_ros.core.mapping.bundle import adjust
from gyroless_ros.core.matching import common
from gyroless_ros.core.values import Tracks
from gyroless_ros.inertial.eight_point import eight_point

_KEPT_KEYFRAMES = 8
_ADJUSTED = 2  # the third newest keyframe is fixed, like all before it
_START_PARALLAX = 0.03  # rad
_START_AGREEMENT = 0.03  # rad between the eight-point rotation and the tracked one
_KEYFRAME_BASELINE = 0.05  # as a share of the scene's depth
_KEYFRAME_OVERLAP = 0.7
_MIN_MATCHES = 16
_OUTLIER_PX = 2.0


@dataclass
class Keyframe:
    ids: Array
    rays: Array
    precisions: Array
    rotation: Array
    position: Array


class Mapper:
    """Until the camera has moved enough, every depth is unknown and only rotation is tracked."""

    def __init__(
        self, tracks: Tracks, rotation: Array, position: Array, scene_inverse_depth: float
    ) -> None:
        self.started = False
        self.scene_inverse_depth = scene_inverse_depth
        """The scene's typical inverse depth, which sets the scale at the start."""
        self.keyframes: list[Keyframe] = []
        self._restart(tracks, rotation, position)

    def match(self, tracks: Tracks) -> tuple[Landmarks, Array]:
        """The landmarks in sight, and their rows in `tracks`."""
        rows, seen = common(self._ids, tracks.ids)
        return Landmarks(*(part[rows] for part in self._landmarks)), seen

    def step(self, tracks: Tracks, pose: Resection) -> Keyframe | None:
        """The keyframe that this frame became, if it did."""
        last = self.keyframes[-1]
        before, now = common(last.ids, tracks.ids)
        is_fading = len(now) < _KEYFRAME_OVERLAP * len(last.ids) or len(now) < 0.5 * len(tracks.ids)
        if self.started:
            baseline = norms(pose.position - last.position) * self.scene_inverse_depth
            if not is_fading and baseline < _KEYFRAME_BASELINE:
                return None
            self._insert(tracks, pose.rotation, pose.position)
        elif not self._start(tracks, pose, last.rays[before], tracks.rays[now], is_fading):
            if len(now) >= 0.4 * max(len(last.ids), len(tracks.ids)):
                return None
            self._restart(tracks, pose.rotation, last.position)
        return self.keyframes[-1]

    def _start(
        self, tracks: Tracks, pose: Resection, first: Array, second: Array, is_urgent: bool
    ) -> bool:
        origin = self.keyframes[0]
        turn = origin.rotation.T @ pose.rotation
        if len(first) < _MIN_MATCHES:
            return False
        parallax = median(norms(first - second @ turn.T)) / _START_PARALLAX
        if parallax < (0.5 if is_urgent else 1):
            return False
        found = eight_point(first, second, 1.5 * tracks.pixel_angle)
        if found is not None and angle_of(found.rotation.T @ turn) < _START_AGREEMENT:
            turn, direction = found.rotation, found.position
        elif parallax > 1.5:  # a flat scene: the tracked pose is the better guess
            direction = origin.rotation.T @ (pose.position - origin.position)
        else:
            return False
        scene_inverse_depth = median(triangulate(first, second @ turn.T, direction))
        if scene_inverse_depth <= 0:
            return False
        position = (
            origin.position
            + origin.rotation @ direction * scene_inverse_depth / self.scene_inverse_depth
        )
        self.started = True
        self._insert(tracks, origin.rotation @ turn, position)
        return True

    def _restart(self, tracks: Tracks, rotation: Array, position: Array) -> None:
        self.keyframes = [Keyframe(tracks.ids, tracks.rays, tracks.precisions, rotation, position)]
        self._ids, ones = tracks.ids, np.ones(len(tracks.ids))
        self._landmarks = Landmarks(
            np.outer(ones, position),
            tracks.rays @ rotation.T,
            ones * self.scene_inverse_depth,
            ones * (0.5 * self.scene_inverse_depth) ** 2,
            ones,
        )

    def _insert(self, tracks: Tracks, rotation: Array, position: Array) -> None:
        newest = Keyframe(tracks.ids, tracks.rays, tracks.precisions, rotation, position)
        keyframes = self.keyframes = [*self.keyframes, newest][-_KEPT_KEYFRAMES:]
        ids = np.union1d(keyframes[-2].ids, newest.ids)  # a lost feature may yet return
        guesses, rays, precisions = self._observations(ids)
        if np.count_nonzero(precisions) - len(ids) < _MIN_MATCHES:
            self.started = False
            return self._restart(tracks, rotation, position)
        # The older keyframes cannot move. What they saw holds the scale, which one view would not.
        fit = adjust(
            np.array([keyframe.rotation for keyframe in keyframes]),
            np.array([keyframe.position for keyframe in keyframes]),
            max(1, len(keyframes) - _ADJUSTED),
            guesses,
            rays,
            precisions,
            0.15 * tracks.pixel_angle,
        )
        for view, keyframe in enumerate(keyframes):
            keyframe.rotation, keyframe.position = fit.rotations[view], fit.positions[view]

        variances, priors = fit.landmarks.inverse_depth_variances, guesses.inverse_depth_variances
        known = variances < priors / 10
        if known.sum() >= _MIN_MATCHES:
            self.scene_inverse_depth = max(
                median(fit.landmarks.inverse_depths[known]), 0.3 * self.scene_inverse_depth
            )
        # A track that strayed loses its past, and starts over from the newest keyframe it is in.
        false = fit.errors.max(axis=0) > _OUTLIER_PX * tracks.pixel_angle
        for keyframe in keyframes[:-1]:
            kept = ~np.isin(keyframe.ids, ids[false])
            keyframe.ids, keyframe.rays = keyframe.ids[kept], keyframe.rays[kept]
            keyframe.precisions = keyframe.precisions[kept]
        parts = fit.landmarks._replace(inverse_depth_variances=1 / (1 / variances + 1 / priors))
        self._ids, self._landmarks = ids[~false], Landmarks(*(part[~false] for part in parts))
        return None

    def _observations(self, ids: Array) -> tuple[Landmarks, Array, Array]:
        """First guesses of the landmarks, and each keyframe's rays and their precisions."""
        count, ones = len(self.keyframes), np.ones(len(ids))
        rays, precisions = np.zeros((count, len(ids), 3)), np.zeros((count, len(ids)))
        origins, directions = np.zeros((2, len(ids), 3))
        for view, keyframe in enumerate(self.keyframes):
            seen, rows = common(ids, keyframe.ids)
            rays[view, seen] = keyframe.rays[rows]
            precisions[view, seen] = keyframe.precisions[rows]
            origins[seen] = keyframe.position
            directions[seen] = rays[view, seen] @ keyframe.rotation.T
        depths = self.scene_inverse_depth * ones
        variances = (2 * self.scene_inverse_depth) ** 2 * ones
        old, new = common(self._ids, ids)
        for guess, known in zip((origins, directions, depths), self._landmarks, strict=False):
            guess[new] = known[old]
        return Landmarks(origins, directions, depths, variances, ones), rays, precisions
