"""Place recognition: a fixed number of earlier keyframes, searched for in this frame.

Only appearance and geometry are checked here. The filter decides whether a loop closure agrees with
the estimated attitude.
"""

import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, angle_of
from gyroless_ros.core.mapping.loop_verification import (
    MIN_INLIERS,
    Placement,
    QueryFrame,
)
from gyroless_ros.core.values import (
    MAX_KEYPOINTS,
    FilterState,
    Keypoints,
    LocalMap,
    LoopClosures,
    RelativePose,
    Tracks,
)
from gyroless_ros.kernels import kernel

# This many candidates are verified in full, so that aliasing shows. Twice as many are verified in
# part.
_CANDIDATES = 2
# Shares of the present tracks that date from a stored view. Above `_COVERS`, this frame need not be
# stored. Above `_TIED`, the view is not searched for, as a loop closure would add nothing.
_COVERS, _TIED = 0.45, 0.2
_WELL_RECOGNISED = 0.2  # share of the keypoints, above which a view need not be stored
_SAME_DIRECTION = math.radians(5)  # more than the map drifts between two visits
# A partial closure is tried with a keyframe if yaw may have drifted this far since it was stored,
# and it faces within this angle of the camera.
_MIN_PARTIAL_DRIFT, _FACING = math.radians(2), math.radians(65)
_WORD_OFFSETS = np.arange(16) << 16


class Lookup(NamedTuple):
    """The database's results for one frame. `LocalMap` documents these fields."""

    stored_slot: int = -1
    loop_closures: LoopClosures | None = None
    partial_loop_closures: LoopClosures | None = None


class KeyframeDatabase:
    def __init__(self, capacity: int) -> None:
        self._size = 0
        self._descriptors = np.zeros((capacity, MAX_KEYPOINTS, 32), np.uint8)
        self._rays = np.zeros((capacity, MAX_KEYPOINTS, 3), np.float32)
        self._shutter_jacobians = np.zeros_like(self._rays)
        self._counts = np.zeros(capacity, int)
        self._stamps = np.zeros(capacity, np.int64)
        self._map_from_views = np.zeros((capacity, 3, 3))
        # Ids only grow, so every live track up to this id has been tracked since that view.
        self._newest_ids = np.zeros(capacity, np.int64)
        # Each view's optical axis in the world, and its yaw's variance. These only guide the
        # search.
        self._axes = np.zeros((capacity, 3))
        self._yaw_variances = np.zeros(capacity)

    def step(
        self, tracks: Tracks, pose: RelativePose, local_map: LocalMap, state: FilterState | None
    ) -> Lookup:
        keypoints = tracks.keypoints
        if keypoints is None or len(keypoints.rays) < 2 * MIN_INLIERS or len(tracks.ids) == 0:
            return Lookup()
        query = QueryFrame(tracks, keypoints, pose, local_map)
        ties = tracks.ids.searchsorted(self._newest_ids[: self._size], "right") / len(tracks.ids)
        covered = bool((ties > _COVERS).any())
        ranked = self._ranked(keypoints.descriptors, np.flatnonzero(ties < _TIED))
        found = {}
        for slot in ranked[:_CANDIDATES].tolist():
            placed = query.verify(self._view(slot))
            if placed is None:
                break
            found[slot] = placed
            # If the keyframe's rotation has changed, it is aliased or the map has drifted, so this
            # frame is stored as well.
            agrees = angle_of(placed.map_from_view.T @ self._map_from_views[slot]) < _SAME_DIRECTION
            if agrees and placed.inlier_share > _WELL_RECOGNISED:
                covered, self._newest_ids[slot] = True, tracks.ids[-1]
                self._map_from_views[slot] = placed.map_from_view
        partial = {}
        for slot in self._partial_candidates(ranked, state) if state else ():
            if slot not in found and (placed := query.verify_partial(self._view(slot))):
                # Views that were stored since yaw was lost rank first, so an older view may not
                # have had the full test yet.
                if whole := query.verify(self._view(slot)):
                    found[slot] = whole
                else:
                    partial[slot] = placed
        closures = self._as_loop_closures(found), self._as_loop_closures(partial)
        slot = -1 if covered else self._store(tracks, keypoints, pose, state)
        return Lookup(slot, *closures)

    def _ranked(self, descriptors: Array, slots: Array) -> Array:
        """Rank the views by how many 16-bit words of their descriptors occur here, best first."""
        scores = _shared_words(descriptors, self._descriptors, slots)
        return slots[np.argsort(-scores, kind="stable")]

    def _partial_candidates(self, ranked: Array, state: FilterState) -> list[int]:
        # A correction that reduced the present yaw's variance also reduced that of the stored
        # views.
        np.minimum(self._yaw_variances, state.yaw_variance, out=self._yaw_variances)
        is_surer = state.yaw_variance - self._yaw_variances[ranked] > _MIN_PARTIAL_DRIFT**2
        faces_here = self._axes[ranked] @ state.world_from_camera[:, 2] > math.cos(_FACING)
        return list(ranked[is_surer & faces_here][: 2 * _CANDIDATES])

    def _view(self, slot: int) -> Keypoints:
        filled = slot, slice(self._counts[slot])
        return Keypoints(
            self._rays[filled], self._shutter_jacobians[filled], self._descriptors[filled]
        )

    def _as_loop_closures(self, placements: dict[int, Placement]) -> LoopClosures | None:
        if not placements:
            return None
        slots = np.array(list(placements))
        rotations, variances, _ = map(np.array, zip(*placements.values(), strict=True))
        return LoopClosures(slots, self._stamps[slots], rotations, variances)

    def _store(
        self, tracks: Tracks, keypoints: Keypoints, pose: RelativePose, state: FilterState | None
    ) -> int:
        slot = (
            self._size if self._size < len(self._stamps) else self._most_redundant(tracks.stamp_ns)
        )
        count = len(keypoints.rays)
        self._size = max(self._size, slot + 1)
        self._descriptors[slot] = 0
        self._descriptors[slot, :count] = keypoints.descriptors
        self._rays[slot, :count], self._counts[slot] = keypoints.rays, count
        self._shutter_jacobians[slot, :count] = keypoints.shutter_jacobians
        self._stamps[slot], self._newest_ids[slot] = tracks.stamp_ns, tracks.ids[-1]
        self._map_from_views[slot] = pose.map_from_camera
        self._axes[slot] = state.world_from_camera[:, 2] if state else 0
        self._yaw_variances[slot] = state.yaw_variance if state else 0
        return slot

    def _most_redundant(self, now_ns: int) -> int:
        """Choose the view to replace. Some views of every age are kept, and always the first."""
        order = np.argsort(self._stamps)
        stamps = np.append(self._stamps[order], now_ns)
        gaps = (stamps[2:] - stamps[:-2]) / np.sqrt(now_ns - stamps[1:-1] + 1e9)
        return int(order[1 + gaps.argmin()]) if len(gaps) else 0


@kernel
def _shared_words(descriptors: Array, views: Array, slots: Array) -> Array:
    words = np.zeros(16 << 16, bool)
    words[np.ascontiguousarray(descriptors).view(np.uint16) + _WORD_OFFSETS] = True
    words[_WORD_OFFSETS] = False  # the padding of views with few features
    hits = words.take(views[slots].view(np.uint16) + _WORD_OFFSETS)
    return np.count_nonzero(hits.reshape(len(slots), views.shape[1] * 16), axis=1)
