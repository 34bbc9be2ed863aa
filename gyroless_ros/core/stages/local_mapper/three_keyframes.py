"""The paper's map. The oldest three keyframes hold the landmarks, while enough stay in sight."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.resection import Landmarks
from gyroless_ros.core.geometry.rotations import Array, nearest_rotation, norms
from gyroless_ros.core.geometry.solvers import triangulate
from gyroless_ros.core.mapping.bundle import adjust
from gyroless_ros.core.matching import common
from gyroless_ros.core.noise import TRACK_NOISE_PX
from gyroless_ros.core.values import FilterState, Motion, PoseSource, RelativePose, Tracks

_WIDE_PARALLAX = math.radians(1.2)  # gives a depth to within a few percent
# The oldest keyframe is dropped below this many shared tracks, which is a third of its tracks.
_MIN_SHARED = 100
_MIN_LANDMARKS = 50  # a map with fewer is not worth fitting a pose to
# Keeping the oldest keyframe for longer would leave too short a baseline in the map.
_MAX_KEYFRAMES = 4
_MAX_ERROR_PX = 2.0  # the largest reprojection error after adjustment; KLT drifts twice this far
# The fit's covariance assumes independent errors, but those of KLT tracks are correlated.
_DRIFT_INFLATION = 30.0


@dataclass
class _Keyframe:
    tracks: Tracks
    rotation: Array
    position: Array
    covariance: Array


class ThreeKeyframeMap:
    def __init__(self) -> None:
        self._keyframes: list[_Keyframe] = []
        self._structure: dict[str, Any] = {}
        self._mapped_ids: Array = np.zeros(0, np.int64)
        self._drift: Array = np.zeros((3, 3))

    def update(
        self, tracks: Tracks, pose: RelativePose, motion: Motion | None, state: FilterState | None
    ) -> bool:
        """Take in a frame, and say whether the map changed."""
        if len(tracks.ids) == 0:
            return False
        frame = _Keyframe(tracks, pose.map_from_camera, pose.position, pose.covariance)
        if not self._keyframes or pose.source in (PoseSource.LOST, PoseSource.LAST_FRAME):
            self._keyframes = [frame]
            self._build()
            return True
        changed = self._is_keyframe(frame, pose.source)
        if changed:
            self._keyframes.append(frame)
            if len(self._keyframes) <= 3:
                self._build()
        while self._oldest_is_spent(tracks) and self._keyframes[0] is not frame:
            self._slide(frame)
            changed = True
        return changed

    def fields(self) -> dict[str, Any]:
        return self._structure | {
            "initialised": len(self._keyframes) > 1,
            "drift": self._drift,
            "map_from_keyframes": np.array([keyframe.rotation for keyframe in self._keyframes]),
            "keyframe_positions": np.array([keyframe.position for keyframe in self._keyframes]),
        }

    def _is_keyframe(self, frame: _Keyframe, source: PoseSource) -> bool:
        """Whether the frame has a wide baseline to the newest keyframe, in the map's scale."""
        scaled = PoseSource.P3P if len(self._keyframes) > 1 else PoseSource.FIVE_POINT
        old, new = common(self._keyframes[-1].tracks.ids, frame.tracks.ids)
        if source != scaled or len(old) < _MIN_LANDMARKS:
            return False
        before, after = self._keyframes[-1].tracks.rays[old], frame.tracks.rays[new]
        # Parallax is the flow that the best rotation leaves, so it does not depend on the pose's
        # error.
        unexplained = before - after @ nearest_rotation(before.T @ after).T
        return median(norms(unexplained)) > _WIDE_PARALLAX

    def _oldest_is_spent(self, tracks: Tracks) -> bool:
        oldest = self._keyframes[0].tracks.ids
        if len(common(oldest, tracks.ids)[0]) < min(_MIN_SHARED, 0.6 * len(oldest)):
            return True
        mapped = len(common(self._mapped_ids, tracks.ids)[0])
        crowded = len(self._keyframes) > _MAX_KEYFRAMES
        return crowded or (len(self._keyframes) > 1 and mapped < _MIN_LANDMARKS)

    def _slide(self, frame: _Keyframe) -> None:
        """Drop the oldest keyframe. With one left, or none, the map is uninitialised again."""
        self._keyframes = self._keyframes[1:] or [frame]
        self._drift = self._drift + _DRIFT_INFLATION * self._keyframes[0].covariance
        self._build()

    def _build(self) -> None:
        """Triangulate and adjust the oldest three keyframes; later ones move with the third."""
        window = self._keyframes[:3]
        ids = np.unique(np.concatenate([keyframe.tracks.ids for keyframe in window[:2]]))
        rays = np.zeros((len(ids), 3, 3))
        for view, keyframe in enumerate(window):
            rows, seen = common(ids, keyframe.tracks.ids)
            rays[rows, view] = keyframe.tracks.rays[seen]
        anchors = rays.any(axis=2).argmax(axis=1)
        rotations = np.array([keyframe.rotation for keyframe in window])
        landmarks = Landmarks(
            origins=np.array([keyframe.position for keyframe in window])[anchors],
            directions=np.einsum(
                "nij,nj->ni", rotations[anchors], rays[np.arange(len(ids)), anchors]
            ),
            inverse_depths=np.zeros(len(ids)),
            inverse_depth_variances=np.full(len(ids), np.inf),
            robust_weights=np.ones(len(ids)),
        )
        triangulable = rays.any(axis=2).sum(axis=1) > 1
        if triangulable.sum() >= _MIN_LANDMARKS:
            chosen = Landmarks(*(column[triangulable] for column in landmarks))
            adjusted = self._adjust(window, chosen, rays[triangulable, : len(window)])
            for column, values in zip(landmarks, adjusted, strict=True):
                column[triangulable] = values
        self._mapped_ids = ids[np.isfinite(landmarks.inverse_depth_variances)]
        self._structure = landmarks._asdict() | {"ids": ids, "keyframe_rays": rays[:, :2]}

    def _adjust(self, window: list[_Keyframe], landmarks: Landmarks, rays: Array) -> Landmarks:
        """Refine the window's poses. A landmark that does not fit gets an infinite variance."""
        rotations = np.array([keyframe.rotation for keyframe in window])
        positions = np.array([keyframe.position for keyframe in window])
        is_seen, pixel_angle = norms(rays) > 0, window[0].tracks.pixel_angle
        last = len(window) - 1 - is_seen[:, ::-1].argmax(axis=1)
        last_sight = np.einsum("nij,nj->ni", rotations[last], rays[np.arange(len(rays)), last])
        depths = triangulate(landmarks.directions, last_sight, positions[last] - landmarks.origins)
        typical = median(np.abs(depths)) + 1e-9
        landmarks = landmarks._replace(
            inverse_depths=np.clip(depths, 0, 10 * typical),
            inverse_depth_variances=np.full(len(rays), typical**2),
        )
        seen = rays.transpose(1, 0, 2), 1.0 * is_seen.T
        fit = adjust(rotations, positions, 1, landmarks, *seen, TRACK_NOISE_PX * pixel_angle)

        turn, origin = fit.rotations[-1] @ window[-1].rotation.T, window[-1].position
        for keyframe in self._keyframes[3:]:
            keyframe.rotation = turn @ keyframe.rotation
            keyframe.position = fit.positions[-1] + turn @ (keyframe.position - origin)
        for view, keyframe in enumerate(window[1:], 1):
            keyframe.rotation, keyframe.position = fit.rotations[view], fit.positions[view]
            keyframe.covariance = fit.covariances[view]
        is_wrong = fit.errors.max(axis=0) > _MAX_ERROR_PX * pixel_angle
        is_wrong |= fit.landmarks.inverse_depths < 0.01 * typical
        fit.landmarks.inverse_depth_variances[is_wrong] = np.inf
        return fit.landmarks
