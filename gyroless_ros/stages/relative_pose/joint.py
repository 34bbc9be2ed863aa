"""One estimate for every motion, from pure rotation to wide baseline."""

import numpy as np

from gyroless_ros.geometry.reprojection import median
from gyroless_ros.geometry.resection import Landmarks, resect
from gyroless_ros.geometry.rotations import Array
from gyroless_ros.stages.relative_pose.fit import MIN_INLIERS, NOISE_FLOOR_PX, Fit
from gyroless_ros.values import LocalMap, PoseSource

# How far the camera may stray from its predicted place, in scene depths.
_POSITION_SIGMA = 0.02
_OUTLIER_SIGMAS = 4.0
_OUTLIER_FLOOR_PX = 1.5
_MAX_NOISE_PX = 4.0


def fit_jointly(
    local_map: LocalMap,
    rows: Array,
    rays: Array,
    pixel_angle: float,
    rotation: Array,
    position: Array,
) -> Fit | None:
    """Refine a predicted pose on `rays`, which see the map's landmarks `rows`."""
    landmarks = Landmarks(
        local_map.origins[rows],
        local_map.directions[rows],
        local_map.inverse_depths[rows],
        local_map.inverse_depth_variances[rows],
    )
    nearness = median(np.abs(landmarks.inverse_depths)) + 1e-6
    found = resect(
        landmarks,
        rays,
        rotation,
        position,
        _POSITION_SIGMA / nearness,
        NOISE_FLOOR_PX * pixel_angle,
    )
    inliers = found.errors < max(_OUTLIER_SIGMAS * found.noise, _OUTLIER_FLOOR_PX * pixel_angle)
    if inliers.sum() < MIN_INLIERS or not found.noise < _MAX_NOISE_PX * pixel_angle:
        return None
    return Fit(
        PoseSource.JOINT,
        found.rotation,
        found.position,
        found.covariance[:3, :3],
        inliers,
        float(found.covariance[3:, 3:].trace()) / 3,
    )
