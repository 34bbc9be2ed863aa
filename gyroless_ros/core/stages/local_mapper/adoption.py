"""Makes a landmark of each new track, and says how much every landmark counts.

A patterned object that moves can hold most of the features of a bare room. Two things keep it in
the minority: a landmark's weight falls with the density of features around it, and with its inlier
probability, which is low after it was an outlier or where it appears among such.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.reprojection import weighted_median
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.local_mapper.landmark_table import LandmarkTable
from gyroless_ros.core.stages.local_mapper.neighbours import shepard_moments, sum_within
from gyroless_ros.core.stages.local_mapper.window import Window
from gyroless_ros.core.stages.local_mapper.window_state import LENS, READOUT
from gyroless_ros.core.values import Tracks

DEPTH_SPREAD = 3.0
"""The σ of a new landmark's inverse depth over the scene's typical one.

A narrower prior flattens the scene, and the larger travel that then fits is taken out of the turn.
"""
_NEIGHBOURHOOD = 0.2  # radians, within which two features are likely on one object
_EVEN_COUNT = 16  # neighbours; a few more than a feature has when they are spread evenly
_PENALTY, _RECOVERY = 0.2, 1.4  # factors a keyframe, so one miss takes five fits to make up
_INDEPENDENT_SHARE = 0.3  # of a ray's information; the rest of its error is its neighbours' too
_MIN_TOTAL_WEIGHT = 8.0  # landmarks, or the priors would overrule a bare view


def adopt(window: Window, tracks: Tracks, columns: Array, rows: Array, robust: bool) -> None:
    """The tracks `rows` had the landmarks `columns`. Those that did not fit start again."""
    landmarks, state, newest = window.landmarks, window.state, len(window.state) - 1
    landmarks.move_origin(state.positions[-1].copy())
    probabilities: Array = np.full(len(tracks.ids), np.nan)
    kept = np.zeros(len(tracks.ids), bool)
    probabilities[rows] = landmarks.inlier_probabilities[columns]
    kept[rows] = landmarks.precisions[newest, columns] > 0
    probabilities = next_inlier_probabilities(tracks.rays, probabilities, kept)
    weights = np.full(len(probabilities), _INDEPENDENT_SHARE)
    if robust:
        counts = sum_within(tracks.rays, tracks.rays, weights, math.cos(_NEIGHBOURHOOD))[:, 0]
        weights *= probabilities * np.minimum(_EVEN_COUNT / counts, 1) ** 2
        weights = np.minimum(weights * max(_MIN_TOTAL_WEIGHT / weights.sum(), 1), 1)
    columns, new = columns[kept[rows]], (~kept).nonzero()[0]
    landmarks.inlier_probabilities[columns] = probabilities[kept]
    landmarks.robust_weights[columns] = weights[kept]

    depths, typical = landmarks.inverse_depths[columns], window.priors.scene_inverse_depth
    if len(columns):
        typical = max(weighted_median(depths, weights[kept]), 0.7 * typical)
        window.priors.scene_inverse_depth = typical
    fresh = LandmarkTable.blank(landmarks.origin, tracks.ids[new])
    fresh.observe(np.arange(len(new)), newest, tracks, new)
    rays = true_rays(tracks.with_readout(state.vector[READOUT.start])[new], state.vector[LENS])
    fresh.directions = state.rotations[-1] @ rays.T
    fresh.inlier_probabilities, fresh.robust_weights = probabilities[new], weights[new]
    variances = landmarks.variances()[columns] / typical**2
    fresh.inverse_depths = fresh.prior_inverse_depths = typical * depths_among(
        tracks.rays[new], tracks.rays[kept], depths / typical, variances, weights[kept]
    )
    fresh.prior_information += (DEPTH_SPREAD * typical) ** -2
    window.landmarks = landmarks.joined(fresh)


def next_inlier_probabilities(rays: Array, probabilities: Array, kept: Array) -> Array:
    """For a keyframe's features, given their values so far (NaN if new) and which fitted.

    A new one is as likely as its neighbours, and has even odds where it has none.
    """
    new = np.isnan(probabilities)
    probabilities = (probabilities * np.where(kept, _RECOVERY, _PENALTY)).clip(_PENALTY**3, 1)
    counts, sums = sum_within(
        rays[new], rays[~new], probabilities[~new], math.cos(_NEIGHBOURHOOD)
    ).T
    probabilities[new] = (sums + 0.5) / (counts + 1)
    return probabilities


def depths_among(
    rays: Array, known_rays: Array, depths: Array, variances: Array, robust_weights: Array
) -> Array:
    """A guess from the neighbours, which carries a wall's slant through a turn on the spot.

    All inverse depths are shares of the scene's typical one, which also has a say.
    """
    weights = robust_weights / (variances + _NEIGHBOURHOOD**2)
    totals, sums, _ = shepard_moments(
        rays, known_rays, depths.clip(0, 5), weights, _NEIGHBOURHOOD, 2
    ).T
    return ((sums + 1) / (totals + 1)).clip(0.1, 4)
