"""The scene's three orthogonal directions, as the columns of `camera_from_scene`."""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, cross, exp, level, nearest_rotation, norms
from gyroless_ros.core.noise import GATE_SIGMAS
from gyroless_ros.core.stages.vanishing_compass.clusters import vanishing_directions
from gyroless_ros.core.stages.vanishing_compass.segments import Segments

HEADINGS = np.radians(np.arange(0.0, 90.0, 1.5))
"""The headings that `search_headings` tries. Turning by 90° would only swap the axes."""

UP_IN_UPRIGHT_CAMERA = np.array([0.0, -1.0, 0.0])

_UPRIGHT = level(UP_IN_UPRIGHT_CAMERA).T
_CLUSTERS = 4  # the three axes, and one of clutter
_ORTHOGONAL_WITHIN = math.radians(8)  # how far off two rough vanishing points may be
_SUPPORT_ANGLE = math.radians(2.5)  # a short segment's error of slope
# we refine the candidates with most support; the true one is nearly always there
_REFINED_CANDIDATES = 3
# Radians added to each segment's sigma, step by step, so that a rough start still converges.
_SLACKS = np.radians([1.5, 0.7, 0.3, 0.0, 0.0, 0.0])
# a prior on a candidate, as one axis leaves the rotation about it free
_START_SIGMA = math.radians(5)
_MIN_SEGMENTS_PER_AXIS = 3  # any two segments meet somewhere, so two prove nothing
_MIN_INLIERS = 10  # segments; fewer fit some axes by chance
_MIN_SHARE = 0.3  # the axes' least share of the segments' length; a scene without lines gives less
_MAX_SIGMA = math.radians(2)  # a fit with a larger σ has not found all three axes


class Axes(NamedTuple):
    camera_from_scene: Array
    covariance: Array
    """(3, 3) rad², about the camera's axes."""
    labels: Array
    """(N,) the column that each segment runs along, or -1."""


def find_axes(segments: Segments) -> Axes | None:
    """Find the axes in one image, ordered to lie nearest the camera's. None unless two are seen."""
    candidates = list(_candidates(segments, list(vanishing_directions(segments, _CLUSTERS))))
    candidates.sort(key=lambda candidate: -support(segments, candidate))
    fits = [refine(segments, _upright(one)) for one in candidates[:_REFINED_CANDIDATES]]
    best = max(fits, key=lambda fit: support(segments, fit.camera_from_scene), default=None)
    return best if best is not None and _is_convincing(segments, best) else None


def associate(camera_from_scene: Array, expected: Array, up_in_camera: Array) -> Array:
    """Of the 24 ways to label the axes, return the one with z up that is nearest `expected`."""
    heights = up_in_camera @ camera_from_scene
    vertical = int(np.abs(heights).argmax())
    z = camera_from_scene[:, vertical] * math.copysign(1, heights[vertical])
    x = camera_from_scene[:, vertical - 1]
    y = cross(z, x)
    namings = [np.column_stack([a, b, z]) for a, b in ((x, y), (y, -x), (-x, -y), (-y, x))]
    return max(namings, key=lambda naming: float(np.vdot(naming, expected)))


def support(segments: Segments, camera_from_scene: Array) -> float:
    """The length of the segments that run along these axes."""
    return float(_inlier_weights(segments, camera_from_scene.T).max(axis=0) @ segments.lengths)


def is_dominant(segments: Segments, axes: Axes) -> bool:
    """Whether the axes explain `_MIN_SHARE` of the length. Random segments give about half that."""
    return bool(support(segments, axes.camera_from_scene) >= _MIN_SHARE * segments.lengths.sum())


def search_headings(segments: Segments, known: Array) -> tuple[Array, Array]:
    """With the third axis known: the support at each of `HEADINGS`, and the best axes."""
    levelled = level(known)
    others = segments[segments.misalignments(known[None])[0] > _SUPPORT_ANGLE]
    cosines, sines = np.cos(HEADINGS)[:, None], np.sin(HEADINGS)[:, None]
    first = cosines * levelled[0] + sines * levelled[1]
    second = cosines * levelled[1] - sines * levelled[0]
    supports = (
        np.maximum(_inlier_weights(others, first), _inlier_weights(others, second)) @ others.lengths
    )
    best = supports.argmax()
    return supports, np.column_stack([first[best], second[best], known])


def refine(segments: Segments, camera_from_scene: Array) -> Axes:
    """Fit one rotation to all three clusters at once, by reweighted least squares."""
    each = np.arange(len(segments))
    for slack in _SLACKS:
        directions = camera_from_scene.T
        labels = segments.misalignments(directions).argmin(axis=0)
        spreads = segments.levers(directions)[labels, each] * np.hypot(segments.sigmas, slack)
        residuals, jacobian = plane_residuals(segments.normals, directions[labels])
        residuals, jacobian = residuals / spreads, jacobian / spreads[:, None]
        weights = np.maximum(1 - (residuals / GATE_SIGMAS) ** 2, 0) ** 2
        weighted = jacobian.T * weights
        covariance = np.linalg.inv(weighted @ jacobian + np.eye(3) / _START_SIGMA**2)
        camera_from_scene = exp(-covariance @ weighted @ residuals) @ camera_from_scene
    return Axes(camera_from_scene, covariance, np.where(weights > 0, labels, -1))


def plane_residuals(normals: Array, directions: Array) -> tuple[Array, Array]:
    """Return each direction's distance from its plane, and the Jacobian by their rotation."""
    return np.einsum("ij,ij->i", normals, directions), cross(directions, normals)


def _candidates(segments: Segments, directions: list[Array]) -> Iterator[Array]:
    """Section 4.1: the nearest rotation to three orthogonal directions, or to two."""
    limit = math.sin(_ORTHOGONAL_WITHIN)
    for first, second in combinations(directions, 2):
        if abs(first @ second) < limit:
            normal = cross(first, second)
            seen = (one for one in directions if norms(cross(one, normal)) < limit)
            third = next(seen, normal)
            yield nearest_rotation(
                np.column_stack([first, second, third * np.sign(third @ normal)])
            )
    # Clutter can take over a cluster, so we also search for two axes orthogonal to each direction.
    for direction in directions:
        yield search_headings(segments, direction)[1]


def _upright(camera_from_scene: Array) -> Array:
    return associate(camera_from_scene, _UPRIGHT, UP_IN_UPRIGHT_CAMERA) @ _UPRIGHT.T


def _inlier_weights(segments: Segments, directions: Array) -> Array:
    return np.maximum(1 - (segments.misalignments(directions) / _SUPPORT_ANGLE) ** 2, 0)


def _is_convincing(segments: Segments, axes: Axes) -> bool:
    inliers = axes.labels >= 0
    return bool(
        np.sort(np.bincount(axes.labels[inliers], minlength=3))[1] >= _MIN_SEGMENTS_PER_AXIS
        and inliers.sum() >= _MIN_INLIERS
        and is_dominant(segments, axes)
        and axes.covariance.trace() < _MAX_SIGMA**2
    )
