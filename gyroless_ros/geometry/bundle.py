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
class Shutter:
    """A rolling shutter's unknown readout time, which moves each ray along its sweep."""

    readout: float
    stiffness: float
    """Inverse variance of `readout` as it is given."""
    anchor_sweeps: Array
    sweeps: Array


class PathPrior(NamedTuple):
    """A Gaussian prior on the positions of the newest views."""

    positions: Array
    hessian: Array

    def departure(self, positions: Array) -> Array:
        return (positions[len(positions) - len(self.positions) :] - self.positions).ravel()

    def surprise(self, positions: Array) -> float:
        departure = self.departure(positions)
        return float(departure @ self.hessian @ departure)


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
    precisions: Array | float = 1.0
    votes: Array | float = 1.0
    shutter: Shutter | None = None
    path: PathPrior | None = None


class Adjustment(NamedTuple):
    covariance: Array
    """Of the free views, six rows each: rotation about the map's axes, then position.
    The readout time comes last."""
    errors: Array
    """(M,) radians."""
    information: Array
    """(M,) what each observation adds to its landmark's inverse variance."""
    noise: float


def adjust(bundle: Bundle, noise_floor: float, iterations: int) -> Adjustment:
    """Gauss-Newton under a Cauchy loss, with the depths eliminated."""
    count, size = len(bundle.anchors), 6 * (len(bundle.rotations) - bundle.fixed) + 1
    seen, across = (
        bundle.landmarks,
        np.ascontiguousarray((tangents(bundle.rays).T * bundle.precisions).T),
    )
    cells = (seen[:, None] * size + np.arange(size)).ravel()
    shutter = bundle.shutter or Shutter(0.0, 1.0, 0 * bundle.anchor_rays, 0 * bundle.rays)
    prior_readout, damping = shutter.readout, np.diag([1.0] * (size - 1) + [shutter.stiffness])
    path = bundle.path or PathPrior(np.zeros((0, 3)), np.zeros((0, 0)))
    on_path = np.arange(size - 1).reshape(-1, 6)[::-1][: len(path.positions)][::-1, 3:].ravel()
    damping[np.ix_(on_path, on_path)] += path.hessian
    votes = bundle.votes * np.ones(len(seen))
    trust, noise = votes, noise_floor
    for _ in range(iterations):
        residuals, jacobian, by_depth = linearise_bundle(bundle, shutter, across)
        # Judge each ray by what remains once its depth has settled, or a poor first depth would
        # silence the very rays that can mend it.
        pull = np.bincount(seen, trust * np.einsum("ni,ni->n", by_depth, residuals), count)
        leverage = np.bincount(seen, trust * squares(by_depth), count)
        tether = noise**2 * bundle.prior_stiffness
        pull += tether * (bundle.inverse_depths - bundle.prior_depths)
        squared = squares(residuals - by_depth * (pull / (leverage + tether))[seen, None])
        noise = noise_of(squared, votes, noise_floor)
        trust = votes * cauchy_weights(squared, noise) * noise**2
        root = np.sqrt(trust)[:, None] / noise
        residuals, by_depth, jacobian = residuals * root, by_depth * root, jacobian * root[:, None]

        information = squares(by_depth)
        depth_gain = 1 / (np.bincount(seen, information, count) + bundle.prior_stiffness)
        depth_pull = np.bincount(seen, np.einsum("ni,ni->n", by_depth, residuals), count)
        depth_pull += bundle.prior_stiffness * (bundle.inverse_depths - bundle.prior_depths)
        coupling = np.einsum("ni,nij->nj", by_depth, jacobian).ravel()
        coupling = np.bincount(cells, coupling, count * size).reshape(count, size)
        eliminated, jacobian = coupling.T * depth_gain, jacobian.reshape(-1, size)
        gradient = residuals.ravel() @ jacobian - eliminated @ depth_pull
        gradient[-1] += shutter.stiffness * (shutter.readout - prior_readout)
        gradient[on_path] += path.hessian @ path.departure(bundle.positions)
        covariance = np.linalg.inv(jacobian.T @ jacobian - eliminated @ coupling + damping)
        step = -covariance @ gradient

        bundle.inverse_depths -= depth_gain * (depth_pull + coupling @ step)
        shutter.readout += step[-1]
        for view, change in enumerate(step[:-1].reshape(-1, 6), bundle.fixed):
            bundle.rotations[view] = exp(change[:3]) @ bundle.rotations[view]
            bundle.positions[view] += change[3:]
        if -step @ gradient + depth_gain @ depth_pull**2 < 0.02 * len(seen):
            break
    return Adjustment(covariance, np.sqrt(squared), information, noise)


def linearise_bundle(bundle: Bundle, shutter: Shutter, across: Array) -> tuple[Array, Array, Array]:
    """Residuals (M, 2), and their Jacobians by the free views and readout, and by depth."""
    seen, hosts = bundle.landmarks, bundle.anchors[bundle.landmarks]
    anchor_rotations = bundle.rotations[bundle.anchors]
    anchor_sweeps = np.einsum("nij,nj->ni", anchor_rotations, shutter.anchor_sweeps)
    directions = np.einsum("nij,nj->ni", anchor_rotations, bundle.anchor_rays)
    directions = (directions + shutter.readout * anchor_sweeps)[seen]
    fit = linearise(
        across @ np.ascontiguousarray(bundle.rotations.transpose(0, 2, 1))[bundle.views],
        directions,
        bundle.inverse_depths[seen],
        bundle.positions[hosts] - bundle.positions[bundle.views],
    )
    sweeps = np.einsum("nij,nj->ni", across, shutter.sweeps)
    by_turn = cross(directions[:, None], fit.by_direction)

    # Fixed views all write to one spare block, of which only the readout's column is kept.
    rows, free = np.arange(len(seen)), len(bundle.rotations) - bundle.fixed
    blocks = np.zeros((len(seen), 2, free + 1, 6))
    blocks[rows, :, np.maximum(bundle.views - bundle.fixed, -1)] = fit.by_pose
    blocks[rows, :, np.maximum(hosts - bundle.fixed, -1)] = np.concatenate(
        [by_turn, -fit.by_pose[:, :, 3:]], axis=2
    )
    blocks[:, :, -1, 0] = np.einsum("nij,nj->ni", fit.by_direction, anchor_sweeps[seen]) - sweeps
    jacobian = blocks.reshape(len(seen), 2, -1)[:, :, :-5]
    return fit.residuals - shutter.readout * sweeps, jacobian, fit.by_inverse_depth
