"""Alignment of each feature to the patch it was born with, so that tracks do not creep.

KLT adds a small error at every frame. Matching the first patch, under an affine warp and any
gain and offset, has one error however old the track is.
"""

import cv2
import numpy as np

from gyroless_ros.geometry.rotations import Array, norms

_SIDE = 13
_PITCH = 1.0
_STEPS = (np.arange(_SIDE) - _SIDE // 2) * _PITCH
_GRID = np.array([*np.meshgrid(_STEPS, _STEPS), np.ones((_SIDE, _SIDE))], np.float32).reshape(3, -1)
# Shape changes little between frames; without this, an edge-like patch would shear freely.
_DAMPING = 1.5
_FLOW_SCALE_PX = 100.0
_FLOW_DAMPING = np.diag([1e-6, 0.01, 0.01, 0.3, 0.3, 0.3])
_ITERATIONS = 2
_MIN_LIKENESS = 0.8
_MAX_SHIFT_PX = 1.5
_STRETCH_RANGE = (0.45, 2.5)
# Variances in px². The misfit of a patch is spread over far fewer independent pixels than it has.
_BASE_VARIANCE = 0.1
_MISFIT_SHARE = 0.8
_RECUT_VARIANCE = 0.3
_RECUT_MISFIT = 0.3
_TYPICAL_VARIANCE = 0.25
_MAX_VARIANCE = 4.0
_MAX_WANDER_PX = 0.15
_MAX_LOOSENESS = 150.0

PATCH = np.dtype(
    [
        ("warp", np.float32, (2, 3)),  # patch to image; the last column is the position
        ("template", np.float32, _SIDE**2),  # zero mean, unit length
        ("solver", np.float32, (6, _SIDE**2)),  # from a change of appearance to one of warp
        ("contrast", np.float32),
        ("looseness", np.float32),  # px² of position per unit of misfit; large along an edge
        ("creep", np.float32),  # px² gathered by cutting the patch anew
        ("variance", np.float32),
    ]
)


def cut(image: Array, points: Array) -> Array:
    """A `PATCH` around each point."""
    patches = np.zeros(len(points), PATCH)
    if len(points) == 0:
        return patches
    warps = patches["warp"]
    warps[:, 0, 0] = warps[:, 1, 1] = 1
    warps[:, :, 2] = points
    # One more sample all round gives the slopes by central differences.
    steps = (np.arange(_SIDE + 2, dtype=np.float32) - _SIDE // 2 - 1) * _PITCH
    x = (points[:, :1] + np.tile(steps, _SIDE + 2)).astype(np.float32)
    y = (points[:, 1:] + np.repeat(steps, _SIDE + 2)).astype(np.float32)
    wide = _sample(image, x, y).reshape(-1, _SIDE + 2, _SIDE + 2)
    templates, contrast = _normalise(wide[:, 1:-1, 1:-1].reshape(len(points), -1))
    rises = [wide[:, 1:-1, 2:] - wide[:, 1:-1, :-2], wide[:, 2:, 1:-1] - wide[:, :-2, 1:-1]]
    slopes = np.stack(rises, axis=1).reshape(len(points), 2, 1, -1)
    jacobian = (slopes / (2 * _PITCH * contrast[:, None, None]) * _GRID).reshape(len(points), 6, -1)
    jacobian -= jacobian.mean(axis=2, keepdims=True)
    jacobian -= (jacobian @ templates[:, :, None]) * templates[:, None]
    damping = np.diag(np.array([_DAMPING, _DAMPING, 1e-4] * 2, np.float32))
    covariance = np.linalg.inv(jacobian @ jacobian.transpose(0, 2, 1) + damping)
    patches["template"], patches["solver"] = templates, covariance @ jacobian
    patches["contrast"] = contrast[:, 0]
    patches["looseness"] = covariance[:, 2, 2] + covariance[:, 5, 5]
    patches["variance"] = _BASE_VARIANCE
    return patches


def trackable(patches: Array, noise: float) -> Array:
    """Which patches are corners, and not edges or the image's noise."""
    wander = patches["looseness"] * (noise / patches["contrast"]) ** 2
    return (wander < _MAX_WANDER_PX**2) & (patches["looseness"] < _MAX_LOOSENESS)


def precisions(patches: Array) -> Array:
    return (_TYPICAL_VARIANCE / patches["variance"]) ** 0.6


def align(patches: Array, chosen: Array, image: Array, starts: Array) -> tuple[Array, Array, Array]:
    """Refine the `chosen` patches from `starts`. Gives those that last, where, and which they are.

    A patch that no longer matches is cut anew where KLT put it, at some cost in variance.
    """
    patches = patches if chosen.all() else patches[chosen]
    if len(patches) == 0:
        return patches, starts, chosen[:0]
    warps = _deformations(patches["warp"][:, :, 2], starts) @ patches["warp"]
    warps[:, :, 2] = starts
    for _ in range(_ITERATIONS):
        seen, _ = _normalise(_sample(image, warps[:, 0] @ _GRID, warps[:, 1] @ _GRID))
        warps -= warps[:, :, :2] @ (patches["solver"] @ seen[:, :, None]).reshape(-1, 2, 3)
    patches["warp"] = warps
    likeness = np.einsum("np,np->n", seen, patches["template"])
    stretch = np.einsum("nij,nij->n", warps[:, :, :2], warps[:, :, :2]) / 2
    changed = (likeness < _MIN_LIKENESS) | (norms(warps[:, :, 2] - starts) > _MAX_SHIFT_PX)
    changed |= (stretch < _STRETCH_RANGE[0]) | (stretch > _STRETCH_RANGE[1])
    misfit = _MISFIT_SHARE * (1 - likeness) * patches["looseness"]
    creep = patches["creep"] + changed * (_RECUT_VARIANCE + _RECUT_MISFIT * misfit)
    variance = _BASE_VARIANCE + misfit + creep
    kept = variance < _MAX_VARIANCE
    changed &= kept
    if changed.any():
        patches[changed] = cut(image, starts[changed])
    patches["creep"], patches["variance"] = creep, variance
    patches = patches if kept.all() else patches[kept]
    return patches, patches["warp"][:, :, 2].copy(), kept


def _deformations(before: Array, after: Array) -> Array:
    """(N, 2, 2) how the image stretched and turned at each point, by a smooth fit to the flow."""
    x, y = ((before - before.mean(axis=0)) / _FLOW_SCALE_PX).T
    terms = np.array([np.ones_like(x), x, y, x * x, x * y, y * y], float)
    flow, weighted = after - before, terms
    for _ in range(3):
        model = np.linalg.solve(weighted @ terms.T + _FLOW_DAMPING, weighted @ flow)
        weighted = 0.25 * terms / (0.25 + norms(flow - terms.T @ model) ** 2)
    by_x = terms[:3].T @ (model[[1, 3, 4]] * [[1], [2], [1]])
    by_y = terms[:3].T @ (model[[2, 4, 5]] * [[1], [1], [2]])
    return (np.eye(2) + np.stack([by_x, by_y], axis=2) / _FLOW_SCALE_PX).astype(np.float32)


def _sample(image: Array, x: Array, y: Array) -> Array:
    return cv2.remap(image, x, y, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)


def _normalise(samples: Array) -> tuple[Array, Array]:
    samples = samples - samples.mean(axis=1, keepdims=True)
    contrast = norms(samples)[:, None] + np.float32(1e-3)
    return samples / contrast, contrast
