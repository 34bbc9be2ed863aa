"""A prior on the keyframes' positions, from accelerometer preintegration.

The preintegrated displacement is too rough to improve a good visual fit. But it knows which
way the camera went, so it shows when the map is in a wrong minimum or follows a moving object.
"""

from collections import deque

import numpy as np

from gyroless_ros.core.geometry.bundle import PathPrior
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Preintegration

_HISTORY = 16
_ACCELERATION_ERROR = 0.15  # m/s², from tilt and bias
_ACCELERATION_WALK = 0.1  # m/s²/√s
_VELOCITY_WALK = 0.03  # m/s/√s
_JITTER_M = 0.003
# In scene depths, for keyframes inside the window and for those that have left it.
_JITTER, _SETTLED_JITTER = 0.002, 0.005
_SCALE_SIGMA_RANGE = (0.15, 0.5)
_KNOWN_SCALE = 0.25
_DEPTH_RANGE_M = (0.5, 20.0)
# Beyond this NIS the prior gives way: a knock that the accelerometer missed must not bend the map.
_CAUCHY_NIS = 200.0


class PathHistory:
    """The newest keyframes, each with its place in the map and its preintegrated one."""

    def __init__(self) -> None:
        self._entries: deque[tuple[float, Array, Array]] = deque(maxlen=_HISTORY)
        self._latest: Preintegration | None = None

    @property
    def has_scale(self) -> bool:
        latest = self._latest
        return latest is not None and latest.scale_sigma < _KNOWN_SCALE * latest.scale

    def add(self, stamp_ns: int, position: Array, preintegration: Preintegration | None) -> None:
        if (
            preintegration is None
            or self._latest is None
            or preintegration.since_ns != self._latest.since_ns
        ):
            self._entries.clear()
        self._latest = preintegration
        if preintegration is not None:
            seconds = (stamp_ns - preintegration.since_ns) * 1e-9
            self._entries.append((seconds, position.copy(), preintegration.position))

    def settle(self, positions: Array) -> None:
        """Take the adjusted places of the newest keyframes."""
        for (_, kept, _), adjusted in zip(reversed(self._entries), positions[::-1], strict=False):
            kept[:] = adjusted

    def prior(self, free_count: int, scene_inverse_depth: float) -> PathPrior | None:
        """On the newest keyframes, given the older ones."""
        if self._latest is None or len(self._entries) < 3:
            return None
        free = min(free_count, len(self._entries) - 1)
        times, positions, integrated = map(np.array, zip(*self._entries, strict=True))
        ages = times[-1] - times
        displacements = integrated - integrated[-1] + ages[:, None] * self._latest.velocity
        nearest, farthest = _DEPTH_RANGE_M
        depth = min(max(self._latest.scale / scene_inverse_depth, nearest), farthest)
        per_metre = 1 / (depth * scene_inverse_depth)
        scale_sigma = np.clip(self._latest.scale_sigma * per_metre, *_SCALE_SIGMA_RANGE)

        jitter = np.where(np.arange(len(ages)) < len(ages) - free, _SETTLED_JITTER, _JITTER)
        kernel = _path_error(ages) + np.diag((jitter * depth) ** 2 + _JITTER_M**2)
        covariance = (kernel[:, None, :, None] * np.eye(3)[:, None]).reshape(3 * len(ages), -1)
        covariance += scale_sigma**2 * np.outer(displacements, displacements)
        information = np.linalg.inv(covariance) / per_metre**2
        residual = (positions - positions[-1] - per_metre * displacements).ravel()
        gradient, rows = information @ residual, slice(-3 * free, None)
        deviation = np.linalg.solve(information[rows, rows], gradient[rows]).reshape(-1, 3)
        weight = 1 / (1 + residual @ gradient / _CAUCHY_NIS)
        return PathPrior(positions[-free:] - deviation, weight * information[rows, rows])


def _path_error(ages: Array) -> Array:
    """Covariance along one axis of the preintegration's error; start and speed are unknown."""
    short, long = np.minimum.outer(ages, ages), np.maximum.outer(ages, ages)
    return (
        100 * (1 + short * long)
        + (_ACCELERATION_ERROR * short * long / 2) ** 2
        + _VELOCITY_WALK**2 * short**2 * (3 * long - short) / 6
        + _ACCELERATION_WALK**2 * short**3 * (short**2 - 5 * short * long + 10 * long**2) / 120
    )
