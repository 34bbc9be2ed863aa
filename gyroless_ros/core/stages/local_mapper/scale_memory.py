"""How sure the window may be of its scale. docs/odometry.md has the reasons."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, inverse
from gyroless_ros.core.stages.local_mapper.process_model import SCALE_WALK
from gyroless_ros.core.stages.local_mapper.window import Solution, Window
from gyroless_ros.core.stages.local_mapper.window_state import (
    BIAS,
    POSITION,
    SCALE,
    per_keyframe,
)

# Each σ is a share of the scale.
_UNKNOWN = 2.0
_FOUND = 0.06  # below which the links are linearised near enough to the truth
_FORGOTTEN = 4.0  # information on the log of the scale, a keyframe, until then
_DISAGREEING = 3.0  # variance factor
_NO_PARALLAX = 0.015  # scene depths, over which the map forgets its landmarks' depths
_UNIT_WALK, _UNIT_LOST = 0.05, 0.3  # by which its unit then strays a keyframe, and at most


class ScaleMemory:
    def __init__(self) -> None:
        self.sigma = _UNKNOWN
        """Of speeds and distances."""
        self._is_found = False
        self._noise: Array = np.zeros(0)

    def observe(self, window: Window, solution: Solution) -> None:
        self._measure(window, solution.covariance)
        covariance, scale = solution.covariance, window.state.scale
        # Given the bias, whose prior is all that tells the scale of a steady circle.
        row = covariance[SCALE.start]
        row = row - row[BIAS] @ inverse(covariance[BIAS, BIAS]) @ covariance[BIAS]
        variance = row[SCALE.start] / scale**2
        self._is_found |= bool(min(variance, self.sigma**2) < _FOUND**2)
        self._noise = np.zeros(len(row))
        if window.variance_factor > _DISAGREEING:  # a loose scale would let a fault bend the map
            return
        if not self._is_found:
            per_keyframe(row)[:, : POSITION.stop] = 0
            self._noise = math.sqrt(_FORGOTTEN) * row / scale
        elif window.baseline < _NO_PARALLAX and variance < _UNIT_LOST**2:
            self._noise[SCALE] = _UNIT_WALK * scale

    def fade(self, window: Window) -> None:
        """Process noise, for a window that is about to slide."""
        if len(self._noise) == len(window.state.vector) and self._noise.any():
            window.history = window.history.diffused(self._noise[:, None])

    def _measure(self, window: Window, covariance: Array) -> None:
        state = window.state
        # The scale's own variance includes that of the map's unit, which is no error in metres.
        of_speed = state.relative_speed_variance(covariance)
        variance = min(covariance[SCALE.start, SCALE.start] / state.scale**2, of_speed)
        variance *= max(window.variance_factor, 1)
        if window.steady is not None:  # whatever the window has gained since is noise
            walked = SCALE_WALK**2 * window.baseline / len(window.links)
            variance = max(variance, self.sigma**2 + walked)
        self.sigma = min(math.sqrt(max(variance, 0)), _UNKNOWN)
