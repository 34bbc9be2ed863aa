"""Tells from the tracks whether the view stands still."""

import math
from collections.abc import Sequence

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, length
from gyroless_ros.core.matching import common, distances
from gyroless_ros.core.values import WHEEL_HOLD_S, Tracks, WheelSample

STILL_PX = 0.5
"""The median feature moves by at most this many pixels at rest, beyond its noise."""
REST_S = 1.0
"""The view must stand still for this many seconds to count as at rest."""
_WHEEL_PLAY = 0.003  # metres or radians, by which the wheels of a base at rest may seem to move
_LEAST_TWIST = 0.02  # m/s or rad/s


class RestDetector:
    def __init__(self) -> None:
        self.flows = np.array([math.inf])
        """The distance in radians that each feature moved in the last frame."""
        self.still_s = 0.0
        self._last: Tracks | None = None
        self._first_still: Tracks | None = None
        self._wheels, self._are_wheels_heard = WheelSample(-(2**62), 0.0, 0.0), False
        self._rolled: Array = np.zeros(3)
        """The integral of the wheels' twist since the view stopped moving."""

    @property
    def is_at_rest(self) -> bool:
        return self.still_s >= REST_S

    @property
    def is_driven(self) -> bool:
        """Whether there are wheels, and they are turning."""
        return self._are_wheels_heard and math.hypot(*self._wheels[1:]) > _LEAST_TWIST

    def step(self, tracks: Tracks, wheels: Sequence[WheelSample] = ()) -> None:
        """Update the time at rest from a frame's tracks and wheel samples.

        Turning wheels end a rest before a distant scene shows the motion. If there are no tracks,
        the wheels alone decide.
        """
        last, first, self._last = self._last, self._first_still, tracks
        self.flows, limit = flows_between(last, tracks), STILL_PX * tracks.pixel_angle
        noise = median(self.flows)  # at rest, one frame's flow is only noise
        for sample in wheels:
            elapsed = (sample.stamp_ns - self._wheels.stamp_ns) * 1e-9
            self._rolled += np.multiply(sample[1:], min(elapsed, WHEEL_HOLD_S))
            self._wheels = sample
        self._are_wheels_heard = (tracks.stamp_ns - self._wheels.stamp_ns) * 1e-9 <= WHEEL_HOLD_S
        if len(tracks.ids) == 0:
            is_still = self._are_wheels_heard
        else:
            is_still = noise < 2 * limit and (
                median(flows_between(first, tracks)) < math.hypot(limit, noise)
            )
        if first and is_still and length(self._rolled) <= _WHEEL_PLAY:
            self.still_s = (tracks.stamp_ns - first.stamp_ns) * 1e-9
        else:
            self._first_still, self.still_s, self._rolled = tracks, 0.0, np.zeros(3)


def flows_between(before: Tracks | None, after: Tracks) -> Array:
    """Return the distance in radians that each shared feature has moved.

    Unless most of the features are shared, the result is one infinite value.
    """
    if before is not None:
        old, new = common(before.ids, after.ids)
        if 2 * len(old) > len(after.ids):
            return distances(before.rays, old, after.rays, new)
    return np.array([math.inf])
