"""Alignment of each feature to the patch it was born with, so that tracks do not drift.

KLT adds a small error at every frame. Matching the first patch, under an affine warp and any
gain and offset, has one error however old the track is.
"""

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array, inverse, norms

_SIDE = 12  # px; a larger patch spans more depths, and a smaller one holds less texture
_AREA = _SIDE**2


def _grid(side: int) -> Array:
    steps = np.arange(side) - (side - 1) / 2
    return np.array([*np.meshgrid(steps, steps), np.ones((side, side))], np.float32).reshape(3, -1)


# One more sample all round gives a new patch's slopes by central differences.
_GRID, _WIDE_GRID = _grid(_SIDE), _grid(_SIDE + 2)
_MEAN = np.full((_AREA, 1), 1 / _AREA, np.float32)
# Shape changes little between frames; without this, an edge-like patch would shear freely.
_DAMPING = np.diag(np.array([1.5, 1.5, 1e-4] * 2, np.float32))
_FLOW_SCALE_PX = 100.0  # brings the terms of the flow's polynomial to one size
_FLOW_DAMPING = np.diag([1e-6, 0.01, 0.01, 0.3, 0.3, 0.3])  # so that few tracks give a plain shift
# Beyond these a patch no longer matches, and is cut anew.
_MIN_CORRELATION, _MAX_SHIFT_PX, _STRETCH_RANGE = 0.8, 1.5, (0.45, 2.5)
# Beyond these a corner is an edge or noise, and is not taken.
_MAX_UNIT_VARIANCE, _MAX_JITTER_PX = 100.0, 0.15
# Variances of position, in px² of the full image, fitted to the errors of rendered tracks.
_BASE_VARIANCE, _RECUT_VARIANCE, _TYPICAL_VARIANCE, _MAX_VARIANCE = 0.1, 0.3, 0.25, 2.5
# Shares of what a patch's residual predicts, from the same fit.
_RESIDUAL_SHARE, _RECUT_RESIDUAL_SHARE = 0.8, 0.3


class Patches:
    """The patches of the live features. Each keeps its slot, so losing others copies nothing."""

    def __init__(self, capacity: int) -> None:
        self._slots: Array = np.zeros(0, int)
        self._warps = np.zeros((capacity, 2, 3), np.float32)
        """From patch to image; the last column is the feature's position."""
        self._solvers = np.zeros((capacity, 7, _AREA), np.float32)
        """From samples to the change of warp times the contrast; the template comes last."""
        self._unit_variances = np.zeros(capacity, np.float32)
        """px² of position per unit of residual; large along an edge."""
        self._drift_variances = np.zeros(capacity, np.float32)
        self._variances = np.zeros(capacity, np.float32)

    @property
    def precisions(self) -> Array:
        return (_TYPICAL_VARIANCE / self._variances[self._slots]) ** 0.6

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

    def align(self, image: Array, kept: Array, starts: Array) -> tuple[Array, Array]:
        """Refine the `kept` features from `starts`. Gives where those that last are, and which."""
        slots = self._slots = self._slots[kept]
        if len(slots) == 0:
            return starts, kept[:0]
        warps = self._warps[slots]
        warps = _deformations(warps[:, :, 2], starts) @ warps
        warps[:, :, 2] = starts
        # One step is enough: the start is close, and the next frame goes on from this warp.
        in_slots = np.zeros((len(self._warps), _AREA, 1), np.float32)
        in_slots[slots, :, 0], contrast = _centred(_sample(image, warps, _GRID))
        fit = (self._solvers @ in_slots)[slots, :, 0] / contrast[:, None]
        warps -= warps[:, :, :2] @ fit[:, :6].reshape(-1, 2, 3)
        self._warps[slots], correlation = warps, fit[:, 6]

        stretch = np.square(warps).reshape(-1, 6) @ np.array([0.5, 0.5, 0] * 2, np.float32)
        changed = correlation < _MIN_CORRELATION
        changed |= norms(warps[:, :, 2] - starts) > _MAX_SHIFT_PX
        changed |= (stretch < _STRETCH_RANGE[0]) | (stretch > _STRETCH_RANGE[1])
        fit_variances = _RESIDUAL_SHARE * (1 - correlation) * self._unit_variances[slots]
        recut_variances = _RECUT_VARIANCE + _RECUT_RESIDUAL_SHARE * fit_variances
        self._drift_variances[slots] += changed * recut_variances
        variances = _BASE_VARIANCE + fit_variances + self._drift_variances[slots]
        self._variances[slots] = variances
        lasts = variances < _MAX_VARIANCE
        changed &= lasts
        self._cut(slots[changed], image, starts[changed])
        self._slots = slots[lasts]
        return self._warps[self._slots, :, 2], lasts

    def _cut(self, slots: Array, image: Array, points: Array) -> Array:
        """Fill slots with the patches around points. Gives their contrast."""
        count = len(slots)
        if count == 0:
            return np.zeros(0, np.float32)
        self._warps[slots] = np.eye(2, 3)
        self._warps[slots, :, 2] = points
        wide = _sample(image, self._warps[slots], _WIDE_GRID).reshape(count, _SIDE + 2, _SIDE + 2)
        templates, contrast = _centred(wide[:, 1:-1, 1:-1].reshape(count, _AREA))
        templates = (templates / contrast[:, None])[:, None]
        rises = [wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]]
        slopes = np.concatenate(rises, axis=1) / (2 * contrast[:, None, None])
        jacobian = (slopes.reshape(count, 2, 1, _AREA) * _GRID).reshape(count, 6, _AREA)
        # What a change of offset or gain could also explain says nothing about the warp.
        jacobian -= jacobian @ _MEAN + (jacobian @ templates.transpose(0, 2, 1)) * templates
        covariance = np.linalg.inv(jacobian @ jacobian.transpose(0, 2, 1) + _DAMPING)
        self._solvers[slots] = np.concatenate([covariance @ jacobian, templates], axis=1)
        self._unit_variances[slots] = covariance[:, 2, 2] + covariance[:, 5, 5]
        return contrast


def _deformations(before: Array, after: Array) -> Array:
    """(N, 2, 2) how the image stretched and turned at each point, by a smooth fit to the flow."""
    x, y = ((before - before.sum(axis=0) / len(before)) / _FLOW_SCALE_PX).T
    terms = np.array([x * 0 + 1, x, y, x * x, x * y, y * y], float)
    flow = (after - before).astype(float)
    model = inverse(terms @ terms.T + _FLOW_DAMPING) @ (terms @ flow)
    weighted = terms / (1 + (2 * norms(flow - terms.T @ model)) ** 2)
    model = inverse(weighted @ terms.T + _FLOW_DAMPING) @ (weighted @ flow) / _FLOW_SCALE_PX
    _, (ux, vx), (uy, vy), (uxx, vxx), (uxy, vxy), (uyy, vyy) = model.tolist()
    slopes = [[1 + ux, uy, vx, 1 + vy], [2 * uxx, uxy, 2 * vxx, vxy], [uxy, 2 * uyy, vxy, 2 * vyy]]
    return (terms[:3].T @ np.array(slopes)).astype(np.float32).reshape(-1, 2, 2)


def _sample(image: Array, warps: Array, grid: Array) -> Array:
    x, y = warps[:, 0] @ grid, warps[:, 1] @ grid
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _centred(samples: Array) -> tuple[Array, Array]:
    """Samples less their mean, and their length."""
    samples = samples - samples @ _MEAN
    return samples, np.sqrt(np.einsum("np,np->n", samples, samples)) + np.float32(1e-3)
