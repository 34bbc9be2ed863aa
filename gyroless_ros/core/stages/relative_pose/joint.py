"""Fits a frame's pose to the map, in the same way for a pure rotation and a wide baseline."""

from gyroless_ros.core.geometry.resection import resect
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import landmarks_of
from gyroless_ros.core.noise import GATE_SIGMAS, TRACK_WANDER_PX
from gyroless_ros.core.stages.relative_pose.fit import NOISE_FLOOR_PX, Fit
from gyroless_ros.core.values import LocalMap, PoseSource

_MAX_NOISE_PX = 8.0  # a fit with more noise than this has failed


def fit_jointly(
    local_map: LocalMap,
    rows: Array,
    rays: Array,
    precisions: Array,
    pixel_angle: float,
    position: Array,
    position_sigma: float,
) -> Fit | None:
    """The pose from `rays`, which see the map's landmarks `rows`, near a predicted position."""
    landmarks, floor = landmarks_of(local_map, rows), NOISE_FLOOR_PX * pixel_angle
    # The tracks give the initial rotation, so only the position needs a motion model.
    found = resect(landmarks, rays, precisions, None, position, position_sigma, floor)
    inliers = found.errors < max(GATE_SIGMAS * found.noise, TRACK_WANDER_PX * pixel_angle)
    if not found.noise < _MAX_NOISE_PX * pixel_angle:
        return None
    return Fit(
        PoseSource.JOINT,
        found.rotation,
        found.position,
        found.covariance[:3, :3],
        inliers,
    )
