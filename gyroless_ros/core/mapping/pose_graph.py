"""The poses of all places, and the measurements between them.

A place's scale is the metres in one of its units. The window's estimate of the scale has been
applied already, so each scale has a prior with a mean of one.
"""

import heapq
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.places import MAX_EDGES, MAX_PLACES
from gyroless_ros.core.mapping.similarity import POSITION, SCALE

_ITERATIONS, _SETTLED = 10, 0.1  # a step that lowers χ² by less than `_SETTLED` ends the solve
_HALF_WEIGHT_AT = 25.0  # an edge with this χ² gets half its weight
_MOST_DENSE = 300  # with more unknowns, the sparse solver is used


class Relative(NamedTuple):
    """A pose in the frame of a place."""

    pose: Array
    covariance: Array

    def then(self, inner: "Relative") -> "Relative":
        """Compose this pose with an independent one, and propagate both covariances."""
        pose = similarity.compose(self.pose, inner.pose)
        first = similarity.by_outer((pose - self.pose)[POSITION])
        second = similarity.by_inner(self.pose)
        return Relative(
            pose, first @ self.covariance @ first.T + second @ inner.covariance @ second.T
        )

    def inverse(self) -> "Relative":
        pose = similarity.inverse(self.pose)
        jacobian = similarity.by_inner(pose) @ similarity.by_outer(-self.pose[POSITION])
        return Relative(pose, jacobian @ self.covariance @ jacobian.T)


def exactly(pose: Array) -> Relative:
    return Relative(pose, np.zeros((5, 5)))


class Problem(NamedTuple):
    """A copy of a graph, which another thread may solve."""

    poses: Array
    """(N, 5) the places' poses."""
    scale_sigmas: Array
    is_free: Array
    """(N, 5) whether the solver may change each value."""
    ends: Array
    """(E, 2) each edge measures the pose of its second place in its first."""
    measured: Array
    covariances: Array


class PoseGraph:
    """A graph of places. The relative pose of two parts that no edge connects is only a guess."""

    def __init__(self) -> None:
        self.poses: Array = np.zeros((0, 5))
        self.scale_sigmas: Array = np.zeros(0)
        self.parts: Array = np.zeros(0, int)
        """For each place, the number of its part, which is the oldest place connected to it."""
        self.held = 0
        """The number of places at the start that the solver holds fixed."""
        self.edges: dict[tuple[int, int], Relative] = {}
        self._neighbours: list[list[int]] = []

    def __len__(self) -> int:
        return len(self.poses)

    def add_places(self, poses: Array, scale_sigmas: Array) -> None:
        self.parts = np.append(self.parts, len(self) + np.arange(len(poses)))
        self.poses = np.vstack([self.poses, poses])
        self.scale_sigmas = np.append(self.scale_sigmas, scale_sigmas)
        self._neighbours += [[] for _ in poses]

    def connect(self, first: int, second: int, edge: Relative) -> bool:
        """Add an edge, and return whether it was kept. Two places keep only their best edge."""
        if first > second:
            first, second, edge = second, first, edge.inverse()
        if (known := self.edges.get((first, second))) is None:
            if (
                len(self.edges) >= MAX_EDGES - MAX_PLACES
                and self.parts[first] == self.parts[second]
            ):
                return False  # the remaining edges are reserved for joining parts
            self._neighbours[first].append(second)
            self._neighbours[second].append(first)
        elif _spread(known) < 2 * _spread(edge):
            return False
        self.edges[first, second] = edge
        older, younger = sorted(self.parts[[first, second]])
        if older != younger:
            self.parts[self.parts == younger] = older
        return True

    def join(self, first: int, second: int, edge: Relative) -> None:
        """Connect places of two parts, and move the younger part as a whole to agree."""
        if self.parts[first] > self.parts[second]:
            first, second, edge = second, first, edge.inverse()
        moved, wanted = (
            self.parts == self.parts[second],
            similarity.compose(self.poses[first], edge.pose),
        )
        within = similarity.between(self.poses[second], self.poses[moved])
        self.poses[moved] = similarity.compose(wanted, within)
        self.connect(first, second, edge)

    def neighbours(self, place: int) -> list[int]:
        return self._neighbours[place]

    def reached_from(self, place: int) -> int | None:
        """Return the older place that this place was first connected to."""
        return next((other for other in self._neighbours[place] if other < place), None)

    def relative(self, first: int, second: int) -> Relative:
        """Return the second's pose in the first, with the covariance of the most certain path."""
        path = exactly(np.zeros(5))
        for edge in self._path(first, second):
            path = path.then(edge)
        return Relative(similarity.between(self.poses[first], self.poses[second]), path.covariance)

    def problem(self) -> Problem:
        is_free = np.ones(self.poses.shape, bool)
        is_free[: self.held] = is_free[self.parts, :SCALE] = False
        ends = np.array(list(self.edges), int).reshape(-1, 2)
        measured = np.array([edge.pose for edge in self.edges.values()]).reshape(-1, 5)
        covariances = np.array([edge.covariance for edge in self.edges.values()]).reshape(-1, 5, 5)
        copies = self.poses.copy(), self.scale_sigmas.copy()
        return Problem(*copies, is_free, ends, measured, covariances)

    def _edge(self, first: int, second: int) -> Relative:
        return self.edges.get((first, second)) or self.edges[second, first].inverse()

    def _path(self, first: int, second: int) -> Iterator[Relative]:
        """Yield the edges of the most certain path.

        Dijkstra's search stays local for near places.
        """
        queue, following = [(0.0, second, second)], {}
        while first not in following:
            cost, place, source = heapq.heappop(queue)
            if place not in following:
                following[place] = source
                for other in self._neighbours[place]:
                    edge = self.edges[min(place, other), max(place, other)]
                    heapq.heappush(queue, (cost + _spread(edge), other, place))
        while first != second:
            yield self._edge(first, following[first])
            first = following[first]


def _spread(edge: Relative) -> float:
    return float(edge.covariance[0, 0] + edge.covariance[1, 1])


def linearise(poses: Array, ends: Array, measured: Array) -> tuple[Array, Array]:
    """Each edge's residual (E, 5), and its Jacobian (E, 5, 10) by the poses of its two places."""
    first, second = poses[ends[:, 0]], poses[ends[:, 1]]
    by_second = similarity.by_inner(-first)
    by_first = -by_second @ similarity.by_outer((second - first)[:, POSITION])
    residuals = similarity.difference(similarity.between(first, second), measured)
    return residuals, np.concatenate([by_first, by_second], axis=2)


def solve(problem: Problem) -> Array:
    """The poses, by Gauss-Newton under a Cauchy loss. A step is halved until it lowers the cost."""
    poses, free = problem.poses, problem.is_free.ravel()
    used = problem.is_free[problem.ends].any(axis=(1, 2))
    if not used.any():
        return poses
    ends, measured = problem.ends[used], problem.measured[used]
    whitening = np.linalg.inv(np.linalg.cholesky(problem.covariances[used]))
    prior = np.zeros(poses.shape)
    prior[:, SCALE] = problem.scale_sigmas**-2
    columns = np.repeat(5 * ends, 5, axis=1) + np.tile(np.arange(5), 2)

    def evaluate(poses: Array, half_weight_at: float) -> tuple[float, Array, Array]:
        residuals, jacobians = linearise(poses, ends, measured)
        residuals = whitening @ residuals[..., None]
        ratios = np.sum(residuals**2, axis=1, keepdims=True) / half_weight_at
        cost = half_weight_at * np.log1p(ratios).sum() + np.sum(prior * poses**2)
        weights = (1 + ratios) ** -0.5
        return float(cost), weights * residuals, weights * whitening @ jacobians

    for iteration in range(_ITERATIONS):
        # A new loop closure has all the drift in one edge, which must not be treated as an outlier.
        # So the first iteration uses no robust loss.
        half_weight_at = _HALF_WEIGHT_AT if iteration else 1e9
        cost, residuals, jacobians = evaluate(poses, half_weight_at)
        transposed, gradient = jacobians.transpose(0, 2, 1), (prior * poses).ravel()
        np.add.at(gradient, columns, (transposed @ residuals)[..., 0])
        step = -_solved(transposed @ jacobians, columns, prior.ravel(), gradient, free)
        if -gradient @ step < _SETTLED:
            break
        for share in (1, 1 / 2, 1 / 4, 1 / 8):
            moved = poses + share * step.reshape(poses.shape)
            if evaluate(moved, half_weight_at)[0] < cost:
                poses = moved
                break
    return poses


def _solved(blocks: Array, columns: Array, diagonal: Array, right: Array, free: Array) -> Array:
    """Solves for the `free` unknowns. Each of the blocks (E, 10, 10) lies at its `columns`."""
    everywhere, result = np.arange(len(right)), np.zeros(len(right))
    rows = np.append(np.repeat(columns, 10, axis=1), everywhere)
    columns, values = np.append(np.tile(columns, 10), everywhere), np.append(blocks, diagonal)
    kept, numbers, size = free[rows] & free[columns], free.cumsum() - 1, np.count_nonzero(free)
    places, values = (numbers[rows[kept]], numbers[columns[kept]]), values[kept]
    if size <= _MOST_DENSE:
        dense = np.zeros((size, size))
        np.add.at(dense, places, values)
        result[free] = np.linalg.solve(dense, right[free])
    else:
        # Importing these takes longer than all the solves of a small map.
        from scipy.sparse import csc_matrix
        from scipy.sparse.linalg import spsolve

        result[free] = spsolve(csc_matrix((values, places), (size, size)), right[free])
    return result
