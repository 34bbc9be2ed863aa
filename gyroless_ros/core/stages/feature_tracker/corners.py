"""FAST corners, spread over the image."""

import math

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.keypoints import fast_corners
from gyroless_ros.kernels import kernel

_BORDER = 6  # px, half a patch
_THRESHOLDS = (4, 30)  # FAST's threshold in grey levels, for a bare wall and for a bookshelf
_NOISE_SIGMAS = 4  # the least threshold in noise σs; noise seldom exceeds it all round a circle
_SPACING = 0.57  # the corners' spacing relative to an even grid's; random packing is no denser
# A scene with few corners is filled to this share of the capacity with corners half as far apart.
# More would let one patterned object, which may be moving, outweigh the rest of the view.
_DENSE_SHARE = 0.8
# Sub-pixel refinement stops early (iterations, px), because patch alignment refines it later.
_APEX_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 3, 0.1)


class CornerDetector:
    """Detects corners, with the highest FAST threshold that still gives enough of them."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._threshold = 8

    def detect(self, image: Array, taken: Array, noise: float) -> Array:
        """Corners (N, 2) that fill the gaps between `taken`, up to the capacity."""
        lowest, highest = _THRESHOLDS
        lowest = max(lowest, round(_NOISE_SIGMAS * noise))
        self._threshold = max(self._threshold, lowest)
        spacing = _SPACING * (image.size / self._capacity) ** 0.5
        candidates = fast_corners(image, self._threshold, _BORDER)
        corners = _spaced_corners(candidates, taken, round(spacing), self._capacity)
        if len(taken) + len(corners) >= self._capacity:
            self._threshold = min(self._threshold + 1, highest)
        else:
            self._threshold = self._threshold * 2 // 3
            taken = np.concatenate([taken, corners])
            total = math.ceil(_DENSE_SHARE * self._capacity)
            closer = _spaced_corners(candidates, taken, round(spacing / 2), total)
            corners = np.concatenate([corners, closer])
        if len(corners):
            # FAST responds just inside a corner. Only the apex is the same point at every scale.
            cv2.cornerSubPix(image, corners, (3, 3), (-1, -1), _APEX_STOP)
        return corners


@kernel
def _spaced_corners(candidates: Array, taken: Array, radius: int, total: int) -> Array:
    """Return the first candidates that are `radius` apart, up to `total` including `taken`."""
    left, centres = candidates.astype(float), taken.round().astype(float)
    squared = (left**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1) - 2 * left @ centres.T
    left = left[(squared > radius**2).all(axis=1)]
    chosen: list[Array] = []
    while len(left) and len(taken) + len(chosen) < total:
        chosen.append(left[0])
        left = left[norms(left - left[0]) > radius]
    return np.array(chosen, np.float32).reshape(-1, 2)
