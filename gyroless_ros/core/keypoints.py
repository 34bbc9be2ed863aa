"""FAST corners and their ORB descriptors."""

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel

ORB_BORDER = 16
"""The image border in pixels that has no keypoints. It is half of a descriptor's patch."""
# The cells of this grid take turns to give a corner, so that corners cover the whole image.
_CELLS = (8, 6)


def spread_corners(image: Array, threshold: int, count: int, usable: Array | None = None) -> Array:
    """Return the pixels (N, 2) of the strongest corners, taken from each grid cell in turn."""
    corners = fast_corners(image, threshold, ORB_BORDER)
    if usable is not None:
        corners = corners[usable[corners[:, 1], corners[:, 0]]]
    cells = (corners * _CELLS // image.shape[::-1]) @ (1, _CELLS[0])
    by_cell = cells.argsort(kind="stable")
    ranks = np.empty(len(corners), int)
    ranks[by_cell] = np.arange(len(corners)) - cells[by_cell].searchsorted(cells[by_cell])
    return corners[ranks.argsort(kind="stable")[:count]]


def orb_descriptors(image: Array, corners: Array, angles: Array) -> Array:
    """Return the ORB descriptors (N, 32) of the corners. The `angles` are in degrees."""
    if len(corners) == 0:
        return np.zeros((0, 32), np.uint8)
    keypoints = [
        cv2.KeyPoint(x, y, 31, angle)
        for (x, y), angle in zip(corners.tolist(), angles.tolist(), strict=True)
    ]
    return cv2.ORB_create(nlevels=1, edgeThreshold=ORB_BORDER).compute(image, keypoints)[1]


@kernel
def fast_corners(image: Array, threshold: int, border: int) -> Array:
    """Whole-pixel corners, strongest first."""
    margin = border - 3  # FAST itself skips a border of three pixels
    found = cv2.FastFeatureDetector_create(threshold).detect(image[margin:-margin, margin:-margin])
    if not found:
        return np.zeros((0, 2), int)
    order = np.argsort([-corner.response for corner in found], kind="stable")
    return cv2.KeyPoint_convert(found)[order].astype(int) + margin
