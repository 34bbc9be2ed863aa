"""Finds the features that are fixed to the camera: its own body, dirt, an emitter's dots.

Such a feature stays where it was born while something else shows that the camera moves: the wider
part of the view, or the accelerometer. One that has ever left its pixel is of the world.
"""

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import common, distances
from gyroless_ros.core.noise import TRACK_WANDER_PX
from gyroless_ros.core.values import Tracks
from gyroless_ros.kernels import kernel

HIDDEN_SHARE = 0.75
"""Of the tracks being fixed, beyond which the rest are no better."""
_TRAVEL_PX = 4.0  # of the view; waiting longer lets a fixed feature bend the lens estimate
_SETTING_OFF_S = 1.0  # after which even a robot that sets off towards a far wall sees it move


class FixedFeatures:
    def __init__(self) -> None:
        self.flow = 0.0
        """Pixels by which most of the view moved in the last frame."""
        self.travel = 0.0
        """Its sum."""
        self._previous: Tracks | None = None
        self._birth_rays: Array = np.zeros((0, 3))
        self._birth_travels: Array = np.zeros(0)
        self._birth_times: Array = np.zeros(0)
        """Both are infinite for a feature that has left its pixel."""
        self._is_fixed: Array = np.zeros(0, bool)
        self._moving_at = 0.0
        """When the accelerometer last had nothing against most of the features."""

    def step(self, tracks: Tracks, time: float, rested_since: float) -> Array:
        """Which tracks are fixed. The accelerometer has moved after the time `rested_since`."""
        if len(tracks.ids) == 0:
            return self._is_fixed[:0]
        previous, self._previous = self._previous or tracks, tracks
        old, new = common(previous.ids[: len(self._birth_rays)], tracks.ids)
        rays, wander = tracks.rays, TRACK_WANDER_PX * tracks.pixel_angle
        strayed = old[distances(self._birth_rays, old, rays, new) > wander]
        self._birth_times[strayed] = self._birth_travels[strayed] = np.inf
        flows, has_moved = (
            distances(previous.rays, old, rays, new),
            np.isinf(self._birth_times[old]),
        )
        moving, still = has_moved & (flows > wander / 5), ~(has_moved | self._is_fixed[old])
        # The world surrounds a passer-by, and reaches further than the robot's own body.
        is_world = _spread(rays, new[moving]) > _spread(rays, new[still])
        self.flow = median(flows[moving]) / tracks.pixel_angle if is_world else 0.0
        self.travel += self.flow

        self._birth_rays = _carried(self._birth_rays, old, rays.copy(), new)
        self._birth_travels = _carried(
            self._birth_travels, old, np.full(len(rays), self.travel), new
        )
        self._birth_times = _carried(self._birth_times, old, np.full(len(rays), time), new)
        self._is_fixed = self._birth_times < rested_since
        if np.count_nonzero(self._is_fixed) <= HIDDEN_SHARE / 2 * len(rays):
            self._moving_at = time
        elif time - self._moving_at < _SETTING_OFF_S:
            self._is_fixed = np.zeros(len(rays), bool)
        left_behind = self._birth_travels < self.travel - _TRAVEL_PX
        # If nothing else is left, what moved was a passer-by after all.
        if np.count_nonzero(left_behind) < HIDDEN_SHARE * len(rays):
            self._is_fixed |= left_behind
        return self._is_fixed


def _carried(before: Array, old: Array, now: Array, new: Array) -> Array:
    now[new] = before.take(old, axis=0)
    return now


def _spread(rays: Array, rows: Array) -> float:
    """Grows with the area that these features span; zero for too few to tell."""
    return _scatter(rays, rows) if len(rows) >= 8 else 0.0


@kernel
def _scatter(rays: Array, rows: Array) -> float:
    return float(np.linalg.det(rays[rows].T @ rays[rows] / len(rows)))
