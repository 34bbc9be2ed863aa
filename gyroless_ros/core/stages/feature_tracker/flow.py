"""Pyramidal KLT with a backward check, and the brightness matching that it needs."""

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array, cross, inverse, log, norms, robust_rotation
from gyroless_ros.kernels import kernel

# KLT stops after this many iterations, or at a step in px that is a fifth of a track's noise.
_STOP = 12, 0.03
SMALL_WINDOW = 8
_LEVEL_VARIANCE = 0.27  # px², of the blur in one pyramid level
# This damping keeps the field near zero if the tracks are few or close together.
_FIELD_DAMPING = np.array([0.1] * 3 + [0.01] * 3)


def scaled_down(image: Array, width: int, height: int, zoom: int) -> Array:
    """Resize to this size and keep every `zoom`th pixel, with the blur of a pyramid level."""
    scales = image.shape[1] / width, image.shape[0] / height
    if scales == (1, 1):
        return _halved(image) if zoom == 2 else cv2.GaussianBlur(image, (3, 3), 0.6)
    step = 1
    while 2 * step <= zoom * min(scales):  # halving is far cheaper than any other resampling
        image, step = _halved(image), 2 * step
    x, y = scales
    to_source = np.array([[zoom * x, 0, (x - 1) / 2], [0, zoom * y, (y - 1) / 2]]) / step
    # A level has a blur of about half a pixel. We add what halving and interpolation do not give.
    lacking = _LEVEL_VARIANCE * (to_source[0, 0] ** 2 - (step > 1)) - 1 / 6
    if lacking > 0.1:
        image = cv2.GaussianBlur(image, (3, 3), lacking**0.5)
    size, flags = (-(-width // zoom), -(-height // zoom)), cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(image, to_source, size, flags=flags, borderMode=cv2.BORDER_REPLICATE)


def normalise_exposure(image: Array) -> Array:
    """Divide by the local brightness, which cancels gain and lifts the shadows."""
    # The offset keeps the noise of a black image from growing into corners.
    return _normalised(image, 110.0, 8.0)


@kernel
def _normalised(image: Array, level: float, offset: float) -> Array:
    """The local brightness is the mean of 5 by 5 blocks of 16 px, interpolated between blocks."""
    rows, columns = image.shape[0] // 16, image.shape[1] // 16
    whole = image[: rows * 16, : columns * 16].astype(np.float32)
    means = cv2.resize(whole, (columns, rows), interpolation=cv2.INTER_AREA)
    gains = level / (cv2.blur(means, (5, 5)) + offset)
    return cv2.multiply(image, cv2.resize(gains, image.shape[::-1]), dtype=cv2.CV_8U)


def noise_level(image: Array) -> float:
    """Standard deviation of the pixel noise, from mixed differences, which edges hardly affect."""
    return max(0.3, 0.97 * _mixed_difference(image))


@kernel
def _mixed_difference(image: Array) -> float:
    diagonal = image[:-2:8, :-2:8].astype(np.float32) + image[2::8, 2::8]
    sizes = np.abs(diagonal - image[2::8, :-2:8] - image[:-2:8, 2::8]).ravel()
    # We take the mean of the smaller ones, because a median of whole grey levels moves in steps.
    return float(np.partition(sizes, len(sizes) * 3 // 4)[: len(sizes) * 3 // 4].mean())


def follow(
    before: Array, after: Array, points: Array, guesses: Array, window: int, levels: int
) -> tuple[Array, Array]:
    """Track `points` by KLT. Return their new positions, and which pass the backward check."""
    if len(points) == 0:
        return points, np.zeros(0, bool)
    if window == SMALL_WINDOW:
        ahead, misses = _there_and_back(before, after, points, guesses, levels, *_STOP)
    else:
        ahead, misses = _by_opencv(before, after, points, guesses, window, levels, *_STOP)
    return ahead, misses < 0.5


@kernel
def _halved(image: Array) -> Array:
    return cv2.pyrDown(image)


@kernel
def _there_and_back(
    before: Array,
    after: Array,
    points: Array,
    guesses: Array,
    levels: int,
    iterations: int,
    tolerance: float,
) -> tuple[Array, Array]:
    return _by_opencv(before, after, points, guesses, SMALL_WINDOW, levels, iterations, tolerance)


def _by_opencv(
    before: Array,
    after: Array,
    points: Array,
    guesses: Array,
    window: int,
    levels: int,
    *stop: float,
) -> tuple[Array, Array]:
    """Return each point's new position, and its forward-backward error.

    That error is infinite for a point that was lost, or is within three pixels of the edge.
    """
    options = {
        "winSize": (window, window),
        "criteria": (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, *stop),
        # The eigenvalues are computed anyway. The default error costs another pass, and is unused.
        "flags": cv2.OPTFLOW_USE_INITIAL_FLOW | cv2.OPTFLOW_LK_GET_MIN_EIGENVALS,
    }
    guesses = guesses.clip(-1e4, 1e4).astype(np.float32)  # OpenCV rounds them to integers
    ahead, found, _ = cv2.calcOpticalFlowPyrLK(
        before, after, points, guesses, maxLevel=levels, **options
    )
    back, returned, _ = cv2.calcOpticalFlowPyrLK(
        after, before, ahead, points.copy(), maxLevel=0, **options
    )
    (x, y), (height, width) = ahead.T, after.shape
    is_inside = (np.minimum(x, y) >= 3) & (x <= width - 4) & (y <= height - 4)
    is_found = (found & returned).ravel() & is_inside
    return ahead, np.where(is_found, norms(back - points), np.float32(np.inf))


def fit_flow(before: Array, after: Array, pixel_angle: float) -> tuple[Array, Array]:
    """Return the rotation vector between two views' rays, and `fit_field` of the remaining flow."""
    return _fit_flow(before, after, pixel_angle, _FIELD_DAMPING)


@kernel
def _fit_flow(
    before: Array, after: Array, pixel_angle: float, damping: Array
) -> tuple[Array, Array]:
    turn = robust_rotation(before, after, pixel_angle)
    return log(turn), fit_field(after, before @ turn - after, pixel_angle, damping)


@kernel
def backflow(rays: Array, rate: Array, field: Array, seconds: Array) -> Array:
    """The change that undoes each ray's motion in `seconds`, given the turn rate and a field."""
    return (cross(rate, rays) + _quadratic_terms(rays) @ field) * seconds[:, None]


def fit_field(
    rays: Array, shifts: Array, pixel_angle: float, damping: Array = _FIELD_DAMPING
) -> Array:
    """Robustly fit a quadratic field to the rays' shifts, and return its coefficients (6, 3)."""
    terms, field = _quadratic_terms(rays), np.zeros((6, 3))
    for _ in range(2):
        weights = 1 / (norms(shifts - terms @ field) + pixel_angle)
        weighted = terms.T * (weights / weights.mean())
        field = inverse(weighted @ terms + np.diag(damping)) @ (weighted @ shifts)
    return field


def _quadratic_terms(rays: Array) -> Array:
    x, y = rays[:, 0], rays[:, 1]
    return np.column_stack([x * 0 + 1, x, y, x * x, x * y, y * y])
