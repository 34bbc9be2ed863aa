"""Makes a landmark of each new track, and gives every landmark its weight.

A moving, patterned object can hold most of the features in a bare room. Two rules limit its
influence. A landmark's weight falls with the density of features around it. The weight is also
proportional to the inlier probability, which is low for a recent outlier or a new landmark among
outliers.
"""

import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.factors.priors import WorldPrior
from gyroless_ros.core.factors.states import LENS, POSITION, READOUT, ROTATION
from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.neighbours import shepard_moments
from gyroless_ros.core.geometry.reprojection import weighted_median
from gyroless_ros.core.geometry.rotations import Array, rays_after
from gyroless_ros.core.matching import common
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import Tracks
from gyroless_ros.kernels import kernel

# The σ of a new landmark's inverse depth, relative to the scene's typical one. A narrower prior
# flattens the scene, and the fit then mistakes a part of each rotation for translation.
_DEPTH_SPREAD = 2.0
_NEIGHBOURHOOD = 0.2  # radians, within which two features are likely on one object


class _Weighting(NamedTuple):
    neighbour_cosine: float = math.cos(_NEIGHBOURHOOD)
    even_count: float = 16  # neighbours; a few more than a feature has when they are spread evenly
    # These multiply the inlier probability at each keyframe. Five inliers make up for one outlier.
    penalty: float = 0.2
    recovery: float = 1.4
    # The share of a ray's information that counts. Its other errors are shared with its neighbours.
    independent_share: float = 0.5
    # The weights sum to at least this, or the priors would outweigh a view with few features.
    least_total: float = 8.0


_WEIGHTING = _Weighting()


def observe_known(window: Window, tracks: Tracks) -> None:
    """Add the newest keyframe's rays of the landmarks that the previous keyframe saw."""
    columns, rows = _tracked(window.landmarks, -2, tracks)
    landmarks, typical = window.landmarks, window.scene_inverse_depth
    _observe(landmarks, columns, tracks, rows)
    # A depth's prior is only a guess. A fixed prior would flatten the scene and make the map's unit
    # drift, so we move it towards the estimate, in proportion to the rays' information.
    share = 0.8 * landmarks.depth_information * landmarks.variances()
    plausible = landmarks.inverse_depths.clip(0.2 * typical, 4 * typical)
    priors = landmarks.prior_inverse_depths
    landmarks.prior_inverse_depths = priors + share * (plausible - priors)


def revise_shutter(window: Window, keyframe: Tracks, following: Tracks) -> None:
    """Correct the newest keyframe's rays for a rolling shutter again, given the frame after it.

    The keyframe's angular velocity was only a prediction, whose error hides the readout time.
    """
    if following.shutter_revisions is not None:
        columns, later = _tracked(window.landmarks, -1, following)
        changes = following.shutter_revisions[later]
        rows = keyframe.ids.searchsorted(following.ids[later])
        rays = rays_after(keyframe.rays[rows], changes, following.readout_time)
        by_readout = keyframe.shutter_jacobians[rows] + changes
        window.landmarks.observe(columns, -1, rays, by_readout, keyframe.precisions[rows])


def adopt(window: Window, tracks: Tracks, robust: bool) -> None:
    """After a solve, make a landmark of each track that has none, or that did not fit its own."""
    state = window.state
    landmarks = window.landmarks.from_origin(state[POSITION][-1])
    (observed,) = landmarks.shares[-1].nonzero()  # this includes the outliers
    observed = observed[landmarks.ids[observed].argsort()]
    columns, rows = common(landmarks.ids[observed], tracks.ids)
    columns = observed[columns]
    probabilities: Array = np.full(len(tracks.ids), np.nan)
    kept = np.zeros(len(tracks.ids), bool)
    probabilities[rows] = landmarks.inlier_probabilities[columns]
    kept[rows] = landmarks.precisions[-1, columns] > 0
    probabilities, weights = _weigh_features(tracks.rays, probabilities, kept, _WEIGHTING)
    if not robust:
        weights = np.full(len(weights), _WEIGHTING.independent_share)
    columns, new = columns[kept[rows]], (~kept).nonzero()[0]
    landmarks.inlier_probabilities[columns] = probabilities[kept]
    landmarks.robust_weights[columns] = weights[kept]

    depths, typical = landmarks.inverse_depths[columns], window.scene_inverse_depth
    if len(columns):
        typical = max(weighted_median(depths, weights[kept]), 0.7 * typical)
        window.put(replace(window[WorldPrior], scene_inverse_depth=typical))
    fresh = LandmarkTable.blank(landmarks.origin, tracks.ids[new], len(state))
    _observe(fresh, np.arange(len(new)), tracks, new)
    rays = true_rays(tracks.with_readout(state[READOUT].item())[new], state[LENS])
    fresh.directions = state[ROTATION][-1] @ rays.T
    fresh.inlier_probabilities, fresh.robust_weights = probabilities[new], weights[new]
    variances = landmarks.variances()[columns] / typical**2
    fresh.inverse_depths = fresh.prior_inverse_depths = typical * depths_among(
        tracks.rays[new], tracks.rays[kept], depths / typical, variances, weights[kept]
    )
    fresh.prior_information += (_DEPTH_SPREAD * typical) ** -2
    window.landmarks = landmarks.joined(fresh)


def _tracked(landmarks: LandmarkTable, slot: int, tracks: Tracks) -> tuple[Array, Array]:
    """The landmarks of a keyframe that are among these tracks, and the rows of those tracks."""
    seen = landmarks.in_sight(slot)
    columns, rows = common(landmarks.ids[seen], tracks.ids)
    return seen[columns], rows


def _observe(landmarks: LandmarkTable, columns: Array, tracks: Tracks, rows: Array) -> None:
    rays, by_readout = tracks.rays.take(rows, axis=0), tracks.shutter_jacobians.take(rows, axis=0)
    landmarks.observe(columns, -1, rays, by_readout, tracks.precisions[rows])


@kernel
def _weigh_features(
    rays: Array, probabilities: Array, kept: Array, rule: _Weighting
) -> tuple[Array, Array]:
    """Return the inlier probabilities and the robust weights of a keyframe's features.

    `probabilities` has the values so far, with NaN for a new feature, and `kept` marks the inliers.
    A new feature gets about the mean of its neighbours, or one half if it has none.
    """
    new, is_near = np.isnan(probabilities), rays @ rays.T > rule.neighbour_cosine
    factors = np.where(kept, rule.recovery, rule.penalty)
    probabilities = (probabilities * factors).clip(rule.penalty**3, 1)
    known = is_near[new][:, ~new]
    probabilities[new] = (known @ probabilities[~new] + 0.5) / (known.sum(axis=1) + 1)
    sparseness = np.minimum(rule.even_count / is_near.sum(axis=1), 1)
    weights = rule.independent_share * probabilities * sparseness**2
    boost = max(rule.least_total / weights.sum(), 1) if len(weights) else 1
    return probabilities, np.minimum(weights * boost, 1)


def depths_among(
    rays: Array, known_rays: Array, depths: Array, variances: Array, robust_weights: Array
) -> Array:
    """Interpolate the neighbours' depths. This keeps a wall's slant during a turn on the spot.

    All inverse depths are relative to the scene's typical one, which also acts as a weak prior.
    """
    weights = robust_weights / (variances + _NEIGHBOURHOOD**2)
    totals, sums, _ = shepard_moments(
        rays, known_rays, depths.clip(0, 5), weights, _NEIGHBOURHOOD, 2
    ).T
    return ((sums + 1) / (totals + 1)).clip(0.1, 4)
