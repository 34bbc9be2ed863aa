"""Finds the features that are fixed to the camera: its own body, dirt, an emitter's dots.

Such a feature stays where it was born while something else shows that the camera moves: the wider
part of the view, or the accelerometer. One that has ever left its pixel is of the world.
"""

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.stages.matching import common
from gyroless_ros.core.stages.noise import TRACK_WANDER_PX
from gyroless_ros.core.values import Tracks

HIDDEN_SHARE = 0.75
"""Of the tracks being fixed, beyond which the rest are no better."""
_TRAVEL_PX = 4.0  # of the view; waiting longer lets a fixed feature bend the lens estimate

_BIRTH = np.dtype([("ray", float, 3), ("travel", float), ("time", float)])


class FixedFeatures:
    def __init__(self) -> None:
        self.flow = 0.0
        """Pixels by which most of the view moved in the last frame."""
        self.travel = 0.0
        """Its sum."""
        self._previous: Tracks | None = None
        self._births: Array = np.zeros(0, _BIRTH)
        self._is_fixed: Array = np.zeros(0, bool)

    def step(self, tracks: Tracks, time: float, rested_since: float) -> Array:
        """Which tracks are fixed. The accelerometer has moved after the time `rested_since`."""
        if len(tracks.ids) == 0:
            return self._is_fixed[:0]
        previous, self._previous = self._previous or tracks, tracks
        old, new = common(previous.ids[: len(self._births)], tracks.ids)
        rays, births = tracks.rays[new], self._births[old]
        strayed = norms(rays - births["ray"]) > TRACK_WANDER_PX * tracks.pixel_angle
        births["time"][strayed] = births["travel"][strayed] = np.inf
        flows = norms(rays - previous.rays[old]) / tracks.pixel_angle
        has_moved = np.isinf(births["time"])
        moving, still = (
            has_moved & (flows > TRACK_WANDER_PX / 5),
            ~(has_moved | self._is_fixed[old]),
        )
        # The world surrounds a passer-by, and reaches further than the robot's own body.
        self.flow = median(flows[moving]) if _spread(rays[moving]) > _spread(rays[still]) else 0.0
        self.travel += self.flow

        self._births = np.empty(len(tracks.ids), _BIRTH)
        self._births["ray"], self._births["travel"] = tracks.rays, self.travel
        self._births["time"] = time
        self._births[new] = births
        left_behind = self.travel - self._births["travel"] > _TRAVEL_PX
        # If nothing else is left, what moved was a passer-by after all.
        self._is_fixed = left_behind & (left_behind.mean() < HIDDEN_SHARE)
        self._is_fixed |= self._births["time"] < rested_since
        return self._is_fixed


def _spread(rays: Array) -> float:
    """Grows with the area that these features span; zero for too few to tell."""
    return float(np.linalg.det(rays.T @ rays / len(rays))) if len(rays) >= 8 else 0.0
