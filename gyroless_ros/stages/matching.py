"""Picks out the features and landmarks that belong together."""

import numpy as np

from gyroless_ros.geometry.resection import Landmarks
from gyroless_ros.geometry.rotations import Array
from gyroless_ros.values import LocalMap


def common(first_ids: Array, second_ids: Array) -> tuple[Array, Array]:
    """Where the shared ids stand in each of two ascending lists."""
    if len(first_ids) == 0:
        return np.zeros(0, int), np.zeros(0, int)
    places = np.minimum(first_ids.searchsorted(second_ids), len(first_ids) - 1)
    shared = (first_ids[places] == second_ids).nonzero()[0]
    return places[shared], shared


def landmarks_of(local_map: LocalMap, rows: Array) -> Landmarks:
    return Landmarks(
        local_map.origins[rows],
        local_map.directions[rows],
        local_map.inverse_depths[rows],
        local_map.inverse_depth_variances[rows],
    )
