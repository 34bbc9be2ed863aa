"""Alignment of each feature to the patch it was born with, so that tracks do not drift.

KLT adds a small error at every frame. Matching the first patch, under an affine warp and any
gain and offset, has one error however old the track is.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, inverse, norms
from gyroless_ros.kernels import kernel

SIDE = 12  # px; a larger patch spans more depths, and a smaller one holds less texture
AREA = SIDE**2


def _grid(side: int) -> Array:
    steps = np.arange(side) - (side - 1) / 2
    return np.array([*np.meshgrid(steps, steps), np.ones((side, side))], np.float32).reshape(3, -1)


# One more sample all round gives a new patch's slopes by central differences.
_GRID, _WIDE_GRID = _grid(SIDE), _grid(SIDE + 2)
_UNWARPED = np.eye(2, 3, dtype=np.float32)
_MEAN = np.full((AREA, 1), 1 / AREA, np.float32)
# Shape changes little between frames; without this, an edge-like patch would shear freely.
DAMPING = np.array([1.5, 1.5, 1e-4] * 2)
_FLOW_SCALE_PX = 100.0  # brings the terms of the flow's polynomial to one size
_FLOW_DAMPING = np.array([1e-6, 0.01, 0.01, 0.3, 0.3, 0.3])  # so that few tracks give a plain shift
# Beyond these a patch no longer matches, and is cut anew.
_MIN_CORRELATION, _MAX_SHIFT_PX, _STRETCH_RANGE = 0.8, 1.5, (0.45, 2.5)
# Beyond these a corner is an edge or noise, and is not taken.
_MAX_UNIT_VARIANCE, _MAX_JITTER_PX = 100.0, 0.15
# Variances of position, in px² of the full image, fitted to the errors of rendered tracks.
_BASE_VARIANCE, _RECUT_VARIANCE, _TYPICAL_VARIANCE, _MAX_VARIANCE = 0.1, 0.3, 0.25, 2.5
# Shares of what a patch's residual predicts, from the same fit.
_RESIDUAL_SHARE, _RECUT_RESIDUAL_SHARE = 0.8, 0.3


def precisions_of(variances: Array) -> Array:
    return (_TYPICAL_VARIANCE / variances) ** 0.6


def variances_of(correlations: Array, unit_variances: Array) -> Array:
    """Of the places at which patches that were never cut anew have been aligned."""
    return _BASE_VARIANCE + _RESIDUAL_SHARE * (1 - correlations) * unit_variances


class Patches:
    """The patches of the live features. Each keeps its slot, so losing others copies nothing."""

    def __init__(self, capacity: int) -> None:
        self._slots: Array = np.zeros(0, int)
        self._warps = np.zeros((capacity, 2, 3), np.float32)
        """From patch to image; the last column is the feature's position."""
        self._solvers = np.zeros((capacity, 7, AREA), np.float32)
        """From samples to the change of warp times the contrast; the template comes last."""
        self._unit_variances = np.zeros(capacity, np.float32)
        """px² of position per unit of residual; large along an edge."""
        self._drift_variances = np.zeros(capacity, np.float32)
        self._variances = np.zeros(capacity, np.float32)

    @property
    def precisions(self) -> Array:
        return precisions_of(self._variances[self._slots])

    def adopt(self, image: Array, corners: Array, noise: float) -> Array:
        """Add a patch for each corner that can be tracked, and say which those are."""
        free = np.ones(len(self._warps), bool)
        free[self._slots] = False
        slots = free.nonzero()[0][: len(corners)]
        contrast = self._cut(slots, image, corners)
        variances = self._unit_variances[slots]
        good = (variances < _MAX_UNIT_VARIANCE) & (
            variances < (_MAX_JITTER_PX * contrast / noise) ** 2
        )
        self._drift_variances[slots], self._variances[slots] = 0, _BASE_VARIANCE
        self._slots = np.concatenate([self._slots, slots[good]])
        return good

    def are_in_place(self, image: Array, tolerance: float) -> bool:
        """Whether every patch still matches, within this many pixels of where it was."""
        warps = self._warps[self._slots]
        _, correlation, shift, _ = align_patches(image, self._solvers, self._slots, warps)
        return len(warps) > 0 and correlation.min() > _MIN_CORRELATION and shift.max() < tolerance

    def align(self, image: Array, kept: Array, starts: Array) -> tuple[Array, Array]:
        """Refine the `kept` features from `starts`. Gives where those that last are, and which."""
        slots = self._slots = self._slots[kept]
        if len(slots) == 0:
            return starts, kept[:0]
        guesses = _predict_warps(
            self._warps.take(slots, axis=0), starts, _FLOW_SCALE_PX, _FLOW_DAMPING
        )
        # One step is enough: the start is close, and the next frame goes on from this warp.
        self._warps[slots], correlation, shift, stretch = align_patches(
            image, self._solvers, slots, guesses
        )
        changed = (correlation < _MIN_CORRELATION) | (shift > _MAX_SHIFT_PX)
        changed |= (stretch < _STRETCH_RANGE[0]) | (stretch > _STRETCH_RANGE[1])
        fit_variances = _RESIDUAL_SHARE * (1 - correlation) * self._unit_variances[slots]
        recut_variances = _RECUT_VARIANCE + _RECUT_RESIDUAL_SHARE * fit_variances
        self._drift_variances[slots] += changed * recut_variances
        variances = _BASE_VARIANCE + fit_variances + self._drift_variances[slots]
        self._variances[slots] = variances
        lasts = variances < _MAX_VARIANCE
        changed &= lasts
        if np.count_nonzero(changed):
            self._cut(slots[changed], image, starts[changed])
        self._slots = slots[lasts]
        return self._warps[:, :, 2].take(self._slots, axis=0), lasts

    def _cut(self, slots: Array, image: Array, points: Array) -> Array:
        """Fill slots with the patches around points. Gives their contrast."""
        if len(slots) == 0:
            return np.zeros(0, np.float32)
        self._warps[slots] = _UNWARPED
        self._warps[slots, :, 2] = points
        self._solvers[slots], self._unit_variances[slots], contrast = cut_patches(
            image, points, DAMPING
        )
        return contrast


@kernel
def cut_patches(image: Array, points: Array, damping: Array) -> tuple[Array, Array, Array]:
    """Solvers and unit variances as `Patches` keeps them, and contrasts."""
    count, warps = len(points), np.tile(_UNWARPED, (len(points), 1, 1))
    warps[:, :, 2] = points
    wide = _sample(image, warps, _WIDE_GRID).reshape(count, SIDE + 2, SIDE + 2)
    templates, contrast = _centred(wide[:, 1:-1, 1:-1].reshape(count, AREA))
    templates = (templates / contrast[:, None])[:, None]
    rises = [wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]]
    slopes = np.concatenate(rises, axis=1) / (2 * contrast[:, None, None])
    jacobian = (slopes.reshape(count, 2, 1, AREA) * _GRID).reshape(count, 6, AREA)
    # What a change of offset or gain could also explain says nothing about the warp.
    jacobian -= jacobian @ _MEAN + (jacobian @ templates.transpose(0, 2, 1)) * templates
    hessian = jacobian @ jacobian.transpose(0, 2, 1) + np.diag(damping)
    covariance = np.linalg.inv(hessian).astype(np.float32)
    solvers = np.concatenate([covariance @ jacobian, templates], axis=1)
    return solvers, covariance[:, 2, 2] + covariance[:, 5, 5], contrast


@kernel
def align_patches(
    image: Array, solvers: Array, slots: Array, guesses: Array
) -> tuple[Array, Array, Array, Array]:
    """One inverse-compositional step: warps, correlations, shifts in px and squared scales."""
    samples, contrast = _centred(_sample(image, guesses, _GRID))
    fit = (solvers[slots] @ samples[..., None])[..., 0] / contrast[:, None]
    warps = guesses - guesses[:, :, :2] @ fit[:, :6].reshape(-1, 2, 3)
    stretch = np.square(warps[:, :, :2]).sum(axis=(1, 2)) / 2
    return warps, fit[:, 6], norms(warps[:, :, 2] - guesses[:, :, 2]), stretch


@kernel
def _predict_warps(warps: Array, after: Array, scale: float, damping: Array) -> Array:
    """Moved to `after`, and stretched and turned as a smooth fit to that flow is there."""
    before = warps[:, :, 2].astype(float)
    x, y = ((before - before.mean(axis=0)) / scale).T
    terms, flow = np.array([x * 0 + 1, x, y, x * x, x * y, y * y]), after - before
    model = inverse(terms @ terms.T + np.diag(damping)) @ (terms @ flow)
    weighted = terms / (1 + (2 * norms(flow - terms.T @ model)) ** 2)
    model = inverse(weighted @ terms.T + np.diag(damping)) @ (weighted @ flow) / scale
    _, (ux, vx), (uy, vy), (uxx, vxx), (uxy, vxy), (uyy, vyy) = model.tolist()
    slopes = [[1 + ux, uy, vx, 1 + vy], [2 * uxx, uxy, 2 * vxx, vxy], [uxy, 2 * uyy, vxy, 2 * vyy]]
    predicted = (terms[:3].T @ np.array(slopes)).reshape(-1, 2, 2) @ warps
    predicted[:, :, 2] = after
    return predicted.astype(np.float32)


def _sample(image: Array, warps: Array, grid: Array) -> Array:
    """Bilinear, and with the edge repeated. `cv2.remap` would round each place to 1/32 px."""
    height, width = image.shape
    x, y = np.clip(warps[:, 0] @ grid, 0, width - 1), np.clip(warps[:, 1] @ grid, 0, height - 1)
    left, top = np.minimum(np.floor(x), width - 2), np.minimum(np.floor(y), height - 2)
    places, pixels = top.astype(int) * width + left.astype(int), image.astype(np.float32).ravel()
    a, b, c, d = (pixels[step:].take(places) for step in (0, 1, width, width + 1))
    upper, lower = a + (x - left) * (b - a), c + (x - left) * (d - c)
    return upper + (y - top) * (lower - upper)


def _centred(samples: Array) -> tuple[Array, Array]:
    """Samples less their mean, and their length."""
    samples = samples - samples @ _MEAN
    return samples, np.sqrt(np.einsum("np,np->n", samples, samples)) + np.float32(1e-3)
