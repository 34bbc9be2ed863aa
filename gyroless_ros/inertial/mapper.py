"""Keyframes and landmarks: the automatic start, and bundle adjustment of the newest three."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.bundle import Bundle, adjust
from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.resection import Landmarks, Resection
from gyroless_ros.core.geometry.rotations import Array, angle_of, norms
from gyroless_ros.core.geometry.solvers import triangulate
from gyroless_ros.core.stages.matching import common
from gyroless_ros.core.values import Tracks
from gyroless_ros.inertial.eight_point import eight_point

_KEPT_KEYFRAMES = 8
_ADJUSTED = 2  # the third newest keyframe is fixed, like all before it
_START_PARALLAX = 0.03  # rad
_START_AGREEMENT = 0.03  # rad between the eight-point rotation and the tracked one
_KEYFRAME_BASELINE = 0.05  # as a share of the scene's depth
_KEYFRAME_OVERLAP = 0.7
_MIN_MATCHES = 16
_OUTLIER_PX = 3.0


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
        bundle = self._bundle(ids)
        if len(bundle.views) < _MIN_MATCHES:
            self.started = False
            return self._restart(tracks, rotation, position)
        result = adjust(bundle, 0.2 * tracks.pixel_angle, 6)
        poses = zip(keyframes, bundle.rotations, bundle.positions, strict=True)
        for keyframe, adjusted_rotation, adjusted_position in poses:
            keyframe.rotation, keyframe.position = adjusted_rotation, adjusted_position

        information = np.bincount(bundle.landmarks, result.information, len(ids))
        known = information > 10 * bundle.prior_information
        if known.sum() >= _MIN_MATCHES:
            self.scene_inverse_depth = max(
                median(bundle.inverse_depths[known]), 0.3 * self.scene_inverse_depth
            )
        # A track that strayed loses its past, and starts over from the newest keyframe it is in.
        strayed = result.errors > _OUTLIER_PX * tracks.pixel_angle
        false = np.bincount(bundle.landmarks, strayed, len(ids)) > 0
        for keyframe in keyframes[:-1]:
            kept = ~np.isin(keyframe.ids, ids[false])
            keyframe.ids, keyframe.rays = keyframe.ids[kept], keyframe.rays[kept]
            keyframe.precisions = keyframe.precisions[kept]
        directions = np.einsum("nij,nj->ni", bundle.rotations[bundle.anchors], bundle.anchor_rays)
        variances = 1 / (information + bundle.prior_information)
        origins, robust_weights = bundle.positions[bundle.anchors], np.ones(len(ids))
        parts = origins, directions, bundle.inverse_depths, variances, robust_weights
        self._ids, self._landmarks = ids[~false], Landmarks(*(part[~false] for part in parts))
        return None

    def _bundle(self, ids: Array) -> Bundle:
        """Each landmark hangs from the oldest keyframe that saw it. The older keyframes cannot
        move, but what they saw holds the scale, which one fixed view would not."""
        anchors, anchor_rays = np.full(len(ids), -1), np.zeros((len(ids), 3))
        observations = []
        for view, keyframe in enumerate(self.keyframes):
            landmarks, rows = common(ids, keyframe.ids)
            first = anchors[landmarks] < 0
            anchors[landmarks[first]] = view
            anchor_rays[landmarks[first]] = keyframe.rays[rows[first]]
            landmarks, rows = landmarks[~first], rows[~first]
            observations.append(
                (0 * rows + view, landmarks, keyframe.rays[rows], keyframe.precisions[rows])
            )
        views, landmarks, rays, precisions = map(np.concatenate, zip(*observations, strict=True))
        depths = np.full(len(ids), self.scene_inverse_depth)
        old, new = common(self._ids, ids)
        depths[new] = self._landmarks.inverse_depths[old]
        return Bundle(
            rotations=np.array([keyframe.rotation for keyframe in self.keyframes]),
            positions=np.array([keyframe.position for keyframe in self.keyframes]),
            fixed=max(1, len(self.keyframes) - _ADJUSTED),
            anchors=anchors,
            anchor_rays=anchor_rays,
            inverse_depths=depths,
            prior_inverse_depths=np.full(len(ids), self.scene_inverse_depth),
            prior_information=np.full(len(ids), (2 * self.scene_inverse_depth) ** -2),
            views=views,
            landmarks=landmarks,
            rays=rays,
            precisions=precisions,
        )
