"""Detects a lens that changes between images, because of stabilisation or autofocus.

The window uses one lens for all keyframes. This test gives each keyframe its own zoom, and then its
own shift, and measures how much of the rays' residuals each explains. A change of focus zooms the
image. A stabiliser shifts it, and a shift differs from a rotation by second-order terms. A shift
that all images share is a wrong principal point, which the window can learn only in part.
"""

from collections import deque
from contextlib import suppress
from statistics import median

import numpy as np

from gyroless_ros.core.diagnoses import BREATHING_LENS, OFF_CENTRE, STABILISED
from gyroless_ros.core.factors.elimination import Rays, reproject
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Diagnosis

# The share of the residuals that each model must explain. Good recordings reach about half of it.
_OF_ZOOM, _OF_SHIFT, _OF_CENTRE = 0.06, 0.24, 0.05
_SHIFT_OVER_ZOOM = 2.6  # this ratio decides between the two, as each explains some of the other
_TESTS = 5  # we use the median of this many tests, to ignore a passer-by or motion blur
_USUAL_PERIOD_S, _ALERT_PERIOD_S = 8.0, 0.7  # a test costs as much as three frames
_FEWEST_KEYFRAMES, _FEWEST_LANDMARKS = 6, 40
_SIGMA = 0.2  # a prior on every variable, which keeps an unobservable one finite


class UnsteadyLens:
    def __init__(self) -> None:
        self.diagnosis: Diagnosis | None = None
        self.is_steady = False
        """Whether the latest tests found nothing, so that one lens fits all keyframes."""
        self._shares: deque[tuple[float, float, float]] = deque(maxlen=_TESTS)
        self._tested_at = -np.inf

    def forget(self) -> None:
        """Discard the latest tests, which may be unreliable. An existing diagnosis is kept."""
        self._shares.clear()
        self.is_steady = False

    def step(self, time: float, rays: Rays, weights: Array, is_alert: bool) -> None:
        """Run the test after a solve, if it is due.

        It runs more often while `is_alert`, which means that another check suspects a fault.
        """
        is_urgent = (is_alert or not self.is_steady) and self.diagnosis is None
        if time - self._tested_at < (_ALERT_PERIOD_S if is_urgent else _USUAL_PERIOD_S):
            return
        if len(rays.rotations) < _FEWEST_KEYFRAMES or len(weights) < _FEWEST_LANDMARKS:
            return
        self._tested_at = time
        with suppress(np.linalg.LinAlgError):
            self._shares.append(explained_shares(rays, weights))
            self._judge()

    def _judge(self) -> None:
        limits = np.array([_OF_ZOOM, _OF_SHIFT, _OF_CENTRE])
        zoom, shift, centre = typical = np.array(
            [median(one) for one in zip(*self._shares, strict=True)]
        )
        self.is_steady = bool((np.maximum(self._shares[-1], typical) < 0.75 * limits).all())
        if self.is_steady:
            self.diagnosis = None
        elif self.diagnosis is None and (
            len(self._shares) == _TESTS or (len(self._shares) > 2 and (typical > 2 * limits).any())
        ):
            if shift > max(_OF_SHIFT, _SHIFT_OVER_ZOOM * zoom):
                self.diagnosis = STABILISED
            elif zoom > max(_OF_ZOOM, shift / _SHIFT_OVER_ZOOM):
                self.diagnosis = BREATHING_LENS
            elif centre > max(_OF_CENTRE, shift / 2):
                self.diagnosis = OFF_CENTRE


def explained_shares(rays: Rays, weights: Array) -> tuple[float, float, float]:
    """Return the shares of the rays' χ² that each of three models explains.

    They are a zoom for each image, a shift for each image, and one shift for all images.
    """
    residuals, by_state, by_landmark, _ = reproject(rays)
    # Column 1 is the derivative by the focal length, which equals the image point.
    count, points = len(rays.rotations), by_state[..., 1]
    x, y = points[..., :1], points[..., 1:]
    # A rolling shutter shears and stretches each picture, which must not be mistaken for a zoom or
    # a shift.
    of_shutter, squared = [y * [1, 0], y * [0, 1]], x * x + y * y
    of_shift = [x * points, y * points, squared * [1, 0], squared * [0, 1]]
    fields = np.stack([*of_shutter, points, *of_shift], -1)
    of_each = (fields[..., None] * np.eye(count)[:, None, None]).reshape(*residuals.shape, -1)
    of_all = np.stack(of_shift[2:], -1)  # the window's own lens has the other two
    columns = np.concatenate([by_state, of_each, of_all, residuals[..., None]], -1)
    moments = _moments_without_landmarks(rays, weights, columns, by_landmark)
    zoom = by_state.shape[-1] + len(of_shutter) * count
    shift, centre = zoom + count, columns.shape[-1] - 3

    def left_with(chosen: Array) -> float:
        hessian = moments[np.ix_(chosen, chosen)] + np.eye(len(chosen)) / _SIGMA**2
        gradient = moments[chosen, -1]
        # Adding one keeps the ratios finite for rays without noise.
        return float(1 + moments[-1, -1] - gradient @ np.linalg.solve(hessian, gradient))

    steady = np.r_[:zoom, centre : centre + 2]
    left = left_with(steady)
    return (
        1 - left_with(np.r_[steady, zoom:shift]) / left,
        1 - left_with(np.r_[steady, shift:centre]) / left,
        1 - left / left_with(np.r_[:zoom]),
    )


def _moments_without_landmarks(rays: Rays, weights: Array, columns: Array, own: Array) -> Array:
    """Return the weighted Gram matrix of `columns`, with each landmark's `own` ones eliminated."""
    table = rays.landmarks
    scales = (table.precisions * np.sqrt(table.shares * weights) / rays.noise).T[..., None, None]
    columns, own = ((one * scales).reshape(len(table), -1, one.shape[-1]) for one in (columns, own))
    priors = np.column_stack([weights, 0 * weights, 0 * weights, table.prior_information]) + 1e-3
    hessians = own.swapaxes(1, 2) @ own * (1 + 1e-9 * np.eye(4)) + priors[:, None] * np.eye(4)
    taken = np.linalg.inv(np.linalg.cholesky(hessians)) @ (own.swapaxes(1, 2) @ columns)
    whole, taken = (one.reshape(-1, columns.shape[-1]) for one in (columns, taken))
    return whole.T @ whole - taken.T @ taken
