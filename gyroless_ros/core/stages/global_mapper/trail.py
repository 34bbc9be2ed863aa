"""The camera's path. Each point is stored relative to a place, and is corrected with it."""

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, length
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.pose_graph import PoseGraph

_MOST_POINTS, _LEAST_STEP = 2000, 0.03  # the step is in scene depths


class Trail:
    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._step = graph, _LEAST_STEP
        self._points: list[tuple[int, int, Array]] = []

    def add(self, stamp_ns: int, place: int, offset: Array, depth: float) -> None:
        if self._points:
            _, last_place, last_offset = self._points[-1]
            if place == last_place and length(offset - last_offset) < self._step * depth:
                return
        self._points.append((stamp_ns, place, offset))
        if len(self._points) > _MOST_POINTS:
            self._points, self._step = self._points[::2], 2 * self._step

    def corrected(self) -> tuple[Array, Array]:
        if not self._points:
            return np.zeros(0, np.int64), np.zeros((0, 3))
        stamps, places, offsets = map(np.array, zip(*self._points, strict=True))
        poses = similarity.compose(self._graph.poses[places], np.pad(offsets, ((0, 0), (0, 2))))
        return stamps, poses[:, similarity.POSITION]
