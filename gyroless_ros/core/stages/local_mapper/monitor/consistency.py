"""A linear fit of the accelerometer's last few seconds to the visual path.

The second difference of three keyframes' positions equals a weighted mean of the acceleration
between them. That is linear in the scale, gravity, the bias and the lever arm. So one least-squares
solve tells how well each of many hypotheses about the accelerometer agrees with vision.
"""

from collections import deque

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Motion

STEP_S = 0.05
"""The samples are averaged over cells of this length."""
_MEMORY_S = 9.0
_LAG_S = 0.35  # between the three keyframes, so that a millimetre of noise is a small acceleration
_LONGEST_GAP_S = 0.3  # between two samples or two poses; a longer gap starts a new history
# Prior σs over the residual's of 0.1 m/s²: 0.4 m/s² for the bias, and 0.05 m for the lever arm.
_PRIORS = np.diag(1 / np.repeat([np.inf, 4.0, 0.5], 3))


class History:
    """The latest unbroken stretch of poses and samples. Times are seconds on the camera's clock."""

    def __init__(self) -> None:
        self.rotations: deque[tuple[float, Array]] = deque()
        self.samples: deque[tuple[float, Array, Array]] = deque()
        """A frame's time, and the ages and specific forces of its samples."""
        self.keyframes: dict[float, Array] = {}
        """Positions in the map, by time."""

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
        """Keyframes that have left the window keep the last position that it gave them."""
        kept = {time: at for time, at in self.keyframes.items() if time > times[-1] - _MEMORY_S}
        self.keyframes = kept | dict(zip(times, positions, strict=True))

    def clear(self) -> None:
        self.rotations.clear()
        self.samples.clear()

    @property
    def start(self) -> float:
        has_both = self.rotations and self.samples
        return max(self.rotations[0][0], self.samples[0][0]) if has_both else np.inf

    def mean_forces(self, edges: Array) -> Array:
        """(N - 1, 3) the mean specific force between each two of N times."""
        frames, ages, forces = zip(*self.samples, strict=True)
        times = np.repeat(frames, [len(one) for one in ages]) - np.concatenate(ages)
        times = np.concatenate([[times[0] - _MEMORY_S], times, [times[-1] + _MEMORY_S]])
        values = np.concatenate([forces[0][:1], *forces, forces[-1][-1:]])
        gains = (values[1:] + values[:-1]) * np.diff(times)[:, None] / 2
        integral = np.concatenate([np.zeros((1, 3)), gains.cumsum(axis=0)])
        return np.diff(_resampled(times, integral, edges), axis=0) / np.diff(edges)[:, None]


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
        triples = np.column_stack([before[middle], middle, after[middle]])
        a, b, c = knots[triples].T[..., None]
        self.edges = knots[0] + STEP_S * np.arange(np.ceil(self.span / STEP_S) + 1)
        """Of the cells for which `residuals` needs the forces."""
        cells = self.edges[:-1] + STEP_S / 2
        hats = np.maximum(np.minimum((cells - a) / (b - a), (c - cells) / (c - b)), 0)
        hats /= hats.sum(axis=1, keepdims=True)
        differences = 2 / np.hstack([(b - a) * (c - a), (a - b) * (c - b), (c - b) * (c - a)])
        times, rotations = map(np.array, zip(*history.rotations, strict=True))
        turned = _resampled(times, rotations.reshape(-1, 9), np.append(cells, knots))
        positions = np.array([history.keyframes[time] for time in knots.tolist()])
        poses = np.hstack([turned[len(cells) :], positions])
        accelerations = (differences[:, None] @ poses[triples])[:, 0]
        means = hats[:, None, :, None] * turned[: len(cells)].reshape(-1, 3, 3).transpose(1, 0, 2)
        self._mean_in_map = means.reshape(3 * len(middle), -1)
        self._swings, self._seen = accelerations[:, :9].reshape(-1, 3), accelerations[:, 9:].ravel()
        nuisances = [np.tile(np.eye(3), (len(middle), 1)), means.sum(axis=2).reshape(-1, 3)]
        # Neighbouring rows share their errors, so the priors must count as often as those do.
        self._independent = 3 * (self.span / _LAG_S - 1)
        priors = _PRIORS * np.sqrt(max(len(self._seen) / self._independent, 1))
        self._basis = np.linalg.qr(np.vstack([np.hstack([*nuisances, self._swings]), priors]))[0]

    def residuals(self, forces: Array, lever_arms: Array, is_seen: bool = True) -> Array:
        """(H,) m/s², RMS per axis, at each hypothesis's best scale, gravity and bias.

        Both the forces (H, cells, 3) and the lever arms (H, 3) are in the camera's frame. Unless
        the path `is_seen`, the scale is zero, which leaves all of the acceleration unexplained.
        """
        felt = self._mean_in_map @ forces.reshape(len(forces), -1).T - self._swings @ lever_arms.T
        values = np.zeros((len(self._basis), 1 + len(forces)))
        values[: len(felt), 0], values[: len(felt), 1:] = self._seen, felt
        values -= self._basis @ (self._basis.T @ values)
        seen, felt = values[:, :1], values[:, 1:]
        scales = np.maximum(seen.T @ felt / (np.sum(seen**2) + 1e-12), 0) * is_seen
        freedoms = len(self._seen) * max(1 - 6 / self._independent, 0.1)
        return np.sqrt(np.sum((felt - scales * seen) ** 2, axis=0) / freedoms)


def _resampled(times: Array, table: Array, at: Array) -> Array:
    return np.column_stack([np.interp(at, times, column) for column in table.T])
