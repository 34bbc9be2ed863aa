"""How well the last few seconds of vision and of the accelerometer fit, under any mounting.

Each gives the change of mean velocity from one short bin to the next. The difference is linear in
the extrinsic, so that all the usual mistakes can be tried at once; see docs/filter.md.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.local_mapper.motion_factors import Link
from gyroless_ros.core.stages.local_mapper.preintegration import Preintegrated
from gyroless_ros.core.stages.local_mapper.window_state import WindowState
from gyroless_ros.kernels import kernel

_BIN_S = 0.4  # long enough for a millimetre of noise to be a small acceleration
# Over the residual's σ of 0.1 m/s²: a bias or a rough extrinsic of 0.4 m/s², and a ruler's 0.05 m.
_BIAS_RATIO, _LEVER_ARM_RATIO = 4.0, 0.5
_PRIORS = np.diag(1 / np.repeat([np.inf, _BIAS_RATIO, _LEVER_ARM_RATIO], 3))
# The columns: what multiplies each unknown.
_FORCE, _UP, _TURNING, _PATH = slice(0, 12), slice(12, 15), slice(15, 18), 18

LinkTerms = tuple[float, Array]
"""A duration, and (2, 3, 19): the gain of velocity, and the mean velocity less the first."""


def link_terms(state: WindowState, slot: int, link: Link) -> LinkTerms | None:
    """None for a link that lacks a measurement."""
    if not math.isfinite(sum(link.sigmas.tolist())):
        return None
    return link.preintegrated.duration, _link_columns(state, slot, link.preintegrated, link.elapsed)


@kernel
def _link_columns(state: WindowState, slot: int, interval: Preintegrated, elapsed: float) -> Array:
    rotations, duration = state.rotations[slot : slot + 2], interval.duration
    terms = np.zeros((2, 3, 19))
    terms[:, :, _FORCE] = (rotations[:, None] @ interval.sums[0].reshape(2, 2, 3, 12)).sum(axis=0)
    terms[:, :, _UP] = -np.multiply.outer([duration, duration**2 / 2], np.eye(3))
    terms[1] += terms[0] * (interval.lags.mean() + interval.time_offset)
    terms[1] /= duration
    terms[1, :, _TURNING] = (rotations[0] - rotations[1]) / elapsed
    terms[1, :, _PATH] = (state.positions[slot] - state.positions[slot + 1]) / elapsed
    return terms


def mismatches(links: list[LinkTerms | None]) -> Array:
    """(N, 3, 19) the accelerometer's acceleration less vision's, between neighbouring bins."""
    rows, last, velocity, total, span = [], None, np.zeros((3, 19)), np.zeros((3, 19)), 0.0
    for link in links:
        if link is None:
            last, total, span = None, 0 * total, 0.0
            continue
        duration, (gained, mean) = link
        total, span = total + duration * (velocity + mean), span + duration
        velocity = velocity + gained
        if span >= _BIN_S:
            if last:
                rows.append((total / span - last[0]) / ((span + last[1]) / 2))
            last, total, span = (total / span, span), 0 * total, 0.0
    return np.array(rows)


def residuals(rows: Array, rotations: Array, levers: Array) -> Array:
    """(H,) m/s², RMS per axis, that each extrinsic leaves at its best scale, gravity and bias."""
    rows = rows.reshape(-1, 19)
    force = rows[:, _FORCE].reshape(-1, 3, 4)
    felt = (
        force[:, :, :3].reshape(-1, 9) @ rotations.reshape(-1, 9).T + rows[:, _TURNING] @ levers.T
    )
    columns = np.hstack([rows[:, _UP], force[:, :, 3], rows[:, _TURNING]])
    basis = np.linalg.qr(np.vstack([columns, _PRIORS]))[0]
    values = np.zeros((len(basis), 1 + len(rotations)))
    values[: len(rows), 0], values[: len(rows), 1:] = -rows[:, _PATH], felt
    values -= basis @ (basis.T @ values)
    seen, felt = values[:, :1], values[:, 1:]
    scales = np.maximum(seen.T @ felt / (np.sum(seen**2) + 1e-12), 0)
    return np.sqrt(np.sum((felt - scales * seen) ** 2, axis=0) / (len(rows) - 6))
