"""The paper's three cases: two-point, five-point with two views, and P3P with three."""

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.resection import Landmarks
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.geometry.solvers import five_point, three_point, triangulate
from gyroless_ros.core.mapping.bundle import adjust
from gyroless_ros.core.matching import landmarks_of
from gyroless_ros.core.stages.relative_pose.fit import (
    MIN_INLIERS,
    NOISE_FLOOR_PX,
    Fit,
    fit_rotation,
)
from gyroless_ros.core.values import LocalMap, PoseSource

_GATE_PX = 1.0  # several times KLT's noise
_ROTATION_SHARE = 0.8  # a pure rotation must explain this share of the tracks
# Errors of the lens model and a rolling shutter grow with the turn, and are not parallax.
_ROTATION_SLACK = 0.06
_P3P_GATE_PX = 6.0  # this gate is wider, because the depths are rough
_MIN_LANDMARKS = 15  # so that P3P's three points are a small part of the inliers


def fit_by_case(
    local_map: LocalMap, rows: Array, rays: Array, pixel_angle: float, static: bool
) -> Fit | None:
    """The pose from `rays`, which see the map's landmarks `rows`."""
    in_oldest = local_map.keyframe_rays[rows, 0].any(axis=1)
    oldest, seen = local_map.keyframe_rays[rows[in_oldest], 0], rays[in_oldest]
    # The paper freezes the pose of a static camera, which would miss a slow pan, and has no case
    # for a pure rotation. A two-point fit against the keyframe handles both.
    fit = None
    if len(oldest) >= MIN_INLIERS:
        turned = 0.0 if static else median(norms(seen - oldest)) / pixel_angle
        fit = fit_rotation(oldest, seen, pixel_angle, _GATE_PX + _ROTATION_SLACK * turned)
    if fit is not None and fit.inliers.mean() < _ROTATION_SHARE:
        fit = None
    if fit is None and local_map.initialised:
        mapped = _fit_three_views(local_map, rows, rays, pixel_angle)
        if mapped is not None:
            return mapped
    fit = fit or fit_two_views(oldest, seen, pixel_angle)
    if fit is None:
        return None
    inliers = np.ones(len(rows), bool)
    inliers[in_oldest] = fit.inliers | (fit.source == PoseSource.TWO_POINT)
    fit = fit._replace(inliers=inliers)
    return fit.placed_at(local_map.map_from_keyframes[0], local_map.keyframe_positions[0])


def fit_two_views(first: Array, second: Array, pixel_angle: float) -> Fit | None:
    """Return the second view's pose in the first one's frame, with a baseline of about one."""
    found = five_point(first, second, _GATE_PX * pixel_angle)
    if found is None or found.inliers.sum() < MIN_INLIERS:
        return None
    first, second, count = first[found.inliers], second[found.inliers], int(found.inliers.sum())
    depths = np.clip(triangulate(first, second @ found.rotation.T, found.position), 0, 2)
    fit = adjust(
        rotations=np.array([np.eye(3), found.rotation]),
        positions=np.array([np.zeros(3), found.position]),
        fixed=1,
        landmarks=Landmarks(0 * first, first, depths, np.full(count, 0.01), np.ones(count)),
        rays=np.array([first, second]),
        precisions=np.ones((2, count)),
        noise_floor=2 * NOISE_FLOOR_PX * pixel_angle,
    )
    pose = fit.rotations[1], fit.positions[1], fit.covariances[1]
    return Fit(PoseSource.FIVE_POINT, *pose, found.inliers)


def _fit_three_views(
    local_map: LocalMap, rows: Array, rays: Array, pixel_angle: float
) -> Fit | None:
    mapped = np.flatnonzero(np.isfinite(local_map.inverse_depth_variances[rows]))
    if len(mapped) < _MIN_LANDMARKS:
        return None
    depths = local_map.inverse_depths[rows[mapped]]
    points = local_map.origins[rows[mapped]] + local_map.directions[rows[mapped]] / depths[:, None]
    found = three_point(points, rays[mapped], _P3P_GATE_PX * pixel_angle)
    if found is None or found.inliers.sum() < _MIN_LANDMARKS:
        return None

    used = mapped[found.inliers]
    seen = np.concatenate(
        [local_map.keyframe_rays[rows[used]].transpose(1, 0, 2), rays[None, used]]
    )
    is_seen, landmarks = norms(seen) > 0, landmarks_of(local_map, rows[used])
    # If both keyframes' rays are in the fit, they give the depth, so we drop its prior to avoid
    # counting it twice.
    variances = np.where(is_seen.all(axis=0), 1e6, landmarks.inverse_depth_variances)
    fit = adjust(
        rotations=np.array([*local_map.map_from_keyframes[:2], found.rotation]),
        positions=np.array([*local_map.keyframe_positions[:2], found.position]),
        fixed=2,
        landmarks=landmarks._replace(inverse_depth_variances=variances),
        rays=seen,
        precisions=1.0 * is_seen,
        noise_floor=2 * NOISE_FLOOR_PX * pixel_angle,
    )
    inliers = np.ones(len(rows), bool)
    inliers[mapped] = found.inliers
    return Fit(PoseSource.P3P, fit.rotations[2], fit.positions[2], fit.covariances[2], inliers)
