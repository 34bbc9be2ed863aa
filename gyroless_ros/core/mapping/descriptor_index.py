"""Finds the stored ORB descriptors that are like a given one, without looking at all of them.

This is multi-index hashing (Norouzi, Punjani and Fleet, 2012). A descriptor is cut into 16 words,
and two that are alike often share one exactly. So it needs no vocabulary.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import bit_counts
from gyroless_ros.kernels import kernel

_WORDS = 16
_WORD_OFFSETS = np.arange(_WORDS) << 16
# A search reads only this many of the newest descriptors with each word, which bounds its time.
_LONGEST_LIST = 24
# The limit on a hit's Hamming distance. A higher one adds many hits, and ranks places no better.
_MOST_BITS = 44


class Hits(NamedTuple):
    asked: Array
    stored: Array
    distances: Array

    def where(self, kept: Array) -> "Hits":
        return Hits(*(one[kept] for one in self))


class DescriptorIndex:
    def __init__(self) -> None:
        self._size = 0
        self._descriptors: Array = np.zeros((0, 32), np.uint8)
        self._newest: Array = np.full(_WORDS << 16, -1, np.int32)
        """For each word, the newest descriptor that has it."""
        self._older: Array = np.zeros((0, _WORDS), np.int32)
        """For each word of each descriptor, the next older descriptor that has it."""

    def add(self, descriptors: Array) -> None:
        """Add descriptors. They are numbered in the order in which they are added."""
        start, self._size = self._size, self._size + len(descriptors)
        self._descriptors = with_rows(self._descriptors, start, descriptors)
        older = np.empty((len(descriptors), _WORDS), np.int32)
        for index, newest in enumerate(self._newest.reshape(_WORDS, -1)):
            words = descriptors[:, 2 * index].astype(np.uint16) << 8 | descriptors[:, 2 * index + 1]
            order = words.argsort(kind="stable")
            words, is_first = words[order], np.ones(len(words) + 1, bool)
            is_first[1:-1] = words[1:] != words[:-1]
            older[order[1:], index] = start + order[:-1]
            older[order[is_first[:-1]], index] = newest[words[is_first[:-1]]]
            newest[words[is_first[1:]]] = start + order[is_first[1:]]
        self._older = with_rows(self._older, start, older)

    def search(self, descriptors: Array) -> Hits:
        lists = self._newest, self._older[: self._size], self._descriptors[: self._size]
        return Hits(*_alike_descriptors(descriptors, *lists, _LONGEST_LIST, _MOST_BITS))


def with_rows(array: Array, start: int, rows: Array) -> Array:
    """Writes the rows from `start` on. The array doubles if it is too short."""
    if start + len(rows) > len(array):
        array = np.concatenate(
            [array, np.zeros((max(len(array), len(rows)), *array.shape[1:]), array.dtype)]
        )
    array[start : start + len(rows)] = rows
    return array


def _words(descriptors: Array) -> Array:
    return (descriptors[:, ::2].astype(int) << 8 | descriptors[:, 1::2]) + _WORD_OFFSETS


@kernel
def _alike_descriptors(
    asked: Array, newest: Array, older: Array, stored: Array, longest: int, limit: int
) -> tuple[Array, Array, Array]:
    """Return the pairs that share a word and differ in under `limit` bits, sorted.

    The third array has their Hamming distances.
    """
    rows, words = np.divmod(np.arange(len(asked) * _WORDS), _WORDS)
    entries, pairs = newest[_words(asked).ravel()], [np.zeros(0, int)]
    for _ in range(longest):
        rows, words, entries = (one[entries >= 0] for one in (rows, words, entries))
        pairs.append(rows * len(stored) + entries)
        entries = older[entries, words]
    rows, entries = np.divmod(np.unique(np.concatenate(pairs)), max(len(stored), 1))
    distances = bit_counts(asked[rows] ^ stored[entries])
    return rows[distances < limit], entries[distances < limit], distances[distances < limit]
