"""Estimates the camera's pose and its covariance from the features of one place."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.reprojection import dots, median
from gyroless_ros.core.geometry.resection import Landmarks, Resection, resect
from gyroless_ros.core.geometry.rotations import (
    UP,
    Array,
    angle_of,
    exp,
    length,
    norms,
    unit,
    yaw_of,
)
from gyroless_ros.core.geometry.solvers import upright_two_point
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.loop_verification import narrowest_spread
from gyroless_ros.core.mapping.places import Features
from gyroless_ros.core.mapping.pose_graph import Relative
from gyroless_ros.core.matching import MAX_HAMMING, descriptor_distances

FOCAL = 240.0
"""Pixels per radian at which every camera's features are found, so that they look the same."""
_NOISE = 0.8 / FOCAL  # corners are whole pixels
_FEWEST_MATCHES, _FEWEST_INLIERS = 10, 20
_CLEARLY_NEARER = 6  # bits by which a match must beat every other feature of the place
_ROUGH_GATE, _SEARCH_RADIUS = 0.03, 0.025  # radians
_FARTHEST = 10.0  # in typical depths; RANSAC moves any further feature to this depth
_MAX_TILT = math.radians(5)  # the fit's tilt may differ this much from gravity's
_LEAST_SPAN = 0.06  # the inliers' least spread in radians; less may be one poster
# The errors of neighbouring depths are alike, and the lens is not perfect.
_FIT_INFLATION, _DEPTH_ERROR, _YAW_ERROR = 4.0, 0.03, math.radians(0.2)
_ELSEWHERE = 0.15  # a match this many radians from its expected direction is another point


class View(NamedTuple):
    """This frame's features."""

    level_from_camera: Array
    rays: Array
    descriptors: Array
    inverse_depths: Callable[[Array], tuple[Array, Array]]
    """Returns the inverse depths along some rays, and their σs, which are large if unknown."""


class Fix(NamedTuple):
    place: int
    relative: Relative
    """The pose of the present level frame in that of the place."""
    inliers: int
    depth: float
    """The typical depth of the matched features, in the unit of the place."""


def locate(view: View, place: int, stored: Features) -> Fix | None:
    """Locate a view at a place. It starts from unique matches, as tiles give many wrong ones."""
    if min(len(stored.descriptors), len(view.descriptors)) < _FEWEST_INLIERS:
        return None
    distances = descriptor_distances(stored.descriptors, view.descriptors)
    matches = _unique_matches(distances, stored.directions)
    found = _fitted(view.rays @ view.level_from_camera.T, stored, distances, *matches)
    if found is None:
        return None
    fit, there, here, typical = found
    if len(here) < _FEWEST_INLIERS or _tilt_of(fit.rotation) > _MAX_TILT:
        return None
    if narrowest_spread(view.rays[here]) < _LEAST_SPAN:
        return None
    scale, scale_sigma = _scale(Features(*(one[there] for one in stored)), view, here, fit.position)
    covariance = np.zeros((5, 5))
    covariance[:4, :4] = _FIT_INFLATION * fit.covariance[np.ix_(*[[3, 4, 5, 2]] * 2)]
    stray = _DEPTH_ERROR * math.hypot(length(fit.position), 0.1 / typical)
    covariance += np.diag([stray, stray, stray, _YAW_ERROR, scale_sigma]) ** 2
    relative = Relative(np.array([*fit.position, yaw_of(fit.rotation), scale]), covariance)
    return Fix(place, relative, len(here), 1 / typical)


def rival_inliers(features: Features, stored: Features, pose: Array) -> int:
    """How many of one place's features fit another place at a pose that is not the true one.

    `pose` is that of the first place in the frame of the second, whose features are `stored`.
    """
    distances = descriptor_distances(stored.descriptors, features.descriptors)
    distances[_sights(stored, pose) @ features.directions.T > math.cos(_ELSEWHERE)] = MAX_HAMMING
    there, here = _mutual(distances)
    order = distances[there, here].argsort(kind="stable")
    found = _fitted(features.directions, stored, distances, there[order], here[order])
    return 0 if found is None else len(found[1])


def _fitted(
    rays: Array, stored: Features, distances: Array, there: Array, here: Array
) -> tuple[Resection, Array, Array, float] | None:
    """Fit a pose to these matches, and refit it to all matches near their predicted directions.

    The `rays` are in a level frame. Return the fit, its inliers' indices in the place and in the
    rays, and the typical inverse depth.
    """
    if len(here) < _FEWEST_MATCHES:
        return None
    typical = median(stored.inverse_depths[there])
    points = stored.directions / np.maximum(stored.inverse_depths, typical / _FARTHEST)[:, None]
    rough = upright_two_point(points[there], rays[here], _ROUGH_GATE)
    if rough.inliers.sum() < _FEWEST_MATCHES:
        return None
    matches = there[rough.inliers], here[rough.inliers]
    fit = _refined(stored, rays, matches, rough.rotation, rough.position, typical)
    expected = unit(points - fit.position) @ fit.rotation
    nearby = np.where(expected @ rays.T > math.cos(_SEARCH_RADIUS), distances, MAX_HAMMING)
    there, here = _mutual(nearby)
    if len(here) < _FEWEST_MATCHES:
        return None
    fit = _refined(stored, rays, (there, here), fit.rotation, fit.position, typical)
    agree = fit.errors < 3 * _NOISE
    return fit, there[agree], here[agree], typical


def lie_elsewhere(directions: Array, alike: Features, poses: Array) -> Array:
    """Return which `alike` features are other points than those seen in these directions.

    Each row of `poses` is the pose of the direction's level frame, in that of the feature's place.
    """
    return dots(_sights(alike, poses), directions) < math.cos(_ELSEWHERE)


def _sights(stored: Features, poses: Array) -> Array:
    """The directions of the features in the level frame at one pose, or at one for each."""
    sights = stored.directions - stored.inverse_depths[:, None] * poses[..., similarity.POSITION]
    return unit((sights[:, None] @ similarity.matrix(poses))[:, 0])


def _mutual(distances: Array) -> tuple[Array, Array]:
    """The rows and the columns that are each other's nearest."""
    rows, columns = np.arange(len(distances)), distances.argmin(axis=1)
    is_mutual = (distances[:, columns].argmin(axis=0) == rows) & (
        distances[rows, columns] < MAX_HAMMING
    )
    return rows[is_mutual], columns[is_mutual]


def _unique_matches(distances: Array, directions: Array) -> tuple[Array, Array]:
    """Return the mutual matches, most distinctive first, without those on a repeating pattern."""
    rows, columns = _mutual(distances)
    is_apart = directions @ directions[rows].T < math.cos(_SEARCH_RADIUS)
    others = np.where(is_apart, distances[:, columns], 256).min(axis=0)
    margins = others.astype(int) - distances[rows, columns]
    kept = np.argsort(-margins, kind="stable")[: np.count_nonzero(margins >= _CLEARLY_NEARER)]
    return rows[kept], columns[kept]


def _refined(
    stored: Features,
    rays: Array,
    matches: tuple[Array, Array],
    rotation: Array,
    position: Array,
    typical: float,
) -> Resection:
    there, here = matches
    depths = stored.inverse_depths[there], stored.inverse_depth_sigmas[there] ** 2
    landmarks = Landmarks(
        np.zeros((len(here), 3)), stored.directions[there], *depths, np.ones(len(here))
    )
    return resect(landmarks, rays[here], 1.0, rotation, position, 1 / typical, _NOISE)


def _tilt_of(turn: Array) -> float:
    return angle_of(exp(-yaw_of(turn) * UP) @ turn)


def _scale(stored: Features, view: View, here: Array, position: Array) -> tuple[float, float]:
    """Return the log of the present unit in the place's unit, from both depths, and its σ."""
    mine, my_sigmas = view.inverse_depths(view.rays[here])
    theirs = stored.inverse_depths
    is_known = (my_sigmas < 0.3 * mine) & (stored.inverse_depth_sigmas < 0.3 * theirs)
    if np.count_nonzero(is_known) < _FEWEST_MATCHES:
        return 0.0, 2.0
    points = stored.directions[is_known] / theirs[is_known, None]
    ratios = np.log(norms(points - position) * mine[is_known])
    scatter = 2 * np.median(np.abs(ratios - np.median(ratios))) / math.sqrt(len(ratios))
    return float(np.median(ratios)), math.hypot(scatter, _DEPTH_ERROR)
