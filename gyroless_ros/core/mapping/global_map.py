"""A map while it is in use: its places, their pose graph, and the searches among them."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.places import NO_FEATURES, Features, Map, Places
from gyroless_ros.core.mapping.pose_graph import PoseGraph, Relative, solve
from gyroless_ros.core.mapping.similarity import POSITION

# Two views count as one within this share of the scene's depth, and this angle.
_SAME_PLACE, _SAME_WAY = 0.3, math.radians(25)


class GlobalMap:
    """The places of a `saved` map stay where they are, so that its coordinates stay valid."""

    def __init__(self, saved: Map | None) -> None:
        self.graph, self.places = PoseGraph(), Places()
        if saved:
            self.add(saved.poses, saved.scale_sigmas, saved.axes)
            self.places.fill(0, saved.feature_counts.tolist(), saved.features)
            edges = zip(saved.edge_poses, saved.edge_covariances, strict=True)
            for (first, second), edge in zip(saved.edge_ends.tolist(), edges, strict=True):
                self.graph.connect(first, second, Relative(*edge))
            self.graph.held = len(saved)

    def add(self, poses: Array, scale_sigmas: Array, axes: Array) -> None:
        self.graph.add_places(poses, scale_sigmas)
        self.places.add(axes)

    def is_placed(self, place: int) -> bool:
        """Whether it is connected to the saved map, or else to the first place."""
        return bool(self.graph.parts[place] < max(self.graph.held, 1))

    def apart(self, pose: Array, axis: Array, depth: float) -> Array:
        """How unlike each place's view is to this one. Below one, they count as the same.

        The `axis` and the `depth` are in the frame at `pose`.
        """
        relative = similarity.between(pose, self.graph.poses)
        relative[:, similarity.SCALE] = 0
        cosines = (similarity.matrix(relative) @ self.places.axes[..., None])[..., 0] @ axis
        distances = norms(relative[:, POSITION]) / (_SAME_PLACE * depth)
        return np.hypot(distances, np.arccos(cosines.clip(-1, 1)) / _SAME_WAY)

    def as_map(self, unfinished: dict[int, Features]) -> Map:
        """Solved, and with these features for the places that have none yet."""
        problem = self.graph.problem()
        features = [
            unfinished.get(place) or self.places.features_of(place)
            for place in range(len(self.graph))
        ]
        return Map(
            solve(problem),
            problem.scale_sigmas,
            self.places.axes,
            np.array([len(one.descriptors) for one in features], int),
            Features(*map(np.concatenate, zip(NO_FEATURES, *features, strict=True))),
            problem.ends,
            problem.measured,
            problem.covariances,
        )
