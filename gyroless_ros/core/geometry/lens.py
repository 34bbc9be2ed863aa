"""What a calibration got wrong about a lens: its focal length and its radial distortion.

Rays are compared as stereographic points, which reach past 90° and need no trigonometry. The
calibration puts a true point at `point * (1 + k0 + k1 r² + k2 r⁴)`, so `k` is zero if it is right.
"""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array


def stereographic(rays: Array) -> Array:
    """(N, 2) of unit rays. Near the axis, a point's length is its angle."""
    return 2 * rays[:, :2] / (1 + rays[:, 2:])


def rays_of(points: Array) -> Array:
    """The inverse of `stereographic`."""
    gain = 1 / (1 + (points * points).sum(axis=1, keepdims=True) / 4)
    return np.concatenate([gain * points, 2 * gain - 1], axis=1)


def stretch(squared_radii: Array, lens_error: Array) -> tuple[Array, Array]:
    """The factor above, and its derivative by r²."""
    k0, k1, k2 = lens_error.tolist()
    return 1 + k0 + squared_radii * (k1 + squared_radii * k2), k1 + 2 * k2 * squared_radii


def true_rays(rays: Array, lens_error: Array) -> Array:
    """The directions that a calibration with this error reports as `rays`."""
    if not lens_error.any():
        return rays
    points = stereographic(rays)
    seen = (points * points).sum(axis=1)
    shrink = np.full(len(rays), 1 / (1 + lens_error[0]))
    for _ in range(4):  # Newton's method
        squared = seen * shrink * shrink
        factor, slope = stretch(squared, lens_error)
        shrink -= (shrink * factor - 1) / np.maximum(factor + 2 * squared * slope, 0.2)
    return rays_of(points * shrink[:, None])
