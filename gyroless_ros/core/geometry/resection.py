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
from gyroless_ros.core.geometry.rotations import Array, exp, inverse

# Mean χ² by which an iteration moves each ray, below which it is the last. Noise beyond
# `_ROUGH` times the floor is mostly misfit, and is no reason to stop early.
_SETTLED, _ROUGH = 0.3, 5.0
# The median square of two residuals over that of one.
_ONE_TO_TWO = 3.0


class Landmarks(NamedTuple):
    origins: Array
    directions: Array
    inverse_depths: Array
    inverse_depth_variances: Array
    votes: Array
    """How much each counts, up to one."""


class Resection(NamedTuple):
    rotation: Array
    position: Array
    covariance: Array
    """(6, 6) rotation about the map's axes, then position."""
    errors: Array
    """(N,) radians, with each depth's departure from its prior counted in."""
    noise: float


def resect(
    landmarks: Landmarks,
    rays: Array,
    precisions: Array | float,
    rotation: Array,
    position: Array,
    position_sigma: float,
    noise_floor: float,
    iterations: int = 8,
) -> Resection:
    """Refine a pose under a Cauchy loss. Each depth moves within its variance.

    A known depth makes its ray a PnP constraint, an unknown one an epipolar constraint, and
    with no baseline both are a constraint on rotation. The loss starts as wide as the
    residuals and narrows with them, so a rough first guess is enough.
    """
    origins, directions, prior_depths, variances, votes = landmarks
    origins, directions = np.asfortranarray(origins), np.asfortranarray(directions)
    across = tangents(rays).transpose(1, 2, 0) * precisions
    prior_position, stiffness = position, 1 / variances
    pose_prior = np.diag([1e-3] * 3 + [position_sigma**-2] * 3)
    departure = np.zeros(len(rays))
    for _ in range(iterations):
        fit = linearise(
            (rotation @ across).transpose(2, 0, 1),
            directions,
            prior_depths + departure,
            origins - position,
        )
        squared, leverage = squares(fit.residuals), squares(fit.by_inverse_depth)
        pull = dots(fit.by_inverse_depth, fit.residuals)
        # Across the epipolar lines, wrong depths cannot pass for noise.
        sideways = _ONE_TO_TWO * np.abs(squared - pull**2 / (leverage + 1e-30))
        noise = noise_of(sideways, votes, noise_floor)
        # Judge each ray by what remains once its depth has settled, prior included.
        tether = noise**2 * stiffness
        depth_gain, depth_pull = 1 / (leverage + tether), pull + tether * departure
        squared = np.abs(squared + tether * departure**2 - depth_gain * depth_pull**2)
        weights = votes * cauchy_weights(squared, noise)

        by_pose = np.ascontiguousarray(fit.by_pose.T)
        coupling = np.einsum("jin,ni->jn", by_pose, fit.by_inverse_depth)
        weighted, eliminated = (by_pose * weights).reshape(6, -1), coupling * (weights * depth_gain)
        hessian = weighted @ by_pose.reshape(6, -1).T - eliminated @ coupling.T + pose_prior
        gradient = weighted @ fit.residuals.T.ravel() - eliminated @ depth_pull
        gradient[3:] += (position - prior_position) / position_sigma**2
        covariance = inverse(hessian)
        step = -covariance @ gradient

        rotation, position = exp(step[:3]) @ rotation, position + step[3:]
        departure -= depth_gain * (depth_pull + step @ coupling)
        gained = -step @ gradient + (weights * depth_gain) @ depth_pull**2
        if gained * max(1, noise / (_ROUGH * noise_floor)) ** 2 < _SETTLED * len(rays):
            break
    return Resection(rotation, position, covariance, np.sqrt(squared), noise)
