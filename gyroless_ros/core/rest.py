"""Tells from the tracks whether the view stands still."""

import math
from collections.abc import Sequence

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import common, distances
from gyroless_ros.core.values import WHEEL_HOLD_S, Tracks, WheelSample

STILL_PX = 0.5
"""The most that the median feature moves at rest, beyond its noise."""
REST_S = 1.0
"""For how long the view must have stood still."""


class RestDetector:
    def __init__(self) -> None:
        self.flows = np.array([math.inf])
        """Radians by which each feature moved in the last frame."""
        self.still_s = 0.0
        self._last: Tracks | None = None
        self._first_still: Tracks | None = None
        self._wheels_ns: tuple[int, int] | None = None
        """When the wheels last turned, and when they were last heard."""

    @property
    def is_at_rest(self) -> bool:
        return self.still_s >= REST_S

    def step(self, tracks: Tracks, wheels: Sequence[WheelSample] = ()) -> None:
        """The wheels count only where there is nothing to see."""
        if wheels:
            is_still = not any(any(one[1:]) for one in wheels)
            turned_ns = self._wheels_ns[0] if is_still and self._wheels_ns else tracks.stamp_ns
            self._wheels_ns = turned_ns, tracks.stamp_ns
        last, first, self._last = self._last, self._first_still, tracks
        self.flows, limit = flows_between(last, tracks), STILL_PX * tracks.pixel_angle
        noise = median(self.flows)  # at rest, the flow of one frame is nothing else
        if (
            first
            and noise < 2 * limit
            and median(flows_between(first, tracks)) < math.hypot(limit, noise)
        ):
            self.still_s = (tracks.stamp_ns - first.stamp_ns) * 1e-9
        else:
            self._first_still, self.still_s = tracks, 0.0
        if len(tracks.ids) == 0 and self._wheels_ns:
            still_s, silent_s = ((tracks.stamp_ns - then) * 1e-9 for then in self._wheels_ns)
            self.still_s = still_s * (silent_s <= WHEEL_HOLD_S)


def flows_between(before: Tracks | None, after: Tracks) -> Array:
    """Radians. There is only one, which is infinite, unless most features were there before."""
    if before is not None:
        old, new = common(before.ids, after.ids)
        if 2 * len(old) > len(after.ids):
            return distances(before.rays, old, after.rays, new)
    return np.array([math.inf])
