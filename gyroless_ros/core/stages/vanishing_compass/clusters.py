"""Sections 3.2 and 3.3 of the paper: adaptive RANSAC over pairs of segments, refined by SVD."""

import math
from collections.abc import Iterator

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, cross, unit
from gyroless_ros.core.stages.vanishing_compass.segments import Segments

_INLIER_ANGLE = math.radians(2)  # a short segment's error of slope
_CONFIDENCE = 0.999  # the probability that RANSAC draws at least one pair of inliers
_BATCH, _MAX_TRIALS = 48, 480  # pairs; enough for a cluster of an eighth of the segments
_MIN_CLUSTER = 4  # segments: twice the two that any point has


def vanishing_directions(segments: Segments, count: int) -> Iterator[Array]:
    """Yield up to `count` directions. Each uses the segments that the earlier ones left over."""
    random = np.random.default_rng(0)
    for _ in range(count):
        if len(segments) < _MIN_CLUSTER:
            return
        inliers = _largest_cluster(segments, random)
        if inliers.sum() < _MIN_CLUSTER:
            return
        yield _common_direction(segments[inliers])
        segments = segments[~inliers]


def trials_needed(inlier_ratio: float) -> float:
    """Equation 4: how many pairs to draw until one is all inliers."""
    return math.log(1 - _CONFIDENCE) / math.log1p(-min(max(inlier_ratio**2, 1e-9), 1 - 1e-9))


def _largest_cluster(segments: Segments, random: "np.random.Generator") -> Array:
    """Return the largest cluster's mask.

    Segments are weighted by length, as short ones fit anything.
    """
    shares = segments.lengths / segments.lengths.sum()
    best, ratio, trials = np.zeros(len(segments), bool), 0.0, 0
    while trials < min(trials_needed(ratio), _MAX_TRIALS):
        first, second = segments.normals[random.choice(len(segments), (2, _BATCH), p=shares)]
        meetings = cross(first, second)
        inliers = segments.misalignments(unit(meetings)) < _INLIER_ANGLE
        ratios = (inliers @ shares) * (np.abs(meetings).max(axis=1) > 1e-6)
        if ratios.max() > ratio:
            best, ratio = inliers[ratios.argmax()], float(ratios.max())
        trials += _BATCH
    return best


def _common_direction(cluster: Segments) -> Array:
    """Equation 6, with each line weighted by its precision."""
    return np.linalg.svd(cluster.normals / cluster.sigmas[:, None], full_matrices=False)[2][-1]
