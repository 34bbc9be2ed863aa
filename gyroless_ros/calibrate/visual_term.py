"""Reprojection errors. They are in pixels, for errors in angle would favour a long lens."""

import numpy as np
from scipy.sparse import csr_matrix

from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.normal_equations import sparse_rows
from gyroless_ros.calibrate.state import CONSTANTS, LENS, POSE, READOUT, State, rotate
from gyroless_ros.core.geometry.reprojection import tangents
from gyroless_ros.core.geometry.rotations import Array, cross

_STEP = 1e-6
_LOST_PX = 1e3


def visual_residuals(state: State, seen: Observations) -> Array:
    """(M, 2) predicted minus observed, as if every row were exposed at the frame's stamp."""
    sight = rotate(state.rotations[seen.views].swapaxes(1, 2), _geometry(state, seen)[2])
    shutter = state.constants[READOUT] * seen.shutter_jacobians
    errors = state.project(sight) + shutter - seen.pixels
    return np.clip(errors, -_LOST_PX, _LOST_PX)


def visual_jacobians(state: State, seen: Observations, weights: Array) -> tuple[csr_matrix, Array]:
    """Weighted, by the keyframes and constants (sparse), and by each landmark (M, 2, 3)."""
    directions, baselines, sight = _geometry(state, seen)
    hosts = seen.views[seen.firsts]
    camera_from_world = state.rotations[seen.views].swapaxes(1, 2)
    local = rotate(camera_from_world, sight)
    pixels = state.project(local)
    # Differences serve every distortion model.
    by_local = np.stack([state.project(local + step) - pixels for step in _STEP * np.eye(3)], 2)
    by_lens = [
        (state.with_constants(step).project(local) - pixels) / _STEP
        for step in _STEP * np.eye(CONSTANTS)[LENS]
    ]
    weights = (weights * (np.abs(pixels - seen.pixels).max(axis=1) < _LOST_PX))[:, None, None]
    by_sight = by_local @ camera_from_world * (weights / _STEP)
    by_host_position = state.inverse_depths[seen.landmarks, None, None] * by_sight
    blocks = [
        cross(by_sight, sight[:, None]),
        -by_host_position,
        cross(directions[:, None], by_sight),
        by_host_position,
        np.stack([*by_lens, seen.shutter_jacobians], axis=2) * weights,
    ]
    size = POSE * len(seen.times)
    columns = [
        POSE * seen.views[:, None] + np.arange(6),
        POSE * hosts[seen.landmarks, None] + np.arange(6),
        np.tile(size + np.r_[LENS, READOUT], (len(pixels), 1)),
    ]
    across = (state.rotations[hosts] @ tangents(state.rays).swapaxes(1, 2))[seen.landmarks]
    by_landmark = by_sight @ np.concatenate([across, baselines[:, :, None]], axis=2)
    by_state = sparse_rows(np.concatenate(blocks, axis=2), np.hstack(columns), size + CONSTANTS)
    return by_state, by_landmark


def _geometry(state: State, seen: Observations) -> tuple[Array, Array, Array]:
    """In the world: each landmark's first ray, the baseline to there, and the line of sight."""
    hosts = seen.views[seen.firsts]
    directions = rotate(state.rotations[hosts], state.rays)[seen.landmarks]
    baselines = state.positions[hosts[seen.landmarks]] - state.positions[seen.views]
    sight = directions + state.inverse_depths[seen.landmarks, None] * baselines
    return directions, baselines, sight
