"""Markers that a tap puts on a surface, and the distance between two of them.

A marker is kept in the map frame, where the camera's pose agrees best with the image. It moves with
the landmarks around it for as long as they are tracked. The scale is used only to give metres.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.rotations import Array, exp, length, log, norms
from gyroless_ros.core.matching import common
from gyroless_ros.core.values import Attitude, LocalMap, RelativePose, Status, Translation
from gyroless_ros.phone import surface
from gyroless_ros.phone.surface import Landmarks, NoSurface

_POSES_KEPT = 120  # a tap is late by the link's delay
_LONGEST_GAP_NS = 300_000_000  # between a tap and the frames on either side of it
_FEWEST_ANCHORS = 2
_ANCHOR_RADIUS = 0.02  # as a fraction of the depth; anchors within it have about equal weight
# Relative errors of the scale. It becomes known below the first, and is lost above the second.
_FOUND_SCALE, _LOST_SCALE = 0.1, 0.25
_BIASED_SCALE = 0.05  # the σ at which the scale's bias is as large as its σ
# Relative error of a distance from a real lens and accelerometer, as in the odometry.
_UNMODELLED = 0.025
_RAY_SIGMA = math.radians(0.3)
_SLIP_PER_METRE, _SLIP_PER_RADIAN = 0.02, 0.01  # shares of the camera's travel and turn
_NO_SCALE = "Markers need the scale, which is not known yet. Move the phone from side to side."
_NO_DOTS = "Move the phone sideways, so that it can measure depth for the markers."
_HINTS = "Tap among the dots to place a marker.", "Tap a second place to measure the distance."
_NO_LANDMARKS = Landmarks(np.zeros(0, np.int64), np.zeros((0, 3)), np.zeros(0))


class Distance(NamedTuple):
    metres: float
    sigma: float


@dataclass(eq=False)
class _Marker:
    point: Array
    covariance: Array
    """The point's covariance relative to the landmarks around it, in the map's unit."""
    anchor_ids: Array
    """The ids of the landmarks around the point that are still tracked."""
    anchor_weights: Array
    reach: float
    """The marker's distance from the camera when it was placed."""
    travelled: float = 0.0
    turned: float = 0.0
    """How far the camera has moved and turned since the marker lost its anchors."""
    unseen_variance: float = 0.0
    """The variance of the rotation that vision did not measure since the anchors were lost."""

    @property
    def slip(self) -> float:
        """The σ of the map's drift relative to the marker."""
        angle = math.sqrt((_SLIP_PER_RADIAN * self.turned) ** 2 + self.unseen_variance)
        return math.hypot(_SLIP_PER_METRE * self.travelled, angle * self.reach)


class Markers:
    """Holds up to two markers; a third replaces the older one.

    `notice` is the latest message for the user.
    """

    def __init__(self) -> None:
        self.distance: Distance | None = None
        """The most certain estimate so far, since the true distance does not change."""
        self.notice = ""
        self.notice_count = 0
        """Counts the notices, so that the page can show a repeated notice again."""
        self._markers: deque[_Marker] = deque(maxlen=2)
        self._taps: deque[tuple[int, Array]] = deque(maxlen=2)
        self._poses: deque[RelativePose] = deque(maxlen=_POSES_KEPT)
        self._map: LocalMap | None = None
        self._landmarks = _NO_LANDMARKS
        self._attitude: Attitude | None = None
        self._is_scale_known = False

    def __len__(self) -> int:
        return len(self._markers)

    @property
    def obstacle(self) -> str:
        """Why no tap can place a marker now. Empty if one can."""
        attitude = self._attitude
        if attitude is not None and attitude.velocity is None:
            return "This method does not measure distances. For markers, launch with method:=full."
        if attitude is None or attitude.status != Status.TRACKING:
            return "Markers need the status Tracking."
        return "" if self._is_scale_known else _NO_SCALE

    @property
    def hint(self) -> str:
        """What to do next for a measurement."""
        if len(self._markers) == 2 or self.obstacle not in ("", _NO_SCALE):
            return ""
        return self.obstacle or (_HINTS[len(self)] if len(self._landmarks.ids) else _NO_DOTS)

    def tap(self, stamp_ns: int, ray: Array) -> None:
        """Queues a tap until the pose at its stamp is known.

        `ray` is computed with the given calibration, not the learnt one.
        """
        if self.obstacle:
            self._tell(self.obstacle)
        else:
            self._taps.append((stamp_ns, ray))
            self._place_taps()

    def clear(self, reason: str = "") -> None:
        if reason and self._markers:
            last = f" They were {self.distance.metres:.2f} m apart." if self.distance else ""
            self._tell(f"The markers are cleared, because {reason}.{last}")
        self._markers.clear()
        self._taps.clear()
        self.distance = None

    def add_map(self, local_map: LocalMap) -> None:
        last, self._map = self._map, local_map
        if last and (last.chain, last.scale_epoch) != (local_map.chain, local_map.scale_epoch):
            self.clear("tracking has started again")
            self._poses.clear()
            self._is_scale_known = False
        elif last and last.revision == local_map.revision:
            return
        limit = _LOST_SCALE if self._is_scale_known else _FOUND_SCALE
        self._is_scale_known = bool(self._translation and _scale_error(self._translation) < limit)
        before, self._landmarks = self._landmarks, surface.known_landmarks(local_map)
        for marker in self._markers:
            _follow_anchors(marker, before, self._landmarks)
        self._measure()

    def add_pose(self, pose: RelativePose) -> None:
        if self._map is None or pose.chain != self._map.chain:
            return
        for marker in self._markers:
            if self._poses and not len(marker.anchor_ids):
                last = self._poses[-1]
                marker.travelled += length(pose.position - last.position)
                marker.turned += length(log(last.map_from_camera.T @ pose.map_from_camera))
                marker.unseen_variance += max(pose.unseen_variance - last.unseen_variance, 0)
        self._poses.append(pose)
        self._place_taps()

    def add_attitude(self, attitude: Attitude) -> None:
        self._attitude = attitude

    def in_camera(self, stamp_ns: int) -> tuple[Array, Array] | None:
        """The markers and the landmarks of known depth, in metres in a frame's optical frame."""
        pose = next((one for one in reversed(self._poses) if one.stamp_ns == stamp_ns), None)
        if pose is None or (translation := self._translation) is None:
            return None
        markers = np.reshape([marker.point for marker in self._markers], (-1, 3))
        landmarks = (_NO_LANDMARKS if self.obstacle else self._landmarks).points
        turn = translation.scale * pose.map_from_camera
        return (markers - pose.position) @ turn, (landmarks - pose.position) @ turn

    @property
    def _translation(self) -> Translation | None:
        return self._map.inertial.translation if self._map and self._map.inertial else None

    def _place_taps(self) -> None:
        while self._taps and self._poses and self._taps[0][0] <= self._poses[-1].stamp_ns:
            try:
                self._markers.append(self._marker_at(*self._taps.popleft()))
            except NoSurface as refusal:
                self._tell(str(refusal))
            else:
                self._tell("")
                self.distance = None
                self._measure()

    def _marker_at(self, stamp_ns: int, ray: Array) -> _Marker:
        assert self._map is not None  # or there would be no pose
        rotation, origin = self._pose_at(stamp_ns)
        ray = rotation @ true_rays(ray[None], self._map.lens_error)[0]
        depth, depth_error, rows = surface.hit(self._landmarks, origin, ray)
        point, rows = origin + depth * ray, np.sort(rows)
        covariance = depth**2 * (depth_error**2 * np.outer(ray, ray) + _RAY_SIGMA**2 * np.eye(3))
        apart = norms(self._landmarks.points[rows] - point) / depth
        weights = (apart + _ANCHOR_RADIUS) ** -2
        return _Marker(point, covariance, self._landmarks.ids[rows], weights, depth)

    def _pose_at(self, stamp_ns: int) -> tuple[Array, Array]:
        later = next(one for one in self._poses if one.stamp_ns >= stamp_ns)
        earlier = next((one for one in reversed(self._poses) if one.stamp_ns <= stamp_ns), None)
        if earlier is None or later.stamp_ns - earlier.stamp_ns > _LONGEST_GAP_NS:
            raise NoSurface("The computer did not get that picture. Tap again.")
        share = (stamp_ns - earlier.stamp_ns) / max(later.stamp_ns - earlier.stamp_ns, 1)
        turn = exp(share * log(earlier.map_from_camera.T @ later.map_from_camera))
        step = share * (later.position - earlier.position)
        return earlier.map_from_camera @ turn, earlier.position + step

    def _measure(self) -> None:
        if len(self._markers) < 2 or self.obstacle or (translation := self._translation) is None:
            return
        first, second = self._markers
        apart = length(second.point - first.point)
        along = (second.point - first.point) / max(apart, 1e-9)
        variance = along @ (first.covariance + second.covariance) @ along
        variance += first.slip**2 + second.slip**2
        variance += (_scale_error(translation) ** 2 + _UNMODELLED**2) * apart**2
        found = Distance(translation.scale * apart, translation.scale * math.sqrt(variance))
        best = self.distance  # compare relative errors, or a scale that is too small would win
        if best is None or found.sigma * best.metres < best.sigma * found.metres:
            self.distance = found

    def _tell(self, notice: str) -> None:
        self.notice, self.notice_count = notice, self.notice_count + 1


def _scale_error(translation: Translation) -> float:
    """The RMS error, as a share of the scale.

    With little acceleration the scale comes out too small, by a bias that grows as its σ squared.
    """
    sigma = translation.relative_error
    return math.hypot(sigma, sigma**2 / _BIASED_SCALE)


def _follow_anchors(marker: _Marker, before: Landmarks, after: Landmarks) -> None:
    """Moves a marker as its landmarks have moved from one revision of the map to the next."""
    kept, new_rows = common(marker.anchor_ids, after.ids)
    if len(kept) < _FEWEST_ANCHORS:
        kept, new_rows = kept[:0], new_rows[:0]
    marker.anchor_ids, marker.anchor_weights = marker.anchor_ids[kept], marker.anchor_weights[kept]
    if len(kept):
        steps = after.points[new_rows] - before.points[before.ids.searchsorted(marker.anchor_ids)]
        marker.point = marker.point + marker.anchor_weights @ steps / marker.anchor_weights.sum()
