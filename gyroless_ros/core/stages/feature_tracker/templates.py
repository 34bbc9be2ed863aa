"""The picture of each feature, compared with an image by normalised cross-correlation.

A template is never resampled. Its warp is applied to the image instead, which gives the same
score and lets one call serve every candidate of every feature.
"""

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms

REACH = 5
_X, _Y = np.mgrid[-REACH : REACH + 1, -REACH : REACH + 1][::-1].reshape(2, -1).astype(np.float32)
_GRID = np.array([_X, _Y])
_DAMPING = np.diag(np.array([1e-4, 1e-4, 8.0, 8.0], np.float32))  # zoom and roll change slowly
_SLOPE_STEPS = np.array([(0, 0), (0.5, 0), (-0.5, 0), (0, 0.5), (0, -0.5)], np.float32)
_BATCH = 30_000  # cv2.remap takes fewer than 2**15 rows

TEMPLATE = np.dtype(
    [
        ("picture", np.float32, len(_X)),  # zero mean, unit length
        ("solver", np.float32, (4, len(_X))),  # from a residual to a shift, zoom and roll
        ("warp", np.float32, (2, 2)),  # template to image
        ("contrast", np.float32),
        ("position_variance", np.float32),  # px² per unit of residual; large along an edge
    ]
)


def cut(image: Array, points: Array) -> Array:
    templates = np.zeros(len(points), TEMPLATE)
    if len(points) == 0:
        return templates
    templates["warp"] = np.eye(2)
    views = _views(image, templates["warp"], points[:, None] + _SLOPE_STEPS)
    contrast = norms(views[:, 0]) + 1e-3
    picture, right, left, below, above = (views / contrast[:, None, None]).transpose(1, 0, 2)
    x, y = right - left, below - above
    jacobian = np.stack([x, y, x * _X + y * _Y, y * _X - x * _Y], axis=1)
    jacobian -= jacobian.mean(axis=2, keepdims=True)
    jacobian -= (jacobian @ picture[:, :, None]) * picture[:, None]
    covariance = np.linalg.inv(jacobian @ jacobian.transpose(0, 2, 1) + _DAMPING)
    templates["picture"], templates["solver"] = picture, covariance @ jacobian
    templates["contrast"] = contrast
    templates["position_variance"] = covariance[:, 0, 0] + covariance[:, 1, 1]
    return templates


def correlate(templates: Array, image: Array, places: Array) -> Array:
    """The score (N, K), from -1 to 1, of each template at each of its `places` (N, K, 2)."""
    views = _views(image, templates["warp"], places)
    return (views @ templates["picture"][:, :, None])[:, :, 0] / (norms(views) + 1e-3)


def refine(templates: Array, image: Array, points: Array) -> tuple[Array, Array, Array]:
    """Climb to the correlation's peak, which a corner only comes near: points, warps, scores."""
    warps, points = templates["warp"].copy(), points.astype(np.float32)
    for _ in range(3):
        views = _views(image, warps, points[:, None])[:, 0]
        views /= norms(views)[:, None] + 1e-3
        step = templates["solver"] @ views[:, :, None]
        points -= (warps @ np.clip(step[:, :2], -1.5, 1.5))[:, :, 0]
        zoom, roll = step[:, 2:, 0].T
        warps -= warps @ np.array([[zoom, -roll], [roll, zoom]]).transpose(2, 0, 1)
    return points, warps, np.einsum("np,np->n", views, templates["picture"])


def _views(image: Array, warps: Array, places: Array) -> Array:
    """(N, K, pixels) with zero mean, from a float32 image."""
    places, offsets = places.astype(np.float32), warps @ _GRID
    x, y = (
        (places[:, :, axis, None] + offsets[:, None, axis]).reshape(-1, len(_X)) for axis in (0, 1)
    )
    batches = (slice(first, first + _BATCH) for first in range(0, len(x), _BATCH))
    border = cv2.BORDER_REPLICATE
    views = np.concatenate([cv2.remap(image, x[b], y[b], 1, borderMode=border) for b in batches])
    views -= views.mean(axis=1, keepdims=True)
    return views.reshape(*places.shape[:2], -1)
