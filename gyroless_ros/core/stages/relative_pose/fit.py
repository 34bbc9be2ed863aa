"""The result of every pose solver, and the rotation-only fit that they all fall back on."""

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
    """(3, 3) covariance of the rotation."""
    inliers: Array

    def placed_at(self, rotation: Array, position: Array) -> "Fit":
        """Convert this fit to the map's frame, from the frame of a view with the given pose."""
        return self._replace(
            rotation=rotation @ self.rotation,
            position=position + rotation @ self.position,
            covariance=rotation @ self.covariance @ rotation.T,
        )


def fit_rotation(
    first: Array, second: Array, pixel_angle: float, gate_px: float, fewest: int = MIN_INLIERS
) -> Fit | None:
    """Fit a pure rotation, and return the second view's pose in the first one's frame."""
    found = two_point(first, second, gate_px * pixel_angle)
    if found is None or found.inliers.sum() < fewest:
        return None
    covariance = rotation_covariance(
        first[found.inliers], second[found.inliers], found.rotation, NOISE_FLOOR_PX * pixel_angle
    )
    return Fit(PoseSource.TWO_POINT, found.rotation, found.position, covariance, found.inliers)
