"""A fixed number of earlier views, and the search for them in the present one.

Only appearance and geometry are judged here. Whether a sighting fits what is known of the
attitude is for the filter to say.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from gyroless_ros.geometry.resection import resect
from gyroless_ros.geometry.rotations import Array, angle_of, unit
from gyroless_ros.geometry.solvers import two_point
from gyroless_ros.stages.matching import common, landmarks_of
from gyroless_ros.values import LocalMap, RelativePose, Sightings, Tracks

_CANDIDATES = 2
_MAX_HAMMING = 55
_MIN_INLIERS = 16
_ROUGH_GATE = math.radians(3)
_INLIER_PX = 3.0
_NOISE_FLOOR_PX = 0.7
_MAX_SIGMA = math.radians(1)
# In scene depths.
_POSITION_SIGMA = 0.1
# Shares of the present tracks: those that a view needs to stand for this frame, and those above
# which it is so well tied to the map that seeing it again would add nothing.
_COVERS, _TIED = 0.45, 0.2
_WELL_RECOGNISED = 0.2
_SAME_DIRECTION = math.radians(5)
_WORD_OFFSETS = np.arange(16) << 16


class _Sighting(NamedTuple):
    slot: int
    map_from_view: Array
    variance: float
    inlier_share: float
    distinct: bool


class ViewMemory:
    def __init__(self, capacity: int, features: int) -> None:
        self._size = 0
        self._descriptors = np.zeros((capacity, features, 32), np.uint8)
        self._rays = np.zeros((capacity, features, 3), np.float32)
        self._counts = np.zeros(capacity, int)
        self._stamps = np.zeros(capacity, np.int64)
        self._map_from_views = np.zeros((capacity, 3, 3))
        # Ids only grow, so every live track up to this one has been followed since the view.
        self._newest_ids = np.zeros(capacity, np.int64)

    def step(
        self, tracks: Tracks, pose: RelativePose, local_map: LocalMap
    ) -> tuple[int, Sightings | None]:
        """The slot that this frame was stored in, or -1, and the views that it shows."""
        rays = tracks.unrolled(local_map.extra_readout)
        ties = tracks.ids.searchsorted(self._newest_ids[: self._size], "right") / len(tracks.ids)
        covered = bool((ties > _COVERS).any())
        found = []
        for slot in self._most_alike(tracks.descriptors, np.flatnonzero(ties < _TIED)):
            sighting = self._verify(slot, tracks, pose, local_map)
            if sighting is None:
                break
            found.append(sighting)
            # A view that has turned is a twin or has drifted: store this one beside it.
            agrees = (
                angle_of(sighting.map_from_view.T @ self._map_from_views[slot]) < _SAME_DIRECTION
            )
            if agrees and sighting.inlier_share > _WELL_RECOGNISED:
                covered, self._newest_ids[slot] = True, tracks.ids[-1]
                self._map_from_views[slot] = sighting.map_from_view
        sightings = None
        if found:
            slots, rotations, variances, _, distinct = map(np.array, zip(*found, strict=True))
            sightings = Sightings(slots, self._stamps[slots], rotations, variances, distinct)
        worth_keeping = not covered and len(tracks.ids) >= 2 * _MIN_INLIERS
        return self._store(tracks, rays, pose) if worth_keeping else -1, sightings

    def _most_alike(self, descriptors: Array, slots: Array) -> list[int]:
        """Rank views by the 16-bit pieces of their descriptors that recur here exactly."""
        present = np.zeros(16 << 16, bool)
        present[np.ascontiguousarray(descriptors).view(np.uint16) + _WORD_OFFSETS] = True
        present[_WORD_OFFSETS] = False  # the padding of views with few features
        hits = present.take(self._descriptors[slots].view(np.uint16) + _WORD_OFFSETS)
        scores = np.count_nonzero(hits.reshape(len(slots), self._descriptors.shape[1] * 16), axis=1)
        return list(slots[np.argsort(-scores, kind="stable")[:_CANDIDATES]])

    def _verify(
        self, slot: int, tracks: Tracks, pose: RelativePose, local_map: LocalMap
    ) -> _Sighting | None:
        """Place a view among the present landmarks."""
        rows, seen = common(local_map.ids, tracks.ids)
        if len(rows) < _MIN_INLIERS:
            return None
        matches = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True).match(
            tracks.descriptors[seen], self._descriptors[slot, : self._counts[slot]]
        )
        pairs = [(m.queryIdx, m.trainIdx) for m in matches if m.distance <= _MAX_HAMMING]
        if len(pairs) < _MIN_INLIERS:
            return None
        here, there = np.array(pairs).T
        view_rays = unit(self._rays[slot, there].astype(float))
        rough = two_point(tracks.rays[seen[here]], view_rays, _ROUGH_GATE)
        if rough is None or rough.inliers.sum() < _MIN_INLIERS:
            return None
        here, view_rays = here[rough.inliers], view_rays[rough.inliers]
        fit = resect(
            landmarks_of(local_map, rows[here]),
            view_rays,
            pose.map_from_camera @ rough.rotation,
            pose.position,
            _POSITION_SIGMA / local_map.nearness,
            _NOISE_FLOOR_PX * tracks.pixel_angle,
        )
        inliers = seen[here[fit.errors < _INLIER_PX * tracks.pixel_angle]]
        variance = float(fit.covariance[:3, :3].trace())
        if len(inliers) < max(_MIN_INLIERS, 0.7 * len(here)) or variance > _MAX_SIGMA**2:
            return None
        distinct = self._fills_overlap(slot, tracks.rays @ rough.rotation, inliers)
        return _Sighting(slot, fit.rotation, variance, len(inliers) / len(tracks.ids), distinct)

    def _fills_overlap(self, slot: int, rays_in_view: Array, inliers: Array) -> bool:
        """Whether the match spans what both views see, as a repeated poster would not."""
        stored = self._rays[slot, : self._counts[slot], :2]
        low, high = stored.min(axis=0), stored.max(axis=0)
        cells = np.floor((rays_in_view[:, :2] - low) / (high - low + 1e-6) * 4).astype(int)
        inside = ((cells >= 0) & (cells < 4)).all(axis=1)
        cells = cells @ (1, 4)
        textured = np.bincount(cells[inside], minlength=16) >= 3
        matched = np.bincount(cells[inliers[inside[inliers]]], minlength=16) > 0
        return bool((textured & matched).sum() >= max(6, 0.7 * textured.sum()))

    def _store(self, tracks: Tracks, rays: Array, pose: RelativePose) -> int:
        slot = self._size if self._size < len(self._stamps) else self._most_crowded(tracks.stamp_ns)
        count = min(len(rays), self._rays.shape[1])
        self._size = max(self._size, slot + 1)
        self._descriptors[slot] = 0
        self._descriptors[slot, :count] = tracks.descriptors[:count]
        self._rays[slot, :count], self._counts[slot] = rays[:count], count
        self._stamps[slot], self._newest_ids[slot] = tracks.stamp_ns, tracks.ids[-1]
        self._map_from_views[slot] = pose.map_from_camera
        return slot

    def _most_crowded(self, now_ns: int) -> int:
        """The view to give up: thinning keeps some of every age, and always the very first."""
        order = np.argsort(self._stamps)
        stamps = np.append(self._stamps[order], now_ns)
        gaps = (stamps[2:] - stamps[:-2]) / np.sqrt(now_ns - stamps[1:-1] + 1e9)
        return int(order[1 + gaps.argmin()]) if len(gaps) else 0
