"""A fixed number of earlier views, and the search for them in the present one.

Only appearance and geometry are judged here. Whether a sighting fits what is known of the
attitude is for the filter to say.
"""

import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.geometry.resection import Landmarks, resect
from gyroless_ros.geometry.rotations import Array, angle_of, norms, unit
from gyroless_ros.geometry.solvers import two_point
from gyroless_ros.stages.matching import match_descriptors
from gyroless_ros.values import MAX_KEYPOINTS, Keypoints, LocalMap, RelativePose, Sightings, Tracks

_CANDIDATES = 2
_NEIGHBOURHOOD = 0.05
_MIN_INLIERS = 16
_ROUGH_GATE = math.radians(5)
_INLIER_PX = 3.0
_MIN_SPAN = 0.5
_NOISE_FLOOR_PX = 0.8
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


class ViewMemory:
    def __init__(self, capacity: int) -> None:
        self._size, self._readout = 0, 0.0
        self._descriptors = np.zeros((capacity, MAX_KEYPOINTS, 32), np.uint8)
        self._rays = np.zeros((capacity, MAX_KEYPOINTS, 3), np.float32)
        self._sweeps = np.zeros_like(self._rays)
        self._counts = np.zeros(capacity, int)
        self._stamps = np.zeros(capacity, np.int64)
        self._map_from_views = np.zeros((capacity, 3, 3))
        # Ids only grow, so every live track up to this one has been followed since the view.
        self._newest_ids = np.zeros(capacity, np.int64)

    def step(
        self, tracks: Tracks, keypoints: Keypoints, pose: RelativePose, local_map: LocalMap
    ) -> tuple[int, Sightings | None]:
        """The slot that this frame was stored in, or -1, and the views that it shows."""
        if len(keypoints.rays) < 2 * _MIN_INLIERS:
            return -1, None
        self._readout = local_map.extra_readout
        rays = unit(keypoints.rays + self._readout * keypoints.sweeps)
        scene = _place(rays, pose, local_map)
        ties = tracks.ids.searchsorted(self._newest_ids[: self._size], "right") / len(tracks.ids)
        covered = bool((ties > _COVERS).any())
        found = []
        for slot in self._most_alike(keypoints.descriptors, np.flatnonzero(ties < _TIED)):
            sighting = self._verify(
                slot,
                keypoints,
                scene,
                pose,
                tracks.pixel_angle,
                _narrowest(np.concatenate([tracks.rays, rays])),
            )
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
            slots, rotations, variances, _ = map(np.array, zip(*found, strict=True))
            sightings = Sightings(slots, self._stamps[slots], rotations, variances)
        return -1 if covered else self._store(tracks, keypoints, pose), sightings

    def _most_alike(self, descriptors: Array, slots: Array) -> list[int]:
        """Rank views by the 16-bit pieces of their descriptors that recur here exactly."""
        present = np.zeros(16 << 16, bool)
        present[np.ascontiguousarray(descriptors).view(np.uint16) + _WORD_OFFSETS] = True
        present[_WORD_OFFSETS] = False  # the padding of views with few features
        hits = present.take(self._descriptors[slots].view(np.uint16) + _WORD_OFFSETS)
        scores = np.count_nonzero(hits.reshape(len(slots), self._descriptors.shape[1] * 16), axis=1)
        return list(slots[np.argsort(-scores, kind="stable")[:_CANDIDATES]])

    def _verify(
        self,
        slot: int,
        keypoints: Keypoints,
        scene: Landmarks,
        pose: RelativePose,
        pixel: float,
        span: float,
    ) -> _Sighting | None:
        """Place a view among the present keypoints."""
        stored = self._descriptors[slot, : self._counts[slot]]
        here, there = match_descriptors(keypoints.descriptors, stored)
        if len(here) < _MIN_INLIERS:
            return None
        view_rays = self._rays[slot, there] + self._readout * self._sweeps[slot, there]
        view_rays = unit(view_rays.astype(float))
        rough = two_point(scene.directions[here], view_rays, _ROUGH_GATE)
        if rough is None or rough.inliers.sum() < _MIN_INLIERS:
            return None
        here, view_rays = here[rough.inliers], view_rays[rough.inliers]
        fit = resect(
            Landmarks(*(column[here] for column in scene)),
            view_rays,
            1.0,
            rough.rotation,
            pose.position,
            _POSITION_SIGMA / pose.nearness,
            _NOISE_FLOOR_PX * pixel,
        )
        inliers = here[fit.errors < _INLIER_PX * pixel]
        variance = float(fit.covariance[:3, :3].trace())
        if len(inliers) < max(_MIN_INLIERS, 0.6 * len(here)) or variance > _MAX_SIGMA**2:
            return None
        if _narrowest(scene.directions[inliers]) < _MIN_SPAN * span:
            return None
        if not self._fills_overlap(slot, scene.directions @ rough.rotation, inliers):
            return None
        share = len(inliers) / len(keypoints.rays)
        return _Sighting(slot, fit.rotation, variance, share)

    def _fills_overlap(self, slot: int, rays_in_view: Array, inliers: Array) -> bool:
        """Whether the match spans what both views see, as a repeated poster would not."""
        stored = self._rays[slot, : self._counts[slot], :2]
        low, high = stored.min(axis=0), stored.max(axis=0)
        cells = np.floor((rays_in_view[:, :2] - low) / (high - low + 1e-6) * 4).astype(int)
        inside = ((cells >= 0) & (cells < 4)).all(axis=1)
        cells = cells @ (1, 4)
        textured = np.bincount(cells[inside], minlength=16) >= 3
        matched = np.bincount(cells[inliers[inside[inliers]]], minlength=16) > 0
        return bool((textured & matched).sum() >= max(6, 0.6 * textured.sum()))

    def _store(self, tracks: Tracks, keypoints: Keypoints, pose: RelativePose) -> int:
        slot = self._size if self._size < len(self._stamps) else self._most_crowded(tracks.stamp_ns)
        count = len(keypoints.rays)
        self._size = max(self._size, slot + 1)
        self._descriptors[slot] = 0
        self._descriptors[slot, :count] = keypoints.descriptors
        self._rays[slot, :count], self._counts[slot] = keypoints.rays, count
        self._sweeps[slot, :count] = keypoints.sweeps
        self._stamps[slot], self._newest_ids[slot] = tracks.stamp_ns, tracks.ids[-1]
        self._map_from_views[slot] = pose.map_from_camera
        return slot

    def _most_crowded(self, now_ns: int) -> int:
        """The view to give up: thinning keeps some of every age, and always the very first."""
        order = np.argsort(self._stamps)
        stamps = np.append(self._stamps[order], now_ns)
        gaps = (stamps[2:] - stamps[:-2]) / np.sqrt(now_ns - stamps[1:-1] + 1e9)
        return int(order[1 + gaps.argmin()]) if len(gaps) else 0


def _place(rays: Array, pose: RelativePose, local_map: LocalMap) -> Landmarks:
    """Keypoints as landmarks, each at the depth of the map's landmarks around it."""
    directions = rays @ pose.map_from_camera.T
    baselines = local_map.origins - pose.position
    sights = local_map.directions + local_map.inverse_depths[:, None] * baselines
    depths = local_map.inverse_depths / norms(sights)
    weights = 1 / (1 + _NEIGHBOURHOOD**2 / 2 - directions @ unit(sights).T) ** 3
    weights /= local_map.inverse_depth_variances + (0.1 * local_map.nearness) ** 2
    weights /= weights.sum(axis=1, keepdims=True)
    means = weights @ depths
    variances = weights @ (depths**2 + local_map.inverse_depth_variances) - means**2
    origins = np.tile(pose.position, (len(rays), 1))
    return Landmarks(
        origins, directions, means, variances + (0.05 * local_map.nearness) ** 2, np.ones(len(rays))
    )


def _narrowest(rays: Array) -> float:
    """The spread of rays across the direction in which they spread least."""
    return math.sqrt(max(np.linalg.eigvalsh(rays.T @ rays / len(rays))[0], 0))
