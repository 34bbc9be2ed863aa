"""Minimal solvers inside RANSAC, on unit rays.

Thresholds are angles, and results are repeatable.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from gyroless_ros.core.geometry.reprojection import dots, squares
from gyroless_ros.core.geometry.rotations import Array, cross, exp, nearest_rotation, norms, unit
from gyroless_ros.kernels import kernel

# Fixed draws, so that a result depends on its input alone and not on earlier calls.
_MANY_PAIRS = np.outer(np.arange(1, 129), [0.7548776662, 0.5698402910]) % 1  # the R2 sequence
_PAIRS = _MANY_PAIRS[:48]
# OpenCV's solvers project onto the plane z = 1, which is ill-conditioned for rays far off the axis.
_MIN_FORWARD = 0.2


class Consensus(NamedTuple):
    """The second camera in the first one's frame, and the matches that agree."""

    rotation: Array
    position: Array
    inliers: Array


def two_point(first: Array, second: Array, threshold: float) -> Consensus | None:
    """The pure rotation with `first = rotation @ second`, refitted to its inliers."""
    if len(first) < 3:
        return None
    cosine = math.cos(threshold)
    inliers = _largest_consensus(first, second, _PAIRS, cosine)
    for _ in range(2):
        if np.count_nonzero(inliers) < 2:
            return None
        rotation = nearest_rotation((first.T * inliers) @ second)
        inliers = np.einsum("ni,ni->n", first @ rotation, second) > cosine
    return Consensus(rotation, np.zeros(3), inliers) if np.count_nonzero(inliers) >= 2 else None


@kernel
def _largest_consensus(first: Array, second: Array, draws: Array, cosine: float) -> Array:
    """Which rays agree with the best of the rotations that the drawn pairs give."""
    count = len(first)
    a = (draws[:, 0] * count).astype(int)
    b = (a + 1 + (draws[:, 1] * (count - 1)).astype(int)) % count
    candidates = _triads(first[a], first[b]).transpose(0, 2, 1) @ _triads(second[a], second[b])
    outer = (first[:, :, None] * second[:, None, :]).reshape(count, 9)
    agree = candidates.reshape(-1, 9) @ outer.T > cosine
    return agree[agree.sum(axis=1).argmax()]


def rotation_covariance(first: Array, second: Array, rotation: Array, floor: float) -> Array:
    """Covariance of a pure-rotation fit about the first frame's axes, from its residuals."""
    residuals = first - second @ rotation.T
    variance = max(np.sum(residuals**2) / max(2 * len(first) - 3, 1), floor**2)
    return variance * np.linalg.inv((len(first) + 1e-6) * np.eye(3) - first.T @ first)


def five_point(first: Array, second: Array, threshold: float) -> Consensus | None:
    """Rotation and unit baseline from the essential matrix."""
    usable = (first[:, 2] > _MIN_FORWARD) & (second[:, 2] > _MIN_FORWARD)
    if usable.sum() < 8:
        return None
    essential, mask = cv2.findEssentialMat(
        _on_plane(second[usable]),
        _on_plane(first[usable]),
        np.eye(3),
        cv2.USAC_DEFAULT,
        0.995,
        threshold,
    )
    if essential is None or essential.shape != (3, 3) or not np.isfinite(essential).all():
        return None
    inliers = usable.copy()
    inliers[usable] = mask.ravel() > 0
    first, second = first[inliers], second[inliers]
    one, other, baseline = cv2.decomposeEssentialMat(essential)
    # The other rotation of the twisted pair is half a turn off, so it aligns the rays far worse.
    # Unlike a count of points in front, this holds when every point is distant.
    rotation = max(one, other, key=lambda turn: np.sum(first * (second @ turn.T)))
    position = baseline.ravel()
    ahead = triangulate(first, second @ rotation.T, position) > 0
    return Consensus(rotation, position if ahead.mean() >= 0.5 else -position, inliers)


def three_point(points: Array, rays: Array, threshold: float) -> Consensus | None:
    """The camera's pose among known points, by Ke and Roumeliotis's P3P."""
    usable = rays[:, 2] > _MIN_FORWARD
    if usable.sum() < 6:
        return None
    found, turn, shift, chosen = cv2.solvePnPRansac(
        points[usable],
        _on_plane(rays[usable]),
        np.eye(3),
        None,
        iterationsCount=100,
        reprojectionError=threshold,
        flags=cv2.SOLVEPNP_AP3P,
    )
    if not found or chosen is None or not np.isfinite([turn, shift]).all():
        return None
    inliers = np.zeros(len(rays), bool)
    inliers[np.flatnonzero(usable)[chosen.ravel()]] = True
    rotation = exp(turn.ravel()).T
    return Consensus(rotation, -rotation @ shift.ravel(), inliers)


def upright_two_point(points: Array, rays: Array, threshold: float) -> Consensus:
    """The camera's yaw and position among known points, with z up for both points and rays.

    With gravity known, a draw needs only two true matches, so many of them may be wrong.
    Matches that come first are drawn more often.
    """
    first, second = (_MANY_PAIRS**2 * len(rays)).astype(int).T
    one, other, apart = rays[first], rays[second], points[first] - points[second]
    with np.errstate(all="ignore"):  # a draw without a solution gives NaN, and has no inliers
        # The pairs of ranges that give the points' difference in height form a line. The distance
        # between the points selects two solutions on that line.
        share = apart[:, 2:] / (one[:, 2:] ** 2 + other[:, 2:] ** 2)
        start = share * (one[:, 2:] * one + other[:, 2:] * other)
        along = other[:, 2:] * one - one[:, 2:] * other
        middle = -dots(start, along) / squares(along)
        root = np.sqrt(middle**2 + (squares(apart) - squares(start)) / squares(along))
        steps = (middle + [[1], [-1]] * root)[..., None]
        seen = start + steps * along
        yaws = np.arctan2(apart[:, 1], apart[:, 0]) - np.arctan2(seen[..., 1], seen[..., 0])
        rotations = np.zeros((yaws.size, 3, 3)) + np.eye(3)
        rotations[:, 0, 0] = rotations[:, 1, 1] = np.cos(yaws.ravel())
        rotations[:, 1, 0] = np.sin(yaws.ravel())
        rotations[:, 0, 1] = -rotations[:, 1, 0]
        reach = ((share * one[:, 2:] + steps * other[:, 2:]) * one).reshape(-1, 3, 1)
        positions = np.tile(points[first], (2, 1)) - (rotations @ reach)[..., 0]
        ahead = rotations.reshape(-1, 9) @ (points[:, :, None] * rays[:, None]).reshape(-1, 9).T
        ahead -= (positions[:, None] @ rotations)[:, 0] @ rays.T
        ranges = np.sqrt(squares(positions)[:, None] - 2 * positions @ points.T + squares(points))
        agree = ahead > math.cos(threshold) * ranges
    best = agree.sum(axis=1).argmax()
    return Consensus(rotations[best], positions[best], agree[best])


def triangulate(first: Array, second: Array, baseline: Array) -> Array:
    """Return the inverse depths along the rays `first`.

    Both sets of rays and the baseline, from the first camera to the second, are in one frame.
    """
    lever = cross(baseline, second)
    return np.sum(cross(first, second) * lever, axis=-1) / np.maximum(norms(lever) ** 2, 1e-18)


def _triads(a: Array, b: Array) -> Array:
    middle, apart = unit(a + b), unit(a - b)
    return np.stack([middle, apart, cross(middle, apart)], axis=1)


def _on_plane(rays: Array) -> Array:
    return rays[:, :2] / rays[:, 2:]
