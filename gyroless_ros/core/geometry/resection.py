"""One camera's pose among landmarks whose depths are known well, roughly or not at all."""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.reprojection import (
    cauchy_weights,
    dots,
    linearise,
    noise_of,
    squares,
    tangents,
)
from gyroless_ros.core.geometry.rotations import Array, exp, inverse, nearest_rotation
from gyroless_ros.kernels import kernel

# The fit stops once an iteration gains less than this χ² per ray. Noise above `_ROUGH` times the
# floor is mostly the fit's own error, so the test scales the gain up to ignore it.
_SETTLED, _ROUGH = 0.3, 5.0
# The ratio of the median χ² with two degrees of freedom to that with one.
_ONE_TO_TWO = 3.0


class Landmarks(NamedTuple):
    origins: Array
    directions: Array
    inverse_depths: Array
    inverse_depth_variances: Array
    robust_weights: Array
    """The weight of each landmark, at most one."""


class Resection(NamedTuple):
    rotation: Array
    position: Array
    covariance: Array
    """(6, 6) covariance of the rotation about the map's axes, and then of the position."""
    errors: Array
    """(N,) each ray's error in radians, including its depth's deviation from the prior."""
    noise: float


def resect(
    landmarks: Landmarks,
    rays: Array,
    precisions: Array | float,
    rotation: Array | None,
    position: Array,
    position_sigma: float,
    noise_floor: float,
    iterations: int = 8,
) -> Resection:
    """Refine a pose under a Cauchy loss. Each depth moves within its variance.

    A known depth makes its ray a PnP constraint, an unknown one an epipolar constraint, and
    with no baseline both are a constraint on rotation. The loss starts as wide as the
    residuals and narrows with them, so a rough first guess is enough. Without a `rotation`, it
    starts from the one that fits best at this position.
    """
    limits = noise_floor, _ROUGH * noise_floor, _SETTLED * len(rays), iterations
    if not isinstance(precisions, np.ndarray):
        precisions = np.full(len(rays), precisions)
    return _resect(landmarks, rays, precisions, rotation, position, position_sigma, *limits)


@kernel
def _resect(
    landmarks: Landmarks,
    rays: Array,
    precisions: Array,
    rotation: Array | None,
    position: Array,
    position_sigma: float,
    noise_floor: float,
    rough_noise: float,
    least_gain: float,
    iterations: int,
) -> Resection:
    if rotation is None:
        baselines = landmarks.origins - position
        sights = landmarks.directions + landmarks.inverse_depths[:, None] * baselines
        rotation = nearest_rotation((sights.T * landmarks.robust_weights) @ rays)
    prior = np.array([1e-3] * 3 + [position_sigma**-2] * 3), position
    deviations: Array = np.zeros(len(rays))
    for _ in range(iterations):
        rotation, position, covariance, errors, noise, deviations, gained = _resection_step(
            landmarks, rays, precisions, rotation, position, deviations, *prior, noise_floor
        )
        if gained * max(1, noise / rough_noise) ** 2 < least_gain:
            break
    return Resection(rotation, position, covariance, errors, noise)


def _resection_step(
    landmarks: Landmarks,
    rays: Array,
    precisions: Array,
    rotation: Array,
    position: Array,
    deviations: Array,
    prior_information: Array,
    prior_position: Array,
    noise_floor: float,
) -> tuple[Array, Array, Array, Array, float, Array, float]:
    """One Gauss-Newton step. Returns a `Resection`, each depth's deviation, and the χ² gained."""
    origins, directions, inverse_depths, variances, robust_weights = landmarks
    across = rotation @ (tangents(rays).transpose(1, 2, 0) * precisions)
    fit = linearise(
        across.transpose(2, 0, 1), directions, inverse_depths + deviations, origins - position
    )
    squared, depth_hessian = squares(fit.residuals), squares(fit.by_inverse_depth)
    depth_terms = dots(fit.by_inverse_depth, fit.residuals)
    # We measure the noise across the epipolar lines, where wrong depths have no effect.
    sideways = _ONE_TO_TWO * np.abs(squared - depth_terms**2 / (depth_hessian + 1e-30))
    noise = noise_of(sideways, robust_weights, noise_floor)
    # Each ray's weight follows from its χ² at the best depth, with the depth's prior included.
    prior_weight = noise**2 / variances
    depth_gain = 1 / (depth_hessian + prior_weight)
    depth_gradient = depth_terms + prior_weight * deviations
    squared = np.abs(squared + prior_weight * deviations**2 - depth_gain * depth_gradient**2)
    weights = robust_weights * cauchy_weights(squared, noise)

    by_pose = np.ascontiguousarray(fit.by_pose.T)
    coupling = np.einsum("jin,ni->jn", by_pose, fit.by_inverse_depth)
    weighted, eliminated = (by_pose * weights).reshape(6, -1), coupling * (weights * depth_gain)
    hessian = weighted @ by_pose.reshape(6, -1).T - eliminated @ coupling.T
    gradient = weighted @ fit.residuals.T.ravel() - eliminated @ depth_gradient
    gradient[3:] += (position - prior_position) * prior_information[3:]
    covariance = inverse(hessian + np.diag(prior_information))
    step = -covariance @ gradient

    rotation, position = exp(step[:3]) @ rotation, position + step[3:]
    deviations = deviations - depth_gain * (depth_gradient + step @ coupling)
    gained = float(-step @ gradient + (weights * depth_gain) @ depth_gradient**2)
    return rotation, position, covariance, np.sqrt(squared), noise, deviations, gained
