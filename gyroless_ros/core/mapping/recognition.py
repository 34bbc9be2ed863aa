"""Places the camera against the features of one place, and tells how far that can be trusted."""

import math
from typing import NamedTuple

import numpy as np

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
from gyroless_ros.core.mapping.descriptor_index import Hits
from gyroless_ros.core.mapping.places import Features
from gyroless_ros.core.mapping.pose_graph import Relative
from gyroless_ros.core.matching import MAX_HAMMING, descriptor_distances

FOCAL = 240.0
"""Pixels per radian at which every camera's features are found, so that they look the same."""
_NOISE = 0.8 / FOCAL  # corners are whole pixels
_FEWEST_MATCHES, _FEWEST_INLIERS = 10, 20
_CLEARLY_NEARER = 6  # bits, than any other feature of the place
_ROUGH_GATE, _SEARCH_RADIUS = 0.03, 0.025  # radians
_FARTHEST = 10.0  # typical depths, at which a feature that may be at infinity is put at first
_MAX_TILT = math.radians(5)  # between the fit and gravity
_LEAST_SPAN = 0.06  # radians across the inliers; less may be one poster
# The errors of neighbouring depths are alike, and the lens is not perfect.
_FIT_INFLATION, _DEPTH_ERROR, _YAW_ERROR = 4.0, 0.03, math.radians(0.2)
_ELSEWHERE = 0.15  # radians from where a pose expects a feature
_AS_ALIKE = 8  # bits


class View(NamedTuple):
    """This frame's features. An inverse depth that is unknown has a large σ."""

    level_from_camera: Array
    features: Features
    """Their directions are in the camera's frame."""


class Fix(NamedTuple):
    place: int
    relative: Relative
    """The present level frame in that of the place."""
    inliers: Array
    """Which features of the view."""
    distances: Array
    """The bits in which each differs from its match."""
    depth: float
    """Their typical one, in the unit of the place."""


def locate(view: View, place: int, stored: Features) -> Fix | None:
    """First by the matches that are unique, and then by all that lie where those expect them."""
    if min(len(stored.descriptors), len(view.features.descriptors)) < _FEWEST_INLIERS:
        return None
    rays, distances = (
        view.features.directions,
        descriptor_distances(stored.descriptors, view.features.descriptors),
    )
    there, here = _unique_matches(distances, stored.directions)
    if len(here) < _FEWEST_MATCHES:
        return None
    typical = float(np.median(stored.inverse_depths[there]))
    points = stored.directions / np.maximum(stored.inverse_depths, typical / _FARTHEST)[:, None]
    rough = upright_two_point(points[there], rays[here] @ view.level_from_camera.T, _ROUGH_GATE)
    if rough.inliers.sum() < _FEWEST_MATCHES:
        return None
    matches = there[rough.inliers], here[rough.inliers]
    rotation = rough.rotation @ view.level_from_camera
    fit = _refined(stored, rays, matches, rotation, rough.position, typical)
    expected = unit(points - fit.position) @ fit.rotation
    nearby = np.where(expected @ rays.T > math.cos(_SEARCH_RADIUS), distances, MAX_HAMMING)
    there, here = _mutual(nearby)
    if len(here) < _FEWEST_INLIERS:
        return None
    fit = _refined(stored, rays, (there, here), fit.rotation, fit.position, typical)
    there, here = (one[fit.errors < 3 * _NOISE] for one in (there, here))
    turn = fit.rotation @ view.level_from_camera.T
    if len(here) < _FEWEST_INLIERS or _tilt_of(turn) > _MAX_TILT:
        return None
    if np.linalg.eigvalsh(rays[here].T @ rays[here] / len(here))[0] < _LEAST_SPAN**2:
        return None
    scale, scale_sigma = _scale(Features(*(one[there] for one in stored)), view, here, fit.position)
    covariance = np.zeros((5, 5))
    covariance[:4, :4] = _FIT_INFLATION * fit.covariance[np.ix_(*[[3, 4, 5, 2]] * 2)]
    stray = _DEPTH_ERROR * math.hypot(length(fit.position), 0.1 / typical)
    covariance += np.diag([stray, stray, stray, _YAW_ERROR, scale_sigma]) ** 2
    relative = Relative(np.array([*fit.position, yaw_of(turn), scale]), covariance)
    return Fix(place, relative, here, distances[there, here], 1 / typical)


def count_distinctive(fix: Fix, view: View, hits: Hits, alike: Features, cameras: Array) -> int:
    """How many inliers have no look-alike that lies somewhere else.

    `alike` are the features of these hits. `cameras` are the poses that the fix gives the present
    level frame in the place of each.
    """
    limits = np.full(len(view.features.descriptors), -1)
    limits[fix.inliers] = fix.distances + _AS_ALIKE
    sights = alike.directions - alike.inverse_depths[:, None] * cameras[:, similarity.POSITION]
    seen = view.features.directions[hits.asked] @ view.level_from_camera.T
    seen = (similarity.matrix(cameras) @ seen[..., None])[..., 0]
    is_rival = (hits.distances <= limits[hits.asked]) & (
        norms(unit(sights) - unit(seen)) > _ELSEWHERE
    )
    return len(fix.inliers) - len(np.unique(hits.asked[is_rival]))


def _mutual(distances: Array) -> tuple[Array, Array]:
    """The rows and the columns that are each other's nearest."""
    rows, columns = np.arange(len(distances)), distances.argmin(axis=1)
    is_mutual = (distances[:, columns].argmin(axis=0) == rows) & (
        distances[rows, columns] < MAX_HAMMING
    )
    return rows[is_mutual], columns[is_mutual]


def _unique_matches(distances: Array, directions: Array) -> tuple[Array, Array]:
    """Mutual matches, less those on a pattern that repeats within the place. Clearest first."""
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
    """The logarithm of the present unit in that of the place, by the depths in both, and its σ."""
    mine, my_sigmas = view.features.inverse_depths[here], view.features.inverse_depth_sigmas[here]
    theirs = stored.inverse_depths
    is_known = (my_sigmas < 0.3 * mine) & (stored.inverse_depth_sigmas < 0.3 * theirs)
    if np.count_nonzero(is_known) < _FEWEST_MATCHES:
        return 0.0, 2.0
    points = stored.directions[is_known] / theirs[is_known, None]
    ratios = np.log(norms(points - position) * mine[is_known])
    scatter = 2 * np.median(np.abs(ratios - np.median(ratios))) / math.sqrt(len(ratios))
    return float(np.median(ratios)), math.hypot(scatter, _DEPTH_ERROR)
