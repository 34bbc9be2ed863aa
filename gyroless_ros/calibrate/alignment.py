"""First guesses of the mounting without a gyro, and every alternative that fits nearly as well.

After rotation into the map frame and smoothing, the specific force must equal a constant gravity
plus the visual path's acceleration at some scale. The equation is linear in every unknown but the
rotation. Eliminating the others leaves a quadratic form in its nine entries, which is searched over
all rotations.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Imu
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.core.geometry.rotations import Array, angle_of, exp, skew

DISTINCT = np.radians(15)
"""Rotations further apart than this are alternative hypotheses, not one solution."""

_TICK = 0.02
_SMOOTHING = 8  # ticks
_MIN_SECONDS = 1.5
_TYPICAL_RESIDUAL = 0.3  # m/s²
_BIAS_SIGMA, _LEVER_SIGMA = 0.3, 0.1
_ALTERNATIVE_RATIO = 2.5
_MAX_GUESSES = 4
_GENERATORS = np.array([skew(axis) for axis in np.eye(3)])


class Guess(NamedTuple):
    camera_from_imu: Array
    time_offset: float
    residual: float
    """m/s², root mean square."""
    scale: float
    """Metres per unit of the visual path. Negative if the path runs against the samples."""


def align(seen: Observations, path: Reconstruction, imu: Imu) -> list[Guess]:
    """Returns guesses of the mounting, best first. There are none if tracking never lasts."""
    stretches = [_Stretch(seen.times[rows], path, rows) for rows in _lasting(seen)]
    if not stretches:
        return []
    offsets = np.arange(-MAX_TIME_OFFSET, MAX_TIME_OFFSET + 1e-9, 0.01)
    forms = np.array([_quadratic_form(stretches, imu, offset) for offset in offsets])
    grid = _rotation_grid()
    entries = grid.reshape(-1, 9)
    costs = np.einsum("tni,ni->tn", entries @ forms, entries).min(axis=0)
    guesses: list[Guess] = []
    for mount in grid[np.argsort(costs)[: len(grid) // 4 : 12]]:
        for _ in range(3):
            best = int(np.argmin(forms @ mount.ravel() @ mount.ravel()))
            mount = _descend(forms[best], mount)
        residual = np.sqrt(max(forms[best] @ mount.ravel() @ mount.ravel(), 0))
        guesses.append(Guess(mount, float(offsets[best]), float(residual), 0.0))
    distinct: list[Guess] = []
    for guess in sorted(guesses, key=lambda guess: guess.residual):
        if all(angle_of(guess[0] @ other[0].T) > DISTINCT for other in distinct):
            distinct.append(guess)
    longest = max(stretches, key=lambda stretch: stretch.seconds)
    return [
        guess._replace(scale=longest.scale(imu, guess))
        for guess in distinct[:_MAX_GUESSES]
        if guess.residual <= _ALTERNATIVE_RATIO * distinct[0].residual
    ]


def _lasting(seen: Observations) -> list[Array]:
    runs = np.split(np.arange(len(seen.times)), np.flatnonzero(~seen.linked) + 1)
    return [rows for rows in runs if np.ptp(seen.times[rows]) >= _MIN_SECONDS]


def _smoothed(signal: Array) -> Array:
    margin = 2 * _SMOOTHING
    return gaussian_filter1d(signal, _SMOOTHING, axis=0, truncate=2)[margin:-margin:_SMOOTHING]


class _Stretch:
    """A stretch of unbroken visual tracking, which has one gravity vector and one scale."""

    def __init__(self, times: Array, path: Reconstruction, rows: Array) -> None:
        self.seconds = float(np.ptp(times))
        self._edges = np.arange(times[0], times[-1], _TICK)
        middles = self._edges[1:] - _TICK / 2
        attitude = CubicSpline(times, path.rotations[rows])
        self._rotations = attitude(middles)
        acceleration = CubicSpline(times, path.positions[rows])(middles, 2)
        self._by_bias_and_lever = _smoothed(np.dstack([self._rotations, attitude(middles, 2)]))
        count = len(self._by_bias_and_lever)
        own = np.dstack([np.tile(np.eye(3), (count, 1, 1)), _smoothed(acceleration)])
        self._own, self._triangle = np.linalg.qr(own.reshape(-1, 4))

    def rows(self, imu: Imu, offset: float) -> Array:
        """The linear system in the rotation's entries, the bias and the lever arm.

        Gravity and scale are projected out.
        """
        rows = np.dstack([self._by_mount(imu, offset), self._by_bias_and_lever]).reshape(-1, 15)
        return rows - self._own @ (self._own.T @ rows)

    def scale(self, imu: Imu, guess: Guess) -> float:
        specific_forces = self._by_mount(imu, guess.time_offset) @ guess.camera_from_imu.ravel()
        return float(self._own[:, 3] @ specific_forces.ravel() / (self._triangle[3, 3] + 1e-12))

    def _by_mount(self, imu: Imu, offset: float) -> Array:
        specific_forces = imu.means(self._edges + offset)[:, None, None, :3]
        return _smoothed(self._rotations[..., None] * specific_forces).reshape(-1, 3, 9)


def _quadratic_form(stretches: list[_Stretch], imu: Imu, offset: float) -> Array:
    rows = np.vstack([stretch.rows(imu, offset) for stretch in stretches])
    normal = rows.T @ rows
    priors = np.diag((_TYPICAL_RESIDUAL / np.repeat([_BIAS_SIGMA, _LEVER_SIGMA], 3)) ** 2)
    explained = normal[:9, 9:] @ np.linalg.solve(normal[9:, 9:] + priors, normal[9:, :9])
    return (normal[:9, :9] - explained) / len(rows)


def _descend(form: Array, mount: Array) -> Array:
    for _ in range(6):
        jacobian = (_GENERATORS @ mount).reshape(3, 9)
        normal = jacobian @ form @ jacobian.T + 1e-9 * np.eye(3)
        step = -np.linalg.solve(normal, jacobian @ form @ mount.ravel())
        mount = exp(step / max(1.0, 2 * float(np.linalg.norm(step)))) @ mount
    return mount


@cache
def _rotation_grid() -> Array:
    return np.asarray(
        Rotation.from_quat(np.random.default_rng(0).normal(size=(2000, 4))).as_matrix()
    )
