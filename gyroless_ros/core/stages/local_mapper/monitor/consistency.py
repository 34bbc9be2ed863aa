"""A linear fit of the accelerometer's last few seconds to the visual path.

The second difference of three keyframes' positions equals a weighted mean of the acceleration
between them. That is linear in the scale, gravity, the bias and the lever arm. So one least-squares
solve tells how well each of many hypotheses about the accelerometer agrees with vision.
"""

import math
from collections import deque
from itertools import takewhile

import numpy as np

from gyroless_ros.core.geometry.rotations import IDENTITY, Array
from gyroless_ros.core.values import Motion

STEP_S = 0.05
"""The samples are averaged over cells of this length."""
_MEMORY_S = 9.0
# The three keyframes are this far apart, so that a millimetre of noise is a small acceleration.
_LAG_S = 0.35
_LONGEST_GAP_S = 0.3  # between two samples or two poses; a longer gap starts a new history
_SLACK_S = 2 * _LONGEST_GAP_S  # any time in a history has a pose this near, on each side
# The priors' σs are 0.4 m/s² for the bias and 0.05 m for the lever arm. They are divided by the
# residual's σ of 0.1 m/s².
_PRIORS = np.diag(1 / np.repeat([np.inf, 4.0, 0.5], 3)).reshape(3, 3, 9)


class History:
    """The latest unbroken stretch of poses and samples. Times are seconds on the camera's clock."""

    def __init__(self) -> None:
        self.rotations: deque[tuple[float, Array]] = deque()
        self.samples: deque[tuple[float, Array, Array]] = deque()
        """For each frame: its time, and the ages and specific forces of its samples."""
        self.keyframes: dict[float, Array] = {}
        """The keyframes' positions in the map, by time."""
        self._integral: _ForceIntegral | None = None

    def add_frame(self, time: float, rotation: Array | None, motion: Motion | None) -> None:
        series: tuple[deque[tuple[float, Array]] | deque[tuple[float, Array, Array]], ...]
        series = self.rotations, self.samples
        if any(one and one[-1][0] < time - _LONGEST_GAP_S for one in series):
            self.clear()
        if rotation is not None:
            self.rotations.append((time, rotation))
        if motion and motion.sample_count:
            self.samples.append((time, motion.ages, motion.specific_forces))
        for one in series:
            while one and one[0][0] < time - _MEMORY_S:
                one.popleft()

    def place_keyframes(self, times: list[float], positions: Array) -> None:
        """Update the keyframes' positions. Those that have left the window keep their last one."""
        kept = {time: at for time, at in self.keyframes.items() if time > times[-1] - _MEMORY_S}
        self.keyframes = kept | dict(zip(times, positions, strict=True))

    def clear(self) -> None:
        self.rotations.clear()
        self.samples.clear()
        self._integral = None

    @property
    def start(self) -> float:
        has_both = self.rotations and self.samples
        return max(self.rotations[0][0], self.samples[0][0]) if has_both else np.inf

    def mean_forces(self, edges: Array) -> Array:
        """(N - 1, 3) the mean specific force between each two of N times."""
        if self._integral is None:
            time, ages, forces = self.samples[0]
            self._integral = _ForceIntegral(time - ages[0], forces[0])
        until = self._integral.until
        if new := list(takewhile(lambda one: one[0] > until, reversed(self.samples))):
            self._integral.extend(new[::-1])
        sums = self._integral.at(edges)
        return (sums[1:] - sums[:-1]) / (edges[1:] - edges[:-1])[:, None]


class _ForceIntegral:
    """The force's trapezoidal integral.

    The force is held constant beyond the first and last sample.
    """

    def __init__(self, time: float, force: Array) -> None:
        self.until = -np.inf
        """The time of the last frame whose samples have been added."""
        self._times, self._sums = np.array([time - _MEMORY_S]), np.zeros((1, 3))
        self._force = force

    def extend(self, samples: list[tuple[float, Array, Array]]) -> None:
        times = np.concatenate([self._times[-1:], *(time - ages for time, ages, _ in samples)])
        forces = np.concatenate([self._force[None], *(one[2] for one in samples)])
        gains = (forces[1:] + forces[:-1]) * ((times[1:] - times[:-1]) / 2)[:, None]
        first = max(self._times.searchsorted(times[-1] - 2 * _MEMORY_S) - 1, 0)
        self._times = np.concatenate([self._times[first:], times[1:]])
        self._sums = np.concatenate([self._sums[first:], self._sums[-1] + gains.cumsum(axis=0)])
        self.until, self._force = samples[-1][0], forces[-1]

    def at(self, times: Array) -> Array:
        beyond = np.maximum(times - self._times[-1], 0)[:, None]
        return _resampled(self._times, self._sums, times) + beyond * self._force


class PathFit:
    """The visual path between two times, ready to be compared with specific forces."""

    def __init__(self, history: History, start: float, end: float) -> None:
        start = max(start, history.start)
        knots = np.array([time for time in history.keyframes if start <= time <= end])
        before, after = knots.searchsorted(knots - _LAG_S) - 1, knots.searchsorted(knots + _LAG_S)
        (middle,) = ((before >= 0) & (after < len(knots))).nonzero()
        self.span = float(knots[-1] - knots[0]) if len(middle) else 0.0
        if not self.span:
            return
        triples = np.array([before[middle], middle, after[middle]]).T
        a, b, c = knots[triples].T[..., None]
        rise, fall, width = b - a, c - b, c - a
        self.edges = knots[0] + STEP_S * np.arange(math.ceil(self.span / STEP_S) + 1)
        """The edges of the cells for which `felt` needs the forces."""
        cells = self.edges[:-1] + STEP_S / 2
        hats = np.maximum(np.minimum((cells - a) / rise, (c - cells) / fall), 0)
        hats /= hats.sum(axis=1, keepdims=True)
        differences = 2 / np.concatenate([rise * width, -rise * fall, fall * width], axis=1)
        recent = [one for one in history.rotations if start - _SLACK_S < one[0] < end + _SLACK_S]
        times, rotations = zip(*recent, strict=True)
        table = np.concatenate(rotations).reshape(-1, 9)
        turned = _resampled(np.array(times), table, np.concatenate([cells, knots]))
        positions = np.array([history.keyframes[time] for time in knots.tolist()])
        poses = np.concatenate([turned[len(cells) :], positions], axis=1)
        accelerations = (differences[:, None] @ poses[triples])[:, 0]
        self._hats, self._rotations = hats, turned[: len(cells)].reshape(-1, 3, 3)
        self._swings, self._seen = accelerations[:, :9].reshape(-1, 3), accelerations[:, 9:].ravel()
        # Neighbouring rows have correlated errors, so we scale the priors up by the same
        # redundancy.
        self._independent = 3 * (self.span / _LAG_S - 1)
        nuisances = np.zeros((len(middle) + 3, 3, 9))  # by gravity, the bias and the lever arm
        nuisances[:-3, :, :3] = IDENTITY
        nuisances[:-3, :, 3:6] = (hats @ turned[: len(cells)]).reshape(-1, 3, 3)
        nuisances[:-3, :, 6:] = self._swings.reshape(-1, 3, 3)
        nuisances[-3:] = _PRIORS * math.sqrt(max(len(self._seen) / self._independent, 1))
        self._basis = np.linalg.qr(nuisances.reshape(-1, 9))[0]

    def felt(self, forces: Array) -> Array:
        """(rows, H) the mean accelerations in the map, from H series of forces (cells, 3, H)."""
        in_map = (self._rotations @ forces).reshape(len(forces), -1)
        return (self._hats @ in_map).reshape(-1, forces.shape[-1])

    def felt_through(self, readings: Array, mountings: Array) -> Array:
        """Like `felt`, for one series of readings (cells, 3) under H mountings (H, 3, 3)."""
        products = (self._rotations[..., None] * readings[:, None, None]).reshape(-1, 27)
        return (self._hats @ products).reshape(-1, 9) @ mountings.reshape(-1, 9).T

    def residuals(self, felt: Array, lever_arms: Array, is_seen: bool = True) -> Array:
        """Return (H,) RMS residuals per axis in m/s², after fitting scale, gravity and bias.

        Both the forces and the lever arms (H, 3) are in the camera's frame. If `is_seen` is false,
        the scale is set to zero, so the visual path explains none of the acceleration.
        """
        felt = felt - self._swings @ lever_arms.T
        values = np.zeros((len(self._basis), 1 + felt.shape[1]))
        values[: len(felt), 0], values[: len(felt), 1:] = self._seen, felt
        values -= self._basis @ (self._basis.T @ values)
        seen, felt = values[:, :1], values[:, 1:]
        scales = np.maximum(seen.T @ felt / (seen.T @ seen + 1e-12), 0) * is_seen
        freedoms = len(self._seen) * max(1 - 6 / self._independent, 0.1)
        return np.sqrt(((felt - scales * seen) ** 2).sum(axis=0) / freedoms)


def _resampled(times: Array, table: Array, at: Array) -> Array:
    """The table's rows, interpolated linearly. Beyond its ends, the first or the last row holds."""
    places = np.interp(at, times, np.arange(len(times), dtype=float))
    before = np.fmax(places, 0).astype(int)  # a time that is NaN gives a row of NaN
    rows, following = table.take(before, axis=0), table.take(before + 1, axis=0, mode="clip")
    return rows + (places - before)[:, None] * (following - rows)
