"""Aligns each feature to the patch in which it was first seen, so that tracks do not drift.

KLT adds a small error at every frame. Matching the first patch, under an affine warp and any
gain and offset, has an error that does not grow with the track's age.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, inverse, norms
from gyroless_ros.kernels import kernel

SIDE = 12  # px; a larger patch spans more depths, and a smaller one holds less texture
AREA = SIDE**2


def _grid(side: int) -> Array:
    steps = np.arange(side) - (side - 1) / 2
    return np.array([*np.meshgrid(steps, steps), np.ones((side, side))], np.float32).reshape(3, -1)


# The wide grid has one more sample on each side, for gradients by central differences.
_GRID, _WIDE_GRID = _grid(SIDE), _grid(SIDE + 2)
_UNWARPED = np.eye(2, 3, dtype=np.float32)
_MEAN = np.full((AREA, 1), 1 / AREA, np.float32)
# The warp changes little between frames. Without damping, an edge-like patch would shear freely.
DAMPING = np.array([1.5, 1.5, 1e-4] * 2)
# A corner beyond these limits is an edge or noise, and is not taken.
_MAX_UNIT_VARIANCE, _MAX_JITTER_PX = 100.0, 0.15
_TYPICAL_VARIANCE, _MAX_VARIANCE = 0.25, 2.5  # position variances, in px² of the full image


class _Model(NamedTuple):
    """How patches move and how their errors grow."""

    flow_scale: float = 100.0  # px; it scales the flow polynomial's terms to similar sizes
    # With this damping, a fit to only a few tracks is a pure translation.
    flow_damping: Array = np.array([1e-6, 0.01, 0.01, 0.3, 0.3, 0.3])
    # A patch beyond these limits no longer matches, and is cut again.
    min_correlation: float = 0.8
    max_shift: float = 1.5  # px
    min_stretch: float = 0.45
    max_stretch: float = 2.5
    # Variances of position in px² of the full image, fitted to the errors of rendered tracks.
    base_variance: float = 0.1
    recut_variance: float = 0.3
    # Shares of the variance that a patch's residual predicts, from the same fit.
    residual_share: float = 0.8
    recut_share: float = 0.3


_MODEL = _Model()


def precisions_of(variances: Array) -> Array:
    return (_TYPICAL_VARIANCE / variances) ** 0.6


def variances_of(correlations: Array, unit_variances: Array) -> Array:
    """The variances of the aligned positions of patches that have never been cut again."""
    return _MODEL.base_variance + _MODEL.residual_share * (1 - correlations) * unit_variances


class _Table(NamedTuple):
    """Each array has one row for each slot."""

    warps: Array
    """The affine warp from patch to image. Its last column is the feature's position."""
    solvers: Array
    """Maps a patch's samples to the warp's change times the contrast.

    The last row is the template.
    """
    unit_variances: Array
    """The position's variance in px² per unit of residual. It is large along an edge."""
    drift_variances: Array
    """The variance in px² that has been added by cutting the patch again."""


class Patches:
    """The patches of the live features. Each keeps its slot, so removing one copies no data."""

    def __init__(self, capacity: int) -> None:
        self._slots: Array = np.zeros(0, int)
        shapes = (2, 3), (7, AREA), (), ()
        self._table = _Table(*(np.zeros((capacity, *shape), np.float32) for shape in shapes))
        self._variances: Array = np.zeros(0, np.float32)
        """The variances of the live features' positions."""

    @property
    def precisions(self) -> Array:
        return precisions_of(self._variances)

    def adopt(self, image: Array, corners: Array, noise: float) -> Array:
        """Add a patch for each corner that can be tracked, and say which those are."""
        free = np.ones(len(self._table.warps), bool)
        free[self._slots] = False
        slots = free.nonzero()[0][: len(corners)]
        contrast = self._cut(slots, image, corners)
        variances = self._table.unit_variances[slots]
        good = (variances < _MAX_UNIT_VARIANCE) & (
            variances < (_MAX_JITTER_PX * contrast / noise) ** 2
        )
        self._table.drift_variances[slots] = 0
        fresh = np.full(np.count_nonzero(good), _MODEL.base_variance, np.float32)
        self._variances = np.concatenate([self._variances, fresh])
        self._slots = np.concatenate([self._slots, slots[good]])
        return good

    def are_in_place(self, image: Array, tolerance: float) -> bool:
        """Whether every patch still matches, within this many pixels of where it was."""
        warps = self._table.warps[self._slots]
        _, correlation, shift, _ = align_patches(image, self._table.solvers, self._slots, warps)
        return (
            len(warps) > 0
            and correlation.min() > _MODEL.min_correlation
            and shift.max() < tolerance
        )

    def align(self, image: Array, kept: Array, starts: Array) -> tuple[Array, Array]:
        """Refine the `kept` features from `starts`.

        Return the positions of those that survive, and a mask of which they are.
        """
        table, slots = self._table, self._slots[kept]
        if len(slots) == 0:
            self._slots, self._variances = slots, self._variances[:0]
            return starts, kept[:0]
        table.warps[slots], table.drift_variances[slots], variances, changed = _follow_patches(
            image, table, slots, starts, _MODEL
        )
        lasts = variances < _MAX_VARIANCE
        (recut,) = (changed & lasts).nonzero()
        if len(recut):
            self._cut(slots[recut], image, starts.take(recut, axis=0))
        self._slots, self._variances = slots[lasts], variances[lasts]
        return table.warps[:, :, 2].take(self._slots, axis=0), lasts

    def _cut(self, slots: Array, image: Array, points: Array) -> Array:
        """Store the patches around these points in these slots, and return their contrasts."""
        if len(slots) == 0:
            return np.zeros(0, np.float32)
        self._table.warps[slots] = _UNWARPED
        self._table.warps[slots, :, 2] = points
        self._table.solvers[slots], self._table.unit_variances[slots], contrast = cut_patches(
            image, points, DAMPING
        )
        return contrast


@kernel
def cut_patches(image: Array, points: Array, damping: Array) -> tuple[Array, Array, Array]:
    """Cut a patch at each point. Return the solvers, the unit variances and the contrasts."""
    count, warps = len(points), np.tile(_UNWARPED, (len(points), 1, 1))
    warps[:, :, 2] = points
    wide = _sample(image, warps, _WIDE_GRID).reshape(count, SIDE + 2, SIDE + 2)
    templates, contrast = _centred(wide[:, 1:-1, 1:-1].reshape(count, AREA))
    templates = (templates / contrast[:, None])[:, None]
    rises = [wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]]
    slopes = np.concatenate(rises, axis=1) / (2 * contrast[:, None, None])
    jacobian = (slopes.reshape(count, 2, 1, AREA) * _GRID).reshape(count, 6, AREA)
    # Project out the changes of offset and gain, so that they do not affect the warp.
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
def _follow_patches(
    image: Array, table: _Table, slots: Array, starts: Array, model: _Model
) -> tuple[Array, Array, Array, Array]:
    """The new warps, drift variances and variances, and which patches no longer match."""
    guesses = _predict_warps(table.warps[slots], starts, model.flow_scale, model.flow_damping)
    # One step is enough: the start is close, and the next frame goes on from this warp.
    warps, correlation, shift, stretch = align_patches(image, table.solvers, slots, guesses)
    changed = (correlation < model.min_correlation) | (shift > model.max_shift)
    changed |= (stretch < model.min_stretch) | (stretch > model.max_stretch)
    of_fit = model.residual_share * (1 - correlation) * table.unit_variances[slots]
    of_recut = model.recut_variance + model.recut_share * of_fit
    drifts = table.drift_variances[slots] + changed * of_recut
    return warps, drifts, model.base_variance + of_fit + drifts, changed


def _predict_warps(warps: Array, after: Array, scale: float, damping: Array) -> Array:
    """Move the warps to `after`, and deform them by the slope of a smooth fit to the flow."""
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
    """Sample bilinearly, repeating the edge. `cv2.remap` would round each position to 1/32 px."""
    height, width = image.shape
    x, y = np.clip(warps[:, 0] @ grid, 0, width - 1), np.clip(warps[:, 1] @ grid, 0, height - 1)
    left, top = np.minimum(np.floor(x), width - 2), np.minimum(np.floor(y), height - 2)
    places, pixels = top.astype(int) * width + left.astype(int), image.astype(np.float32).ravel()
    a, b, c, d = (pixels[step:].take(places) for step in (0, 1, width, width + 1))
    upper, lower = a + (x - left) * (b - a), c + (x - left) * (d - c)
    return upper + (y - top) * (lower - upper)


def _centred(samples: Array) -> tuple[Array, Array]:
    """Return each patch's samples minus their mean, and the norm of the result."""
    samples = samples - samples @ _MEAN
    return samples, np.sqrt(np.einsum("np,np->n", samples, samples)) + np.float32(1e-3)
