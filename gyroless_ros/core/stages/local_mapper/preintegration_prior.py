"""What the accelerometer says of where the keyframes are.

The doubly integrated acceleration is too rough to improve a good visual fit. But it knows which
way the camera went, so it shows when the map is following a mirage or a moving object.
"""

from collections import deque

import numpy as np

from gyroless_ros.core.geometry.bundle import PathPrior
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import FeltPath

_HISTORY = 16
_ACCELERATION_ERROR = 0.15  # m/s², from tilt and bias
_ACCELERATION_WALK = 0.1  # m/s²/√s
_VELOCITY_WALK = 0.03  # m/s/√s
_JITTER_M = 0.003
# In scene depths, for keyframes inside the window and for those that have left it.
_JITTER, _SETTLED_JITTER = 0.002, 0.005
_SCALE_DOUBT_RANGE = (0.15, 0.5)
_KNOWN_SCALE = 0.25
_DEPTH_RANGE_M = (0.5, 20.0)
# Beyond this χ² the prior gives way: a knock that the accelerometer missed must not bend the map.
_GIVE_WAY = 200.0


class PathHistory:
    """The newest keyframes, each with its place in the map and on the felt path."""

    def __init__(self) -> None:
        self._entries: deque[tuple[float, Array, Array]] = deque(maxlen=_HISTORY)
        self._felt: FeltPath | None = None

    @property
    def has_scale(self) -> bool:
        return self._felt is not None and self._felt.scale_sigma < _KNOWN_SCALE * self._felt.scale

    def add(self, stamp_ns: int, position: Array, felt: FeltPath | None) -> None:
        if felt is None or self._felt is None or felt.since_ns != self._felt.since_ns:
            self._entries.clear()
        self._felt = felt
        if felt is not None:
            seconds = (stamp_ns - felt.since_ns) * 1e-9
            self._entries.append((seconds, position.copy(), felt.position))

    def settle(self, positions: Array) -> None:
        """Take the adjusted places of the newest keyframes."""
        for (_, kept, _), adjusted in zip(reversed(self._entries), positions[::-1], strict=False):
            kept[:] = adjusted

    def prior(self, free_count: int, nearness: float) -> PathPrior | None:
        """On the newest keyframes, given the older ones."""
        if self._felt is None or len(self._entries) < 3:
            return None
        free = min(free_count, len(self._entries) - 1)
        times, positions, felt = map(np.array, zip(*self._entries, strict=True))
        ages = times[-1] - times
        felt = felt - felt[-1] + ages[:, None] * self._felt.velocity
        depth = min(max(self._felt.scale / nearness, _DEPTH_RANGE_M[0]), _DEPTH_RANGE_M[1])
        per_metre = 1 / (depth * nearness)
        scale_doubt = np.clip(self._felt.scale_sigma * per_metre, *_SCALE_DOUBT_RANGE)

        jitter = np.where(np.arange(len(ages)) < len(ages) - free, _SETTLED_JITTER, _JITTER)
        kernel = _path_error(ages) + np.diag((jitter * depth) ** 2 + _JITTER_M**2)
        covariance = (kernel[:, None, :, None] * np.eye(3)[:, None]).reshape(felt.size, -1)
        covariance += scale_doubt**2 * np.outer(felt, felt)
        information = np.linalg.inv(covariance) / per_metre**2
        misfit = (positions - positions[-1] - per_metre * felt).ravel()
        pull, rows = information @ misfit, slice(-3 * free, None)
        departure = np.linalg.solve(information[rows, rows], pull[rows]).reshape(-1, 3)
        weight = 1 / (1 + misfit @ pull / _GIVE_WAY)
        return PathPrior(positions[-free:] - departure, weight * information[rows, rows])


def _path_error(ages: Array) -> Array:
    """Covariance along one axis of the felt path's error, whose start and speed are unknown."""
    short, long = np.minimum.outer(ages, ages), np.maximum.outer(ages, ages)
    return (
        100 * (1 + short * long)
        + (_ACCELERATION_ERROR * short * long / 2) ** 2
        + _VELOCITY_WALK**2 * short**2 * (3 * long - short) / 6
        + _ACCELERATION_WALK**2 * short**3 * (short**2 - 5 * short * long + 10 * long**2) / 120
    )
