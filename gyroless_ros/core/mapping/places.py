"""The places of a map: the features seen at each, and an index that finds them by appearance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping.descriptor_index import DescriptorIndex, Hits, with_rows
from gyroless_ros.core.matching import MAX_HAMMING

MAX_PLACES, MAX_FEATURES = 10_000, 250
"""The most places in a map, and the most features in a place."""
MAX_EDGES = 20 * MAX_PLACES
_FEWEST_HITS = 4


class Features(NamedTuple):
    """A place's features, seen from its camera, in its level axes and its unit of length."""

    directions: Array
    inverse_depths: Array
    inverse_depth_sigmas: Array
    descriptors: Array


@dataclass(frozen=True, eq=False)
class Map:
    """A stored map of a building or a street, with N places, E edges and F features."""

    poses: Array
    """(N, 5) x, y, z, yaw and the logarithm of the scale of each place's level frame."""
    scale_sigmas: Array
    """(N,) the σ of the prior on that logarithm."""
    axes: Array
    """(N, 3) the camera's optical axis, in that frame."""
    feature_counts: Array
    """(N,) the number of features of each place."""
    features: Features
    """The features of the first place, then those of the second, and so on."""
    edge_ends: Array
    """(E, 2) each edge measures the pose of its second place in its first, which is older."""
    edge_poses: Array
    """(E, 5) the measured poses."""
    edge_covariances: Array
    """(E, 5, 5) their covariances."""

    def __len__(self) -> int:
        return len(self.poses)


NO_FEATURES = Features(np.zeros((0, 3)), np.zeros(0), np.zeros(0), np.zeros((0, 32), np.uint8))


class Places:
    """Stores the places' features. A place has none until their depths have been measured."""

    def __init__(self) -> None:
        self.axes: Array = np.zeros((0, 3))
        self._rows: list[slice] = []
        self._index, self._size = DescriptorIndex(), 0
        self._features = NO_FEATURES
        self._owners: Array = np.zeros(0, int)

    def add(self, axes: Array) -> None:
        self.axes = np.vstack([self.axes, axes])
        self._rows += [slice(0)] * len(axes)

    def fill(self, first: int, counts: list[int], features: Features) -> None:
        """Store the features of consecutive places, starting at place `first`."""
        start, places = self._size, first + np.arange(len(counts))
        self._features = Features(*map(with_rows, self._features, [start] * 4, features))
        self._owners = with_rows(self._owners, start, np.repeat(places, counts))
        self._index.add(features.descriptors)
        for place, count in zip(places, counts, strict=True):
            self._rows[place], self._size = (
                slice(self._size, self._size + count),
                self._size + count,
            )

    def features_of(self, place: int) -> Features:
        return self.features_at(self._rows[place])

    def features_at(self, rows: slice | Array) -> Features:
        return Features(*(column[rows] for column in self._features))

    def search(self, descriptors: Array) -> Hits:
        """The stored features that look like these."""
        return self._index.search(descriptors)

    def owners(self, hits: Hits) -> Array:
        return self._owners[hits.stored]

    def ranked(self, hits: Hits) -> list[int]:
        """Return the places that own these hits, the most similar first."""
        places, which, counts = np.unique(
            self.owners(hits), return_inverse=True, return_counts=True
        )
        # A feature that looks like many others, as those along an edge do, counts for little.
        rivals = np.bincount(hits.asked)[hits.asked] * _counts_of(hits.stored)
        votes = np.bincount(which, (MAX_HAMMING - hits.distances) / rivals, len(places))
        return places[counts >= _FEWEST_HITS][np.argsort(-votes[counts >= _FEWEST_HITS])].tolist()


def _counts_of(values: Array) -> Array:
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    return counts[which]
