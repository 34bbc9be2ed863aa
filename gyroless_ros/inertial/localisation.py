"""A frame's pose in the map, in two steps under a Cauchy loss, with no RANSAC."""

import numpy as np

from gyroless_ros.core.geometry.reprojection import (
    cauchy_weights,
    linearise,
    median,
    squares,
    tangents,
)
from gyroless_ros.core.geometry.resection import Landmarks, Resection, resect
from gyroless_ros.core.geometry.rotations import Array

_FALSE_BEYOND = 5.0  # standard deviations


def localise(
    landmarks: Landmarks,
    rays: Array,
    rotation: Array,
    position: Array,
    position_sigma: float,
    noise_floor: float,
) -> Resection:
    """First the position alone, under the inertial `rotation`; then the whole pose."""
    origins, directions, depths, variances = landmarks[:4]
    across, guess = tangents(rays) @ rotation.T, position
    for _ in range(6):
        fit = linearise(across, directions, depths, origins - position)
        squared = squares(fit.residuals)
        noise = max(median(squared) ** 0.5, noise_floor)
        depth_variances = squares(fit.by_inverse_depth) * variances
        weights = np.repeat(cauchy_weights(squared + 5 * depth_variances, noise), 2)
        jacobian = fit.by_pose[:, :, 3:].reshape(-1, 3)
        gradient = (jacobian.T * weights) @ fit.residuals.ravel()
        gradient += (position - guess) / position_sigma**2
        hessian = (jacobian.T * weights) @ jacobian + np.eye(3) / position_sigma**2
        step = np.linalg.solve(hessian, gradient)
        position = position - step
        if step @ gradient < 0.05 * len(rays):
            break
    pose = resect(landmarks, rays, 1.0, rotation, position, position_sigma, noise_floor)
    # False matches inflate the loss's width. Once they stand out, finish without them.
    true = pose.errors < _FALSE_BEYOND * pose.noise
    if true.mean() > 0.9:
        return pose
    kept = Landmarks(*(part[true] for part in landmarks))
    final = resect(kept, rays[true], 1.0, pose.rotation, pose.position, position_sigma, noise_floor)
    pose.errors[true] = final.errors
    return final._replace(errors=pose.errors)
