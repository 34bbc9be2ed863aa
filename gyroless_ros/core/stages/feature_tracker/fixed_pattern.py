"""Subtracts a pattern that is fixed over the whole image, such as a depth camera's dots.

Such a pattern biases every track towards no motion. It is detected as fine detail that stays in
place while the coarse image changes.
"""

import cv2
import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel

_LOOK_EVERY_NS = 140_000_000  # a view seldom changes sooner
_LONGEST_WAIT = 7  # The interval grows with each view that shows no pattern, up to this multiple.
_DETAIL_PX = 11  # px, the widest that a dot may be
_CELLS = (4, 6)  # most of these cells must agree, so that one part of the image cannot decide
_NEW_VIEW = 0.5  # a view is new if its coarse image correlates less than this with the last one
# The least correlation of two views' fine detail that shows a pattern. Chance gives a fifth of it.
_SHARED_DETAIL = 0.1
_MIN_AMPLITUDE = 3.0  # the spots' least RMS in grey levels; a sensor's own pattern is weaker
# the views needed to confirm a pattern, and the most that are averaged
_MIN_VIEWS, _MAX_VIEWS = 5, 30


class FixedPattern:
    def __init__(self) -> None:
        self._looked_ns = 0
        self._coarse: Array | None = None
        self._count = self._misses = 0
        self._moments: list[Array] = []
        self._pattern: Array | None = None

    @property
    def is_found(self) -> bool:
        return self._pattern is not None

    def watch(self, image: Array, stamp_ns: int, is_busy: bool = False) -> None:
        """Look for a pattern when that is due. If the tracker `is_busy`, it may wait a little."""
        wait = 1 if self.is_found else min(max(self._misses, 1), _LONGEST_WAIT)
        if abs(stamp_ns - self._looked_ns) >= (wait + is_busy * (wait > 1)) * _LOOK_EVERY_NS:
            self._looked_ns = stamp_ns
            self._look(image)

    def removed_from(self, image: Array) -> Array:
        if self._pattern is None:
            return image
        # The pattern's strength varies with the exposure, and an emitter may be on only in every
        # other frame.
        gain = np.vdot(_detail(image), self._pattern) / np.vdot(self._pattern, self._pattern)
        return np.clip(image - gain * self._pattern + 0.5, 0, 255).astype(np.uint8)

    def _look(self, image: Array) -> None:
        coarse = _detail(cv2.pyrDown(cv2.pyrDown(image)))
        alike = None if self._coarse is None else _correlations(coarse, self._coarse)[0]
        if alike is not None and median(alike.ravel()) > _NEW_VIEW:
            return
        fine, shared = _detail(image), False
        if alike is not None:
            correlations, covariances = _correlations(_spots(fine), _spots(self._moments[0]))
            # Where the coarse image has not changed, some of the scene's detail is shared too.
            passes = correlations - alike.clip(0) / 2 > _SHARED_DETAIL
            shared = bool(np.mean(passes & (covariances > _MIN_AMPLITUDE**2)) > 0.6)
        self._coarse = coarse
        self._misses = 0 if shared else self._misses + 1
        if self._misses > (_MIN_VIEWS if self.is_found else 0):
            self._count, self._moments, self._pattern = 1, [fine, fine**2], None
            return
        self._count = min(self._count + 1, _MAX_VIEWS)
        for moment, value in zip(self._moments, (fine, fine**2), strict=True):
            moment += (value - moment) / self._count
        if self._count >= _MIN_VIEWS:
            # The pattern is the mean, attenuated where it is small against the scene's leftover
            # noise.
            mean, mean_square = self._moments
            noise = (mean_square - mean**2) / (self._count - 1)
            self._pattern = mean * (mean**2 / (mean**2 + noise + 1e-3))


def _detail(image: Array) -> Array:
    return np.asarray(image - cv2.boxFilter(image, cv2.CV_32F, (_DETAIL_PX, _DETAIL_PX)))


@kernel
def _spots(image: Array) -> Array:
    """Return the signed root of the Hessian's determinant, which responds to spots but not lines.

    Lines are ignored because they stay in place while the camera pans or drives along them.
    """
    xx, yy, xy = (cv2.Sobel(image, cv2.CV_32F, *order) for order in ((2, 0), (0, 2), (1, 1)))
    determinant = np.pad((xx * yy - xy * xy)[1:-1, 1:-1], 1)
    return np.asarray(np.copysign(np.sqrt(np.abs(determinant)), determinant))


def _correlations(one: Array, other: Array) -> tuple[Array, Array]:
    """Return the correlations and the covariances of two images, for each cell."""
    both, first, second = _cell_moments(one, other, *_CELLS)
    return both / np.sqrt(first * second + 1e-3), both


@kernel
def _cell_moments(one: Array, other: Array, rows: int, columns: int) -> Array:
    """Return (3, rows, columns): each cell's means of the images' product and of their squares."""
    products = np.array([one * other, one * one, other * other])
    tops, lefts = (
        np.arange(n) * side // n for n, side in ((rows, len(one)), (columns, len(one.T)))
    )
    sums = np.add.reduceat(np.add.reduceat(products, lefts, axis=2), tops, axis=1)
    return np.asarray(sums * (rows * columns / one.size))
