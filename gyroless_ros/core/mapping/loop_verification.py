"""Geometric verification: placing a stored keyframe in the map, by its matches with this frame."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.neighbours import shepard_moments
from gyroless_ros.core.geometry.resection import Landmarks, Resection, resect
from gyroless_ros.core.geometry.rotations import Array, norms, rays_after, unit
from gyroless_ros.core.geometry.solvers import Consensus, three_point, two_point
from gyroless_ros.core.matching import match_descriptors
from gyroless_ros.core.values import Keypoints, LocalMap, RelativePose, Tracks

MIN_INLIERS = 16
_NEIGHBOURHOOD = 0.05  # radians; a keypoint gets its depth from the landmarks this near
# This allows for the parallax of a nearby view. P3P leaves only a third of it.
_ROUGH_GATE = math.radians(5)
_KEYPOINT_NOISE_PX = 0.8  # ORB's corners are whole pixels of the half-size image
# The inliers' least spread in their narrowest direction. For a full match it is a share of the
# present view's spread, and for a partial match it is in radians.
_WHOLE_SPAN, _PARTIAL_SPAN = 0.5, 0.06
_MAX_SIGMA = math.radians(1)  # a placement's largest σ; twice this for a partial one
_OUTLIER_SIGMAS = 4.0  # in multiples of the keypoints' noise
_PARTIAL_INLIERS, _PARTIAL_SHARE = 10, 0.3  # a count and a share of the matches; chance gives less
_NEARBY, _AFAR = 0.1, 0.5  # the position's σ in scene depths, for a full and a partial match


class Placement(NamedTuple):
    map_from_view: Array
    variance: float
    inlier_share: float
    """The share of the present keypoints that are inliers."""


class QueryFrame:
    """This frame's keypoints, each at the depth of the map's landmarks around it."""

    def __init__(
        self, tracks: Tracks, keypoints: Keypoints, pose: RelativePose, local_map: LocalMap
    ) -> None:
        self._pose, self._pixel, self._map, self._tracks = (
            pose,
            tracks.pixel_angle,
            local_map,
            tracks,
        )
        self._descriptors, self._readout = keypoints.descriptors, local_map.extra_readout
        self._lens_error = local_map.lens_error
        self._rays = self._corrected(keypoints.rays, keypoints.shutter_jacobians)

    @cached_property
    def _scene(self) -> Landmarks:
        """The keypoints as landmarks. This is computed lazily, as most frames match no view."""
        return _as_landmarks(self._rays, self._pose, self._map)

    def verify(self, view: Keypoints) -> Placement | None:
        """Place a view that was taken near here. It must match wherever the two images overlap."""
        here, rays = self._match(view)
        if len(here) < MIN_INLIERS:
            return None
        rough = two_point(self._scene.directions[here], rays, _ROUGH_GATE)
        if rough is None or rough.inliers.sum() < MIN_INLIERS:
            return None
        fit, inliers = self._refine(here, rays, rough, _NEARBY)
        if len(inliers) < max(MIN_INLIERS, 0.6 * rough.inliers.sum()):
            return None
        if not _fills_overlap(
            self._corrected(view.rays, view.shutter_jacobians),
            self._scene.directions @ rough.rotation,
            inliers,
        ):
            return None
        span = narrowest_spread(np.concatenate([self._tracks.rays, self._rays]))
        return self._placement(fit, inliers, _WHOLE_SPAN * span, _MAX_SIGMA)

    def verify_partial(self, view: Keypoints) -> Placement | None:
        """Place a view from anywhere that matches in part. Perceptual aliasing is likelier here."""
        here, rays = self._match(view)
        if len(here) < _PARTIAL_INLIERS:
            return None
        inverse_depths = np.maximum(
            self._scene.inverse_depths[here], _NEARBY * self._pose.scene_inverse_depth
        )
        points = self._scene.directions[here] / inverse_depths[:, None]
        rough = three_point(points, rays, _ROUGH_GATE / 3)
        if rough is None:
            return None
        # The depths are rough, so we refine with a wider set than P3P's inliers.
        near = norms(unit(points - rough.position) - rays @ rough.rotation.T) < _ROUGH_GATE
        if near.sum() < _PARTIAL_INLIERS:
            return None
        fit, inliers = self._refine(here, rays, rough._replace(inliers=near), _AFAR)
        if len(inliers) < max(_PARTIAL_INLIERS, _PARTIAL_SHARE * len(here)):
            return None
        return self._placement(fit, inliers, _PARTIAL_SPAN, 2 * _MAX_SIGMA)

    def _match(self, view: Keypoints) -> tuple[Array, Array]:
        """Return the indices of the present keypoints that match the view, and the view's rays."""
        here, there = match_descriptors(self._descriptors, view.descriptors)
        return here, self._corrected(view.rays[there].astype(float), view.shutter_jacobians[there])

    def _corrected(self, rays: Array, shutter_jacobians: Array) -> Array:
        return true_rays(rays_after(rays, shutter_jacobians, self._readout), self._lens_error)

    def _refine(
        self, here: Array, rays: Array, rough: Consensus, position_sigma: float
    ) -> tuple[Resection, Array]:
        here = here[rough.inliers]
        fit = resect(
            Landmarks(*(column[here] for column in self._scene)),
            rays[rough.inliers],
            1.0,
            rough.rotation,
            self._pose.position + rough.position,
            position_sigma / self._pose.scene_inverse_depth,
            _KEYPOINT_NOISE_PX * self._pixel,
        )
        return fit, here[fit.errors < _OUTLIER_SIGMAS * _KEYPOINT_NOISE_PX * self._pixel]

    def _placement(
        self, fit: Resection, inliers: Array, least_span: float, most_sigma: float
    ) -> Placement | None:
        variance = float(fit.covariance[:3, :3].trace())
        if not variance <= most_sigma**2:
            return None
        if narrowest_spread(self._scene.directions[inliers]) < least_span:
            return None
        return Placement(fit.rotation, variance, len(inliers) / len(self._descriptors))


def _fills_overlap(stored: Array, rays_in_view: Array, inliers: Array) -> bool:
    """Whether the inliers cover the two views' overlap. A repeated poster would not."""
    low, high = stored[:, :2].min(axis=0), stored[:, :2].max(axis=0)
    cells = np.floor((rays_in_view[:, :2] - low) / (high - low + 1e-6) * 4).astype(int)
    inside = ((cells >= 0) & (cells < 4)).all(axis=1)
    cells = cells @ (1, 4)
    textured = np.bincount(cells[inside], minlength=16) >= 3
    matched = np.bincount(cells[inliers[inside[inliers]]], minlength=16) > 0
    return bool((textured & matched).sum() >= max(6, 0.6 * textured.sum()))


def _as_landmarks(rays: Array, pose: RelativePose, local_map: LocalMap) -> Landmarks:
    directions = rays @ pose.map_from_camera.T
    baselines = local_map.origins - pose.position
    sights = local_map.directions + local_map.inverse_depths[:, None] * baselines
    depths = local_map.inverse_depths / norms(sights)
    known = unit(sights), depths, local_map.inverse_depth_variances
    means, variances = interpolated_depths(directions, *known, local_map.scene_inverse_depth)
    origins = np.tile(pose.position, (len(rays), 1))
    return Landmarks(origins, directions, means, variances, np.ones(len(rays)))


def interpolated_depths(
    directions: Array, known: Array, inverse_depths: Array, variances: Array, typical: float
) -> tuple[Array, Array]:
    """Interpolate inverse depths and their variances from those in the `known` directions."""
    around, weights = (directions, known), 1 / (variances + (0.1 * typical) ** 2)
    totals, sums, squares = shepard_moments(*around, inverse_depths, weights, _NEIGHBOURHOOD, 3).T
    squares += shepard_moments(*around, variances, weights, _NEIGHBOURHOOD, 3)[:, 1]
    means = sums / totals
    return means, squares / totals - means**2 + (0.05 * typical) ** 2


def narrowest_spread(rays: Array) -> float:
    """The spread of rays across the direction in which they spread least."""
    return math.sqrt(max(np.linalg.eigvalsh(rays.T @ rays / len(rays))[0], 0))
