"""Bundle adjustment of a few views, with landmarks as inverse depths in their first view."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.geometry.reprojection import (
    cauchy_weights,
    linearise,
    noise_of,
    squares,
    tangents,
)
from gyroless_ros.geometry.rotations import Array, cross, exp


@dataclass
class Bundle:
    """The problem. `adjust` refines its rotations, positions and inverse depths in place."""

    rotations: Array
    """(K, 3, 3) map from view."""
    positions: Array
    fixed: int
    """How many of the first views stay as they are."""
    anchors: Array
    """(L,) the view that each landmark hangs from."""
    anchor_rays: Array
    """(L, 3) in that view's frame."""
    inverse_depths: Array
    prior_depths: Array
    prior_stiffness: Array
    """(L,) inverse variance of `prior_depths`. These priors also hold the scale."""
    views: Array
    """(M,) who made each observation; never the landmark's anchor."""
    landmarks: Array
    rays: Array


class Adjustment(NamedTuple):
    covariance: Array
    """Of the free views, six rows each: rotation about the map's axes, then position."""
    errors: Array
    """(M,) radians."""
    information: Array
    """(M,) what each observation adds to its landmark's inverse variance."""
    noise: float


def adjust(bundle: Bundle, noise_floor: float, iterations: int) -> Adjustment:
    """Gauss-Newton under a Cauchy loss, with the depths eliminated."""
    count, free = len(bundle.anchors), len(bundle.rotations) - bundle.fixed
    seen, rows = bundle.landmarks, np.arange(len(bundle.landmarks))
    across, hosts = tangents(bundle.rays), bundle.anchors[seen]
    # Fixed views all write to one spare block, which is then left out.
    observer_block = np.maximum(bundle.views - bundle.fixed, -1)
    host_block = np.maximum(hosts - bundle.fixed, -1)
    blocks = np.zeros((len(seen), 2, free + 1, 6))
    jacobian = blocks.reshape(2 * len(seen), -1)
    coupling_cells = (seen[:, None] * jacobian.shape[1] + np.arange(jacobian.shape[1])).ravel()
    damping = np.eye(6 * free)
    for _ in range(iterations):
        directions = np.einsum("nij,nj->ni", bundle.rotations[bundle.anchors], bundle.anchor_rays)
        directions = directions[seen]
        fit = linearise(
            across @ np.ascontiguousarray(bundle.rotations.transpose(0, 2, 1))[bundle.views],
            directions,
            bundle.inverse_depths[seen],
            bundle.positions[hosts] - bundle.positions[bundle.views],
        )
        squared = squares(fit.residuals)
        noise = noise_of(squared, noise_floor)
        root = np.sqrt(cauchy_weights(squared, noise))[:, None]
        residuals, by_depth = fit.residuals * root, fit.by_inverse_depth * root
        by_pose = fit.by_pose * root[:, None]
        by_turn = cross(directions[:, None], fit.by_direction) * root[:, None]
        blocks[rows, :, observer_block] = by_pose
        blocks[rows, :, host_block] = np.concatenate([by_turn, -by_pose[:, :, 3:]], axis=2)

        information = squares(by_depth)
        depth_gain = 1 / (np.bincount(seen, information, count) + bundle.prior_stiffness)
        depth_pull = np.bincount(seen, np.einsum("ni,ni->n", by_depth, residuals), count)
        depth_pull += bundle.prior_stiffness * (bundle.inverse_depths - bundle.prior_depths)
        coupling = (by_depth[:, None] @ jacobian.reshape(len(seen), 2, -1)).ravel()
        coupling = np.bincount(coupling_cells, coupling, count * jacobian.shape[1])
        coupling = coupling.reshape(count, -1)[:, :-6]
        eliminated = coupling.T * depth_gain
        hessian = (jacobian.T @ jacobian)[:-6, :-6] - eliminated @ coupling
        gradient = (residuals.ravel() @ jacobian)[:-6] - eliminated @ depth_pull
        covariance = np.linalg.inv(hessian + damping)
        step = -covariance @ gradient

        bundle.inverse_depths -= depth_gain * (depth_pull + coupling @ step)
        for view, change in enumerate(step.reshape(-1, 6), bundle.fixed):
            bundle.rotations[view] = exp(change[:3]) @ bundle.rotations[view]
            bundle.positions[view] += change[3:]
        if -step @ gradient + depth_gain @ depth_pull**2 < 0.02 * len(seen):
            break
    return Adjustment(covariance, np.sqrt(squared), information, noise)
