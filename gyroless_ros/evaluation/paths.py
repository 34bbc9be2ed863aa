"""Errors of position and velocity against ground truth. An error of scale is never aligned away."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.rotations import UP, Array, norms

PATH_LENGTHS = (1, 2, 5, 10, 20, 50, 100, 200, 500, 1000)
"""Metres."""

_HALF_SPAN_S = 0.05  # at least, on either side, over which a velocity is taken from positions
_MAX_SPAN_S = 0.5


@dataclass(frozen=True, eq=False)
class Paths:
    """(N, 3) positions at the same times, each as it was given."""

    seconds: Array
    estimate: Array
    truth: Array

    def aligned(self) -> Array:
        """The estimate after the one shift and the one turn about gravity that fit best."""
        ours, theirs = (one - one.mean(axis=0) for one in (self.estimate, self.truth))
        (xx, xy), (yx, yy) = ours[:, :2].T @ theirs[:, :2]
        return _turned(ours, math.atan2(xy - yx, xx + yy)) + self.truth.mean(axis=0)

    def ate(self) -> float:
        """The absolute trajectory error: RMSE in metres, of the aligned estimate."""
        return _rms(self.aligned() - self.truth)

    def relative_errors(self, distances: Array, yaws: Array) -> dict[int, float]:
        """RMSE of the displacement over stretches of path, in percent of their length.

        `yaws` turn the estimate's heading to the truth's, which each stretch starts with.
        """
        errors = {}
        for length, starts, ends in stretches(distances):
            ours = _turned(self.estimate[ends] - self.estimate[starts], yaws[starts])
            errors[length] = 100 * _rms(ours - (self.truth[ends] - self.truth[starts])) / length
        return errors

    def velocity_rmse(self) -> float | None:
        """Of the aligned positions' rate of change. None if the poses are too far apart."""
        errors = velocities(self.seconds, self.aligned() - self.truth)
        errors = errors[np.isfinite(errors).all(axis=1)]
        return _rms(errors) if len(errors) else None

    def velocity_errors(self, estimated: Array, yaws: Array) -> Array:
        """(N, 3) along the estimate's axes; NaN where the true velocity is unknown."""
        return estimated - _turned(velocities(self.seconds, self.truth), -yaws)


def has_positions(positions: Array) -> bool:
    """A file with none holds zeros, or the same place throughout."""
    return bool(np.isfinite(positions).all() and np.ptp(positions, axis=0).any())


def stretches(distances: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each length up to half the path, with the first and last index of every such stretch."""
    for length in PATH_LENGTHS:
        if length <= distances[-1] / 2:
            ends = np.searchsorted(distances, distances + length)
            starts = np.flatnonzero(ends < len(ends))
            yield length, starts, ends[starts]


def velocities(seconds: Array, positions: Array) -> Array:
    """Central differences. NaN at the ends and beside gaps."""
    before = seconds.searchsorted(seconds - _HALF_SPAN_S + 1e-3, "right") - 1
    after = seconds.searchsorted(seconds + _HALF_SPAN_S - 1e-3)
    is_inside = (before >= 0) & (after < len(seconds))
    after = np.minimum(after, len(seconds) - 1)
    spans = seconds[after] - seconds[before]
    spans = np.where(is_inside & (spans <= _MAX_SPAN_S), spans, np.nan)
    return np.asarray((positions[after] - positions[before]) / spans[:, None])


def _turned(vectors: Array, yaws: Array | float) -> Array:
    return np.asarray(Rotation.from_rotvec(np.multiply.outer(yaws, UP)).apply(vectors))


def _rms(vectors: Array) -> float:
    return math.sqrt(np.mean(norms(vectors) ** 2))
