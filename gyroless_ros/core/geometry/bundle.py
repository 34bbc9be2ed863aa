"""Bundle adjustment of a few views, with landmarks as inverse depths in their first view."""

from dataclasses import dataclass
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
from gyroless_ros.core.geometry.rotations import Array, cross, exp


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
    prior_inverse_depths: Array
    prior_information: Array
    """(L,) inverse variance of `prior_inverse_depths`. These priors also hold the scale."""
    views: Array
    """(M,) who made each observation; never the landmark's anchor."""
    landmarks: Array
    rays: Array
    precisions: Array | float = 1.0
    robust_weights: Array | float = 1.0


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
    count, size = len(bundle.anchors), 6 * (len(bundle.rotations) - bundle.fixed)
    seen, across = bundle.landmarks, tangents(bundle.rays).transpose(1, 2, 0) * bundle.precisions
    # Fixed views all write to spare rows past the last, which are then left out.
    unknowns = unknowns_of(bundle)
    jacobian = np.zeros((size + 6, 2, len(seen)))
    in_jacobian = unknowns * 2 * len(seen) + np.arange(2 * len(seen)).reshape(2, 1, -1)
    in_coupling = (unknowns * count + seen).ravel()
    robust_weights = bundle.robust_weights * np.ones(len(seen))
    relative_weights, noise = robust_weights, noise_floor
    for _ in range(iterations):
        residuals, by_unknowns, by_depth = linearise_bundle(bundle, across)
        depth_terms, depth_hessian = dots(by_depth, residuals), squares(by_depth)
        deviation = bundle.inverse_depths - bundle.prior_inverse_depths
        # Judge each ray by what remains once its depth has settled, or a poor first depth would
        # silence the very rays that can correct it.
        prior_weight = noise**2 * bundle.prior_information
        depth_step: Array = np.bincount(seen, relative_weights * depth_terms, count)
        depth_step += prior_weight * deviation
        depth_step /= np.bincount(seen, relative_weights * depth_hessian, count) + prior_weight
        squared = squares(residuals - by_depth * depth_step[seen, None])
        noise = noise_of(squared, robust_weights, noise_floor)
        weights = robust_weights * cauchy_weights(squared, noise)
        relative_weights, information = weights * noise**2, weights * depth_hessian

        depth_gain = 1 / (np.bincount(seen, information, count) + bundle.prior_information)
        depth_gradient: Array = np.bincount(seen, weights * depth_terms, count)
        depth_gradient += bundle.prior_information * deviation
        coupling = np.einsum("in,ijn->jn", by_depth.T * weights, by_unknowns).ravel()
        coupling = np.bincount(in_coupling, coupling, (size + 6) * count).reshape(-1, count)[:size]
        root = np.sqrt(weights)
        jacobian.ravel()[in_jacobian] = by_unknowns * root
        weighted, eliminated = jacobian[:size].reshape(size, -1), coupling * depth_gain
        gradient = weighted @ (residuals.T * root).ravel() - eliminated @ depth_gradient
        covariance = np.linalg.inv(weighted @ weighted.T - eliminated @ coupling.T + np.eye(size))
        step = -covariance @ gradient

        bundle.inverse_depths -= depth_gain * (depth_gradient + step @ coupling)
        for view, change in enumerate(step.reshape(-1, 6), bundle.fixed):
            bundle.rotations[view] = exp(change[:3]) @ bundle.rotations[view]
            bundle.positions[view] += change[3:]
        if -step @ gradient + depth_gain @ depth_gradient**2 < 0.02 * len(seen):
            break
    return Adjustment(covariance, np.sqrt(squared), information, noise)


def unknowns_of(bundle: Bundle) -> Array:
    """(12, M) which unknowns each ray touches: its view's six, and its anchor's six."""
    spare = 6 * (len(bundle.rotations) - bundle.fixed)
    views = np.array([bundle.views, bundle.anchors[bundle.landmarks]]) - bundle.fixed
    first = np.where(views < 0, spare, 6 * views)
    return np.asarray(first[:, None] + np.arange(6)[:, None]).reshape(12, -1)


def linearise_bundle(bundle: Bundle, across: Array) -> tuple[Array, Array, Array]:
    """Residuals (M, 2), and their Jacobians by `unknowns_of` (2, 12, M) and by depth (M, 2)."""
    seen, hosts = bundle.landmarks, bundle.anchors[bundle.landmarks]
    rotations, positions = bundle.rotations.transpose(1, 2, 0), bundle.positions.T
    anchor_rotations = rotations.take(bundle.anchors, 2)
    directions = np.einsum("ijn,nj->in", anchor_rotations, bundle.anchor_rays).take(seen, 1)
    fit = linearise(
        np.einsum("ijn,kjn->ikn", across, rotations.take(bundle.views, 2)).transpose(2, 0, 1),
        directions.T,
        bundle.inverse_depths[seen],
        (positions.take(hosts, 1) - positions.take(bundle.views, 1)).T,
    )
    by_pose, by_direction = fit.by_pose.transpose(1, 2, 0), fit.by_direction.transpose(1, 2, 0)
    by_anchor = [cross(directions, by_direction, -2), -by_pose[:, 3:]]
    return fit.residuals, np.concatenate([by_pose, *by_anchor], axis=1), fit.by_inverse_depth
