"""Finds the features that are fixed to the camera: its own body, dirt, an emitter's dots.

Such a feature stays at its first pixel while the rest of the view or the accelerometer shows that
the camera moves. A feature that has ever left its pixel belongs to the world.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import common, distances
from gyroless_ros.core.noise import TRACK_WANDER_PX
from gyroless_ros.core.values import Tracks
from gyroless_ros.kernels import kernel

HIDDEN_SHARE = 0.75
"""If more than this share of the tracks is fixed, the others are not trusted either."""
# A feature is fixed if it stays while the view moves this far. Waiting longer would let it bias the
# estimate of the lens.
_TRAVEL_PX = 4.0
_SETTING_OFF_S = 1.0  # a robot that starts towards a far wall sees it move within this time


class _Features(NamedTuple):
    """The last frame's features."""

    ids: Array
    rays: Array
    birth_rays: Array
    birth_travels: Array
    birth_times: Array
    """When each feature was first seen. This and `birth_travels` are infinite once it has moved."""


class FixedFeatures:
    def __init__(self) -> None:
        self.flow = 0.0
        """Pixels by which most of the view moved in the last frame."""
        self.travel = 0.0
        """The sum of the flows so far."""
        self._last = _Features(np.zeros(0, np.int64), *np.zeros((2, 0, 3)), *np.zeros((2, 0)))
        self._is_fixed: Array = np.zeros(0, bool)
        self._moving_at = 0.0
        """The last time at which the accelerometer marked only a few features as fixed."""

    def step(self, tracks: Tracks, time: float, rested_since: float) -> Array:
        """Return a mask of the fixed tracks. The device has moved after the time `rested_since`."""
        if len(tracks.ids) == 0:
            return self._is_fixed[:0]
        ids, rays, now = tracks.ids, tracks.rays, (self.travel, time)
        self.flow, *births = _carry_births(
            self._last, self._is_fixed, ids, rays, tracks.pixel_angle, TRACK_WANDER_PX, *now
        )
        self._last = _Features(ids, rays, *births)
        self.travel += self.flow
        self._is_fixed = self._last.birth_times < rested_since
        if np.count_nonzero(self._is_fixed) <= HIDDEN_SHARE / 2 * len(rays):
            self._moving_at = time
        elif time - self._moving_at < _SETTING_OFF_S:
            self._is_fixed = np.zeros(len(rays), bool)
        left_behind = self._last.birth_travels < self.travel - _TRAVEL_PX
        # If nearly all features would be fixed, the ones that moved were on a passer-by.
        if np.count_nonzero(left_behind) < HIDDEN_SHARE * len(rays):
            self._is_fixed |= left_behind
        return self._is_fixed


@kernel
def _carry_births(
    last: _Features,
    was_fixed: Array,
    ids: Array,
    rays: Array,
    pixel_angle: float,
    wander_px: float,
    travel: float,
    time: float,
) -> tuple[float, Array, Array, Array]:
    """Return the view's flow in pixels, and each feature's first ray, travel and time."""
    (old, new), wander = common(last.ids, ids), wander_px * pixel_angle
    has_strayed = distances(last.birth_rays, old, rays, new) > wander
    flows = distances(last.rays, old, rays, new)
    has_moved = has_strayed | np.isinf(last.birth_times[old])
    moving, still = has_moved & (flows > wander / 5), ~(has_moved | was_fixed[old])
    # The background is spread more widely than a passer-by or the robot's own body.
    is_world = _spread(rays[new[moving]]) > _spread(rays[new[still]])
    flow = median(flows[moving]) / pixel_angle if is_world else 0.0

    birth_rays = rays.copy()
    travels, times = np.full(len(rays), travel + flow), np.full(len(rays), time)
    birth_rays[new] = last.birth_rays[old]
    travels[new] = np.where(has_moved, np.inf, last.birth_travels[old])
    times[new] = np.where(has_moved, np.inf, last.birth_times[old])
    return flow, birth_rays, travels, times


def _spread(rays: Array) -> float:
    """Return a measure of the area that these features span, or zero if there are too few."""
    return float(np.linalg.det(rays.T @ rays / len(rays))) if len(rays) >= 8 else 0.0
