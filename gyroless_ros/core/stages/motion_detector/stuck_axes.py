"""Finds an accelerometer that goes on publishing one value.

So does a coarse sensor at rest, and a simulated one at a steady speed. It is stuck only if the
view moves, and either the axis had noise before or vision has seen the device tilt.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms

_MIN_RUN_S = 0.2  # longer than a driver holds a value between readings
_NOISY_SHARE = 0.5  # of the frames in which an axis with noise both rises and falls
_TILT = math.radians(2)  # moves any sensor's reading by several of its steps


class StuckAxes:
    def __init__(self) -> None:
        self._values: Array = np.full(3, np.nan)
        self._since: Array = np.zeros(3)
        self._directions: Array = np.zeros(3)
        self._noisiness: Array = np.zeros(3)
        self._travel: Array = np.zeros(3)
        self._up: tuple[Array, Array] = np.zeros(3), np.zeros(3)
        """In the map and in the camera, when the reading last changed."""

    def step(
        self, time: float, specific_forces: Array, travel: float, up: Array, map_from_camera: Array
    ) -> float:
        """For how many seconds it has been stuck. `travel` grows while the view moves."""
        steps = np.sign(np.diff(np.vstack([self._values, specific_forces]), axis=0))
        changed = steps.any(axis=0)
        steps = np.vstack([self._directions, np.nan_to_num(steps)])
        reverses = (steps > 0).any(axis=0) & (steps < 0).any(axis=0)
        self._noisiness += 0.1 * changed * (reverses - self._noisiness)
        self._values, self._directions = specific_forces[-1], steps[-1]
        self._since[changed], self._travel[changed] = time, travel
        if changed.any():
            self._up = map_from_camera @ up, up
        in_map, in_camera = self._up
        tilted = norms(in_map @ map_from_camera - in_camera) > _TILT
        runs = (time - self._since) * (travel > self._travel)
        run = runs.min() if tilted else (runs * (self._noisiness > _NOISY_SHARE)).max()
        return float(run) if run > _MIN_RUN_S else 0.0
