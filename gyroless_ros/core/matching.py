"""Matches features and landmarks, by id or by descriptor."""

import cv2
import numpy as np

from gyroless_ros.core.geometry.resection import Landmarks
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.values import LocalMap
from gyroless_ros.kernels import kernel

MAX_HAMMING = 64
"""A match must differ in fewer bits than this, of 256.

Unrelated descriptors differ in 128 or so.
"""
_BIT_COUNTS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1).sum(
    axis=1, dtype=np.uint8
)


@kernel
def common(first_ids: Array, second_ids: Array) -> tuple[Array, Array]:
    """Return the indices of the shared ids in each of two ascending arrays."""
    if len(first_ids) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    places = np.minimum(first_ids.searchsorted(second_ids), len(first_ids) - 1)
    shared = (first_ids[places] == second_ids).nonzero()[0]
    return places[shared], shared


@kernel
def distances(first: Array, in_first: Array, second: Array, in_second: Array) -> Array:
    """Return the distances between the rays that `common` has paired."""
    return norms(first[in_first] - second[in_second])


def match_descriptors(first: Array, second: Array) -> tuple[Array, Array]:
    """Return the indices, in each array, of the descriptors that are each other's best match."""
    return _mutual_matches(first, second, MAX_HAMMING)


@kernel
def _mutual_matches(first: Array, second: Array, limit: int) -> tuple[Array, Array]:
    matcher = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
    found = matcher.match(first, second) if len(first) and len(second) else ()
    pairs = [(pair.queryIdx, pair.trainIdx) for pair in found if pair.distance < limit]
    in_first, in_second = np.array(pairs, int).reshape(-1, 2).T
    return in_first, in_second


def bit_counts(descriptors: Array) -> Array:
    return _BIT_COUNTS[descriptors].sum(axis=-1, dtype=np.int64)


@kernel
def descriptor_distances(first: Array, second: Array) -> Array:
    """Return the Hamming distance of every pair of descriptors, as (N, M) int32."""
    ones, others = (np.unpackbits(one, axis=1).astype(np.float32) for one in (first, second))
    return (ones.sum(axis=1)[:, None] + (1 - 2 * ones) @ others.T).astype(np.int32)


def landmarks_of(local_map: LocalMap, rows: Array) -> Landmarks:
    return Landmarks(
        local_map.origins.take(rows, axis=0),
        local_map.directions.take(rows, axis=0),
        local_map.inverse_depths[rows],
        local_map.inverse_depth_variances[rows],
        local_map.robust_weights[rows],
    )
