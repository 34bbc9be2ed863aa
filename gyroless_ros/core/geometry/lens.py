"""Models the errors of a lens calibration: its focal length, radial distortion and centre.

Rays are compared as stereographic points, which work beyond 90° and need no trigonometry. The
calibration puts a true point at `point * (1 + k0 + k1 r² + k2 r⁴ + k3 x + k4 y)`, so `k` is zero if
it is right. A wrong principal point has two effects: a rotation of the whole camera, which the
extrinsic absorbs, and a keystone distortion, which the last two terms model.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, exp
from gyroless_ros.core.geometry.spheres import PROJECTION_TERMS
from gyroless_ros.kernels import kernel

LENS_TERMS = 5
ROUGH_LENS = np.array([0.1, 0.2, 0.1, 0.015, 0.015])
"""The σ of each term, for a lens that is known from its data sheet."""
# The fit's weights fall beyond `_CORE` radians from the axis. `_STEP` is for numerical derivatives.
_CORE, _STEP = 0.7, 1e-6
_SPHERE_ITERATIONS, _DAMPINGS = 12, (0.0, 1e-3, 1e-2, 0.1, 1.0, 10.0)
_LIMITS = {"xi": (-0.99, 1.0), "alpha": (0.0, 1.0), "beta": (1e-3, np.inf)}


def stereographic(rays: Array) -> Array:
    """Project unit rays to stereographic points (N, 2). Near the axis, the radius is the angle."""
    return 2 * rays[:, :2] / (1 + rays[:, 2:])


def rays_of(points: Array) -> Array:
    """The inverse of `stereographic`."""
    gain = 1 / (1 + (points * points).sum(axis=1, keepdims=True) / 4)
    return np.concatenate([gain * points, 2 * gain - 1], axis=1)


def stretch(x: Array, y: Array, lens_error: Array) -> tuple[Array, Array, Array]:
    """Return the factor in the module's formula, and its derivatives by x and y."""
    k0, k1, k2, k3, k4 = lens_error.tolist()
    squared = x * x + y * y
    slope = 2 * k1 + 4 * k2 * squared
    factor = 1 + k0 + squared * (k1 + squared * k2) + k3 * x + k4 * y
    return factor, slope * x + k3, slope * y + k4


def mean_stretch(lens_error: Array) -> float:
    """The factor by which a turn seems larger than it is, for a view of about 70°."""
    k0, k1, k2, _, _ = lens_error.tolist()
    return 1 + k0 + 0.3 * k1 + 0.09 * k2


def reported_rays(rays: Array, lens_error: Array) -> Array:
    """The inverse of `true_rays`."""
    points = stereographic(rays)
    return rays_of(points * stretch(points[:, 0], points[:, 1], lens_error)[0][:, None])


@kernel
def true_rays(rays: Array, lens_error: Array) -> Array:
    """Return the true directions of the `rays` that a calibration with this error reports."""
    if not lens_error.any():
        return rays
    points = stereographic(rays)
    shrink = np.full(len(rays), 1 / (1 + lens_error[0]))
    for _ in range(4):  # Newton's method
        x, y = points.T * shrink
        factor, by_x, by_y = stretch(x, y, lens_error)
        shrink -= (shrink * factor - 1) / np.maximum(factor + by_x * x + by_y * y, 0.2)
    return rays_of(points * shrink[:, None])


def corrected_camera(camera: Camera, lens_error: Array) -> tuple[Camera, Array]:
    """Fit a camera of the same model to the corrected rays. Return it, and its frame's rotation."""
    across, down = np.linspace(0, camera.width - 1, 13), np.linspace(0, camera.height - 1, 9)
    pixels = np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2)
    rays = true_rays(camera.rays(pixels), lens_error)
    # The corners have had the fewest tracks, and their correction is partly extrapolated.
    weights = 1 / (1 + (stereographic(rays) ** 2).sum(axis=1, keepdims=True) / _CORE**2) ** 2
    if camera.projection != "pinhole":  # the corners may lie outside the image circle
        weights *= np.abs(camera.project(camera.rays(pixels)) - pixels).max(1, keepdims=True) < 0.1

    def changed(change: Array) -> tuple[Camera, Array]:
        gain, right, down, first, second, pitch, yaw = change.tolist()
        lens = replace(
            _reshaped(camera, first, second),
            fx=camera.fx * (1 + gain),
            fy=camera.fy * (1 + gain),
            cx=camera.cx + camera.fx * right,
            cy=camera.cy + camera.fy * down,
        )
        return lens, exp(np.array([pitch, yaw, 0.0]))

    def errors(change: Array) -> Array:
        lens, turn = changed(change)
        return ((lens.project(rays @ turn.T) - pixels) * weights).ravel()

    change = np.zeros(7)
    for _ in range(4 if camera.projection in ("pinhole", "omni") else _SPHERE_ITERATIONS):
        now = errors(change)
        jacobian = np.array([errors(change + step) - now for step in _STEP * np.eye(7)]) / _STEP
        # The focal length and a sphere model's two terms have nearly the same effect, so a full
        # step can overshoot. Levenberg-Marquardt damps it until the errors shrink.
        for damping in _DAMPINGS:
            damped = np.vstack([jacobian.T, damping * camera.focal * np.eye(7)])
            trial = change - np.linalg.lstsq(damped, np.pad(now, (0, 7)), rcond=None)[0]
            trial[0] = max(trial[0], -0.9)
            if np.square(errors(trial)).sum() <= now @ now:
                change = trial
                break
    return changed(change)


def _reshaped(camera: Camera, first: float, second: float) -> Camera:
    """Return the camera with these amounts added to the two terms that set its radial shape."""
    if camera.projection in ("pinhole", "omni"):
        k1, k2, *others = camera.distortion or (0.0,) * 4
        return replace(camera, distortion=(float(k1) + first, float(k2) + second, *others))
    limits = np.transpose([_LIMITS[name] for name in PROJECTION_TERMS[camera.projection]])
    terms = np.clip(np.add(camera.projection_terms, (first, second)), *limits)
    return replace(camera, projection_terms=tuple(terms.tolist()))
