"""How much each landmark counts, so that a moving object does not carry the map with it.

A patterned object can hold most of the features of a bare room. Two things keep it in the
minority: a landmark's weight falls with the density of features around it, and with its inlier
probability, which is low after it was an outlier or where it appears among such.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

_DENSITY_COSINE = math.cos(0.25)
# About as many as lie within that angle when the features are spread evenly.
_EVEN_COUNT = 16
_NEIGHBOUR_COSINE = math.cos(0.1)
_PENALTY, _RECOVERY, _MIN_PROBABILITY = 0.2, 1.2, 0.01


def density_weights(rays: Array) -> Array:
    counts = np.count_nonzero(rays @ rays.T > _DENSITY_COSINE, axis=1)
    return np.minimum(1, _EVEN_COUNT / counts) ** 2


def next_inlier_probabilities(rays: Array, probabilities: Array, kept: Array) -> Array:
    """For a keyframe's features, given their values so far (NaN if new) and which fitted."""
    new = np.isnan(probabilities)
    factors = np.where(kept, _RECOVERY, _PENALTY)
    probabilities = np.clip(probabilities * factors, _MIN_PROBABILITY, 1)
    near = rays[new] @ rays[~new].T > _NEIGHBOUR_COSINE
    probabilities[new] = (near @ probabilities[~new] + 1) / (near.sum(axis=1) + 1)
    return probabilities
