"""How much each landmark counts, so that a moving object does not carry the map with it.

A patterned object can hold most of the features of a bare room. Two things keep it in the
minority: landmarks in a crowd share their votes, and a feature that was an outlier, or appears
among such, has to earn its trust back.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

_CROWD_COSINE = math.cos(0.25)
# About as many as lie within that angle when the features are spread evenly.
_CROWD = 16
_NEIGHBOUR_COSINE = math.cos(0.1)
_PENALTY, _RECOVERY, _LEAST_TRUST = 0.2, 1.2, 0.01


def crowd_shares(rays: Array) -> Array:
    crowd = np.count_nonzero(rays @ rays.T > _CROWD_COSINE, axis=1)
    return np.minimum(1, _CROWD / crowd) ** 2


def next_trusts(rays: Array, trusts: Array, kept: Array) -> Array:
    """For a keyframe's features, given their trust so far (NaN if new) and which fitted."""
    new = np.isnan(trusts)
    trusts = np.clip(trusts * np.where(kept, _RECOVERY, _PENALTY), _LEAST_TRUST, 1)
    near = rays[new] @ rays[~new].T > _NEIGHBOUR_COSINE
    trusts[new] = (near @ trusts[~new] + 1) / (near.sum(axis=1) + 1)
    return trusts
