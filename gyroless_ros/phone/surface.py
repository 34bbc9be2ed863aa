"""Where a ray meets the surface that the map's landmarks lie on."""

import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.values import LocalMap

_KNOWN_DEPTH = 0.08  # σ, as a share of the depth
_NEAR, _AROUND = math.radians(4), math.radians(12)
_FEWEST, _MOST = 3, 8
_SLANT = 1.0  # σ of the tangent of a surface's angle to the image
_ROUGHNESS = 0.05  # σ of the depth's departure from a plane, as a share, per √radian
_WORST_DEPTH = 0.03  # σ, as a share of the depth


class Landmarks(NamedTuple):
    """The landmarks of known depth, in the map's frame and unit, in ascending order of id."""

    ids: Array
    points: Array
    depth_errors: Array
    """σs, as shares of the depths."""


class Hit(NamedTuple):
    depth: float
    depth_error: float
    """σ, as a share of the depth."""
    rows: Array
    """The rows of the landmarks around the hit."""


class NoSurface(Exception):
    """No surface was found. The exception's text tells the user why."""


def known_landmarks(local_map: LocalMap) -> Landmarks:
    inverse_depths, sigmas = local_map.inverse_depths, np.sqrt(local_map.inverse_depth_variances)
    known = sigmas < _KNOWN_DEPTH * inverse_depths
    points = local_map.origins[known] + local_map.directions[known] / inverse_depths[known, None]
    return Landmarks(local_map.ids[known], points, sigmas[known] / inverse_depths[known])


def hit(landmarks: Landmarks, origin: Array, ray: Array) -> Hit:
    """Interpolates the inverse depths of the nearest landmarks, or raises `NoSurface`.

    On a plane, inverse depth is linear in the image. A real surface departs from its plane like a
    random walk, so the estimate is a Gaussian process's, and its σ grows away from the landmarks.
    """
    sights = landmarks.points - origin
    depths = sights @ ray
    angles = np.arccos((depths / norms(sights)).clip(-1, 1))
    rows = angles.argsort()[:_MOST]
    rows = rows[angles[rows] < _AROUND]
    if len(rows) < _FEWEST or angles[rows[0]] > _NEAR:
        raise NoSurface(
            "No depth is known there. Tap among the dots, or move sideways to get more dots."
        )
    offsets = sights[rows] / depths[rows, None] - ray
    values = depths[rows[0]] / depths[rows]
    radii, apart = norms(offsets), norms(offsets[:, None] - offsets)
    covariance = (
        np.diag((landmarks.depth_errors[rows] * values) ** 2)
        + _SLANT**2 * offsets @ offsets.T
        + _ROUGHNESS**2 * (radii[:, None] + radii - apart) / 2
    )
    information = np.linalg.inv(covariance + 1e-10 * np.eye(len(rows)))
    variance = 1 / information.sum()
    value = variance * information.sum(axis=0) @ values
    # Landmarks that fit no one surface, as at the edge of a table, make the σ larger.
    misfit = (values - value) @ information @ (values - value) / (len(rows) - 1)
    sigma = math.sqrt(variance * max(misfit, 1))
    if not sigma < _WORST_DEPTH * value:
        raise NoSurface("The depth is unclear there. Tap away from edges, among the dots.")
    return Hit(float(depths[rows[0]] / value), float(sigma / value), rows)
