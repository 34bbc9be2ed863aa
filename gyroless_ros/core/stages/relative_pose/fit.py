"""What each way of finding a pose returns, and the way that they all fall back on."""

from typing import NamedTuple

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.geometry.solvers import rotation_covariance, two_point
from gyroless_ros.core.values import PoseSource

MIN_INLIERS = 8
NOISE_FLOOR_PX = 0.1


class Fit(NamedTuple):
    source: PoseSource
    rotation: Array
    position: Array
    covariance: Array
    """(3, 3) of the rotation."""
    inliers: Array

    def placed_at(self, rotation: Array, position: Array) -> "Fit":
        """From the frame of a view with this pose into the map's."""
        return self._replace(
            rotation=rotation @ self.rotation,
            position=position + rotation @ self.position,
            covariance=rotation @ self.covariance @ rotation.T,
        )


def fit_rotation(
    first: Array, second: Array, pixel_angle: float, gate_px: float, fewest: int = MIN_INLIERS
) -> Fit | None:
    """The second view in the first one's frame, as if the camera had only turned."""
    found = two_point(first, second, gate_px * pixel_angle)
    if found is None or found.inliers.sum() < fewest:
        return None
    covariance = rotation_covariance(
        first[found.inliers], second[found.inliers], found.rotation, NOISE_FLOOR_PX * pixel_angle
    )
    return Fit(PoseSource.TWO_POINT, found.rotation, found.position, covariance, found.inliers)
