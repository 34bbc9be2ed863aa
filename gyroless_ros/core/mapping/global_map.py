"""A map while it is in use: its places, their pose graph, and the searches among them."""

import math
from collections.abc import Iterator

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.places import NO_FEATURES, Features, Map, Places
from gyroless_ros.core.mapping.pose_graph import PoseGraph, Relative, solve
from gyroless_ros.core.mapping.recognition import lie_elsewhere, rival_inliers
from gyroless_ros.core.mapping.similarity import POSITION

# Two views count as one within this share of the scene's depth, and this angle.
_SAME_PLACE, _SAME_WAY = 0.3, math.radians(25)
_RIVALS = 3  # this many similar places are tested as a place's twin (perceptual alias)


class GlobalMap:
    """A map in use. The places of a `saved` map stay fixed, so that its coordinates stay valid."""

    def __init__(self, saved: Map | None) -> None:
        self.graph, self.places = PoseGraph(), Places()
        self._twins: dict[int, int] = {}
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
        self._twins.clear()  # a new place may be the twin of an old one

    def is_placed(self, place: int) -> bool:
        """Whether a place is connected to the saved map, or without one, to the first place."""
        return bool(self.graph.parts[place] < max(self.graph.held, 1))

    def apart(self, pose: Array, axis: Array, depth: float) -> Array:
        """Return a distance from this view to each place's view. Below one, they count as the same.

        The `axis` and the `depth` are in the frame at `pose`.
        """
        relative = similarity.between(pose, self.graph.poses)
        relative[:, similarity.SCALE] = 0
        cosines = (similarity.matrix(relative) @ self.places.axes[..., None])[..., 0] @ axis
        distances = norms(relative[:, POSITION]) / (_SAME_PLACE * depth)
        return np.hypot(distances, np.arccos(cosines.clip(-1, 1)) / _SAME_WAY)

    def ambiguity(self, place: int) -> Iterator[int]:
        """For the place and each neighbour, how many of its features also fit somewhere else.

        Neighbours count because the map may have seen the twin of a wall only from one of them.
        """
        for one in (place, *self.graph.neighbours(place)):
            if one not in self._twins:
                self._twins[one] = self._twin_inliers(one)
            yield self._twins[one]

    def _twin_inliers(self, place: int) -> int:
        poses, parts, places = self.graph.poses, self.graph.parts, self.places
        features = places.features_of(place)
        hits = places.search(features.descriptors)
        hits = hits.where(parts[places.owners(hits)] == parts[place])
        cameras = similarity.between(poses[places.owners(hits)], poses[place])
        alike = places.features_at(hits.stored)
        hits = hits.where(lie_elsewhere(features.directions[hits.asked], alike, cameras))
        inliers = [0]
        for rival in places.ranked(hits)[:_RIVALS]:
            pose = similarity.between(poses[rival], poses[place])
            inliers.append(rival_inliers(features, places.features_of(rival), pose))
        return max(inliers)

    def kept(self) -> Array:
        """Return a mask of the places that `as_map` includes."""
        return self.graph.parts < (self.graph.held or len(self.graph))

    def as_map(self, unfinished: dict[int, Features]) -> Map:
        """Return the solved map. `unfinished` has the features of the places that have none yet.

        New places that are not connected to the saved map are left out, as they have no pose in it.
        """
        problem, is_kept = self.graph.problem(), self.kept()
        edges = is_kept[problem.ends[:, 0]]
        features = [
            unfinished.get(place) or self.places.features_of(place)
            for place in np.flatnonzero(is_kept).tolist()
        ]
        return Map(
            solve(problem)[is_kept],
            problem.scale_sigmas[is_kept],
            self.places.axes[is_kept],
            np.array([len(one.descriptors) for one in features], int),
            Features(*map(np.concatenate, zip(NO_FEATURES, *features, strict=True))),
            (is_kept.cumsum() - 1)[problem.ends[edges]],
            problem.measured[edges],
            problem.covariances[edges],
        )
