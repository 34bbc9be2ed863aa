"""Finds an accelerometer that goes on publishing one value.

A coarse sensor at rest also does that, and so does a simulated one at a steady speed. So an axis is
stuck only if the view moves, and either the axis had noise before or vision has seen the device
tilt.
"""

import math
from dataclasses import dataclass
from operator import sub

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, length
from gyroless_ros.core.values import FilterState

_MIN_RUN_S = 0.2  # longer than a driver holds a value between readings
_NOISY_SHARE = 0.5  # a noisy axis both rises and falls in more than this share of the frames
_TILT = math.radians(2)  # this tilt changes any sensor's reading by several quantisation steps


@dataclass
class _Axis:
    value: float = math.inf
    last_step: float = 0.0
    noisiness: float = 0.0
    changed_at: float = 0.0
    travel: float = 0.0
    """The view's total flow at the time `changed_at`."""

    def add(self, values: list[float], time: float, travel: float) -> bool:
        """Add a frame's readings, and return whether they changed."""
        steps = list(map(sub, values, [self.value, *values]))
        if has_changed := any(steps):
            steps[0] = steps[0] if math.isfinite(steps[0]) else 0.0
            reverses = min(self.last_step, *steps) < 0 < max(self.last_step, *steps)
            self.noisiness += 0.1 * (reverses - self.noisiness)
            self.changed_at, self.travel = time, travel
        self.value, self.last_step = values[-1], steps[-1]
        return has_changed


class StuckAxes:
    def __init__(self) -> None:
        self._axes = _Axis(), _Axis(), _Axis()
        self._attitude: tuple[Array, Array] = np.eye(3), np.eye(3)
        """`world_from_map` and `world_from_camera`, when the reading last changed."""

    def step(self, time: float, specific_forces: Array, travel: float, state: FilterState) -> float:
        """Return the seconds for which the sensor has been stuck.

        `travel` is the view's total flow.
        """
        readings = zip(self._axes, specific_forces.T.tolist(), strict=True)
        changes = [axis.add(values, time, travel) for axis, values in readings]
        if any(changes):
            self._attitude = state.world_from_map, state.world_from_camera
        if all(changes):
            return 0.0
        map_from_camera = state.world_from_map.T @ state.world_from_camera
        in_map, in_camera = (rotation[2] for rotation in self._attitude)
        tilted = length(in_map @ map_from_camera - in_camera) > _TILT
        runs = [
            (time - axis.changed_at)
            * (travel > axis.travel)
            * (tilted or axis.noisiness > _NOISY_SHARE)
            for axis in self._axes
        ]
        run = min(runs) if tilted else max(runs)
        return run if run > _MIN_RUN_S else 0.0
