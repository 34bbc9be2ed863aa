"""The essential matrix by the linear eight-point algorithm in RANSAC, all samples at once."""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.geometry.solvers import Consensus, triangulate

_SAMPLES = 200  # 99% sure of one clean sample while under 37% of the matches are false
_MIN_MATCHES = 16


def eight_point(first: Array, second: Array, threshold: float) -> Consensus | None:
    """Rotation and unit baseline. It is blind where the points lie on one plane."""
    if len(first) < _MIN_MATCHES:
        return None
    rows = (first[:, :, None] * second[:, None]).reshape(-1, 9)
    samples = np.random.default_rng(0).random((_SAMPLES, len(rows))).argpartition(8)[:, :8]
    agree = _sampson(_solve(rows[samples]), first, second) < threshold
    inliers = agree[agree.sum(axis=1).argmax()]
    for _ in range(2):
        if inliers.sum() < _MIN_MATCHES:
            return None
        essential = _solve(rows[None, inliers])
        inliers = _sampson(essential, first, second)[0] < threshold
    left, _, right = np.linalg.svd(essential[0])
    left, right = left * np.linalg.det(left), right * np.linalg.det(right)
    quarter = np.array([[0.0, -1, 0], [1, 0, 0], [0, 0, 1]])
    turns = left @ quarter @ right, left @ quarter.T @ right
    first, second = first[inliers], second[inliers]
    rotation = max(turns, key=lambda turn: np.sum(first * (second @ turn.T)))
    ahead = triangulate(first, second @ rotation.T, left[:, 2]) > 0
    return Consensus(rotation, left[:, 2] * (1 if ahead.mean() >= 0.5 else -1), inliers)


def _solve(rows: Array) -> Array:
    """(S, 3, 3) from S systems of equations."""
    return np.linalg.eigh(rows.transpose(0, 2, 1) @ rows)[1][:, :, 0].reshape(-1, 3, 3)


def _sampson(essentials: Array, first: Array, second: Array) -> Array:
    """(S, N) radians."""
    lines, others = essentials @ second.T, essentials.transpose(0, 2, 1) @ first.T
    slopes = np.sum(lines**2 + others**2, axis=1)
    return np.abs(np.sum(lines * first.T, axis=1)) / np.sqrt(slopes + 1e-30)
