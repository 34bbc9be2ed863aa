"""Pairs up features by id."""

import numpy as np

from gyroless_ros.geometry.rotations import Array


def common(first_ids: Array, second_ids: Array) -> tuple[Array, Array]:
    """Where the shared ids stand in each of two ascending lists."""
    if len(first_ids) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    places = np.minimum(first_ids.searchsorted(second_ids), len(first_ids) - 1)
    shared = (first_ids[places] == second_ids).nonzero()[0]
    return places[shared], shared
