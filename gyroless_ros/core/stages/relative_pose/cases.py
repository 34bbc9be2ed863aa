"""The paper's three cases: two-point, five-point with two views, and P3P with three."""

import numpy as np

from gyroless_ros.core.geometry.bundle import Bundle, adjust
from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.geometry.solvers import five_point, three_point, triangulate
from gyroless_ros.core.stages.relative_pose.fit import (
    MIN_INLIERS,
    NOISE_FLOOR_PX,
    Fit,
    fit_rotation,
)
from gyroless_ros.core.values import LocalMap, PoseSource

_GATE_PX = 1.0  # several times KLT's noise
_ROTATION_SHARE = 0.8  # of the tracks that a turn alone must explain
# Errors of the lens model and a rolling shutter grow with the turn, and are not parallax.
_ROTATION_SLACK = 0.06
_P3P_GATE_PX = 6.0  # wider, for the depths are rough
_MIN_LANDMARKS = 15  # so that three of them are a small minority


def fit_by_case(
    local_map: LocalMap, rows: Array, rays: Array, pixel_angle: float, static: bool
) -> Fit | None:
    """The pose from `rays`, which see the map's landmarks `rows`."""
    in_oldest = local_map.keyframe_rays[rows, 0].any(axis=1)
    oldest, seen = local_map.keyframe_rays[rows[in_oldest], 0], rays[in_oldest]
    # The paper freezes a static pose, which would swallow a slow pan, and has no case for a
    # camera that only turns. Two points against the keyframe serve for both.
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
    """The second view in the first one's frame, at about unit distance."""
    found = five_point(first, second, _GATE_PX * pixel_angle)
    if found is None or found.inliers.sum() < MIN_INLIERS:
        return None
    first, second, count = first[found.inliers], second[found.inliers], int(found.inliers.sum())
    depths = np.clip(triangulate(first, second @ found.rotation.T, found.position), 0, 2)
    bundle = Bundle(
        rotations=np.array([np.eye(3), found.rotation]),
        positions=np.array([np.zeros(3), found.position]),
        fixed=1,
        anchors=np.zeros(count, int),
        anchor_rays=first,
        inverse_depths=depths.copy(),
        prior_inverse_depths=depths,
        prior_information=np.full(count, 100.0),
        views=np.ones(count, int),
        landmarks=np.arange(count),
        rays=second,
    )
    # Each residual has one of its two dimensions absorbed by its depth, so it looks too small.
    covariance = adjust(bundle, 3 * NOISE_FLOOR_PX * pixel_angle, 5).covariance[:3, :3]
    rotation, position = bundle.rotations[1], bundle.positions[1]
    return Fit(PoseSource.FIVE_POINT, rotation, position, covariance, found.inliers)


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

    used, depths = mapped[found.inliers], depths[found.inliers]
    keyframe_rays = local_map.keyframe_rays[rows[used]]
    visible = norms(keyframe_rays) > 0
    anchors, twice, every = visible.argmax(axis=1), visible.all(axis=1), np.arange(len(used))
    bundle = Bundle(
        rotations=np.array([*local_map.map_from_keyframes[:2], found.rotation]),
        positions=np.array([*local_map.keyframe_positions[:2], found.position]),
        fixed=2,
        anchors=anchors,
        anchor_rays=keyframe_rays[every, anchors],
        inverse_depths=depths.copy(),
        prior_inverse_depths=depths,
        prior_information=np.where(twice, 1e-6, 1 / local_map.inverse_depth_variances[rows[used]]),
        views=np.concatenate([np.full(twice.sum(), 1), np.full(len(used), 2)]),
        landmarks=np.concatenate([every[twice], every]),
        rays=np.concatenate([keyframe_rays[twice, 1], rays[used]]),
    )
    covariance = adjust(bundle, 3 * NOISE_FLOOR_PX * pixel_angle, 4).covariance
    inliers = np.ones(len(rows), bool)
    inliers[mapped] = found.inliers
    return Fit(
        PoseSource.P3P, bundle.rotations[2], bundle.positions[2], covariance[:3, :3], inliers
    )
