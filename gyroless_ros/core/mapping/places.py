"""The places of a map: what a camera saw at each, and the index that finds them by their look."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping.descriptor_index import DescriptorIndex, Hits, with_rows
from gyroless_ros.core.matching import MAX_HAMMING

MAX_PLACES, MAX_FEATURES = 10_000, 250
"""In a map, and in a place."""
MAX_EDGES = 20 * MAX_PLACES
_FEWEST_HITS = 4


class Features(NamedTuple):
    """Along the level axes of a place, from its camera, and in its unit of length."""

    directions: Array
    inverse_depths: Array
    inverse_depth_sigmas: Array
    descriptors: Array


@dataclass(frozen=True, eq=False)
class Map:
    """All that is remembered of a building or a street: N places, E edges and F features."""

    poses: Array
    """(N, 5) x, y, z, yaw and the logarithm of the scale of each place's level frame."""
    scale_sigmas: Array
    """(N,) of the prior on that logarithm."""
    axes: Array
    """(N, 3) the way that the camera looked, in that frame."""
    feature_counts: Array
    """(N,)"""
    features: Features
    """Those of the first place, then those of the second, and so on."""
    edge_ends: Array
    """(E, 2) each edge measures the pose of its second place in its first, which is older."""
    edge_poses: Array
    """(E, 5)"""
    edge_covariances: Array
    """(E, 5, 5)"""

    def __len__(self) -> int:
        return len(self.poses)


NO_FEATURES = Features(np.zeros((0, 3)), np.zeros(0), np.zeros(0), np.zeros((0, 32), np.uint8))


class Places:
    """A place has no features until their depths have been measured."""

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
        """The features of this place and of any that follow it."""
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
        """The places that own these hits, from the one that is most alike."""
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
