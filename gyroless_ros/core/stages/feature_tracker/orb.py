"""ORB: matches across frames that KLT cannot bridge, and keypoints for the keyframe database."""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.keypoints import orb_descriptors, spread_corners
from gyroless_ros.core.matching import match_descriptors
from gyroless_ros.core.values import MAX_KEYPOINTS
from gyroless_ros.kernels import kernel

_THRESHOLD = 10  # grey levels of contrast; fainter corners are not found again
# The pixel offsets at which the brightness is sampled to find a corner's orientation.
_DISC = np.array(
    [(x, y) for x in range(-12, 13, 2) for y in range(-12, 13, 2) if x * x + y * y <= 144]
)


def describe(image: Array) -> tuple[Array, Array]:
    """Pixels (N, 2) and descriptors (N, 32) of the strongest corners of each part of the image."""
    corners = spread_corners(image, _THRESHOLD, MAX_KEYPOINTS)
    # OpenCV's ORB does not compute the orientation of corners that it is given.
    angles = _centroid_angles(image, corners, _DISC)
    return corners.astype(np.float32), orb_descriptors(image, corners, angles)


def match(before: Array, after: Array) -> tuple[Array, Array]:
    """Pixels (N, 2) in each image of the corners that look alike."""
    (old, old_descriptors), (new, new_descriptors) = describe(before), describe(after)
    in_old, in_new = match_descriptors(old_descriptors, new_descriptors)
    return old[in_old], new[in_new]


@kernel
def _centroid_angles(image: Array, corners: Array, disc: Array) -> Array:
    """Return the angle in degrees from each corner to the intensity centroid of its `disc`."""
    columns, rows = (corners[:, None] + disc).transpose(2, 0, 1)
    moments = image[rows, columns].astype(float) @ disc
    return np.degrees(np.arctan2(moments[:, 1], moments[:, 0])) % 360
