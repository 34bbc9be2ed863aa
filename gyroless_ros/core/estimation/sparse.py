"""Normal equations whose Hessian is mostly zero, as those of a whole recording are.

The states are put into groups, and the Hessian is stored as one dense block for each pair of groups
that a factor connects. So the time and the memory grow with the length of the recording.
"""

import heapq
from collections.abc import Iterator
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from gyroless_ros.core.estimation.quadratic import cholesky
from gyroless_ros.core.geometry.rotations import Array


class SparseQuadratic:
    """A block-sparse `Quadratic`. `groups` gives each state the number of its group."""

    def __init__(self, groups: Array) -> None:
        self.gradient, self._groups = np.zeros(len(groups)), groups
        self._members = dict(_members_of(groups))
        self._places = np.zeros(len(groups), int)
        for members in self._members.values():
            self._places[members] = np.arange(len(members))
        self._blocks = {(one, one): self._zeros(one, one) for one in self._members}
        """The Hessian's blocks on and above the diagonal."""

    def add_at(self, indices: Array, hessian: Array, gradient: Array) -> None:
        """Add a quadratic over the states at `indices`, in place. No index may occur twice."""
        self.gradient[indices] += gradient
        pairs = combinations_with_replacement(_members_of(self._groups[indices]), 2)
        for (first, rows), (second, columns) in pairs:
            if (block := hessian.take(rows, 0).take(columns, 1)).any():
                if (first, second) not in self._blocks:
                    self._blocks[first, second] = self._zeros(first, second)
                places = np.ix_(self._places[indices[rows]], self._places[indices[columns]])
                self._blocks[first, second][places] += block

    def diagonal(self) -> Array:
        diagonal = np.zeros(len(self.gradient))
        for group, members in self._members.items():
            diagonal[members] = self._blocks[group, group].diagonal()
        return diagonal

    def factorised(self, damping: Array) -> "SparseRoot":
        """Block Cholesky. It raises `ValueError` unless the damped Hessian is positive definite."""
        blocks, rows = dict(self._blocks), []
        for group, others in _minimum_degree_order(blocks):
            members = self._members[group]
            own = cholesky(blocks.pop((group, group)), damping[members]).T
            parts = [
                blocks.pop((group, one)) if group < one else blocks.pop((one, group)).T
                for one in others
            ]
            coupling = _solve_lower(own, np.hstack([own[:, :0], *parts]))
            columns = np.concatenate([members[:0], *map(self._members.__getitem__, others)])
            rows.append(_BlockRow(members, own, columns, coupling))
            ends = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
            spans = list(zip(others, map(slice, ends, ends[1:]), strict=True))
            complement = coupling.T @ coupling
            for (first, down), (second, across) in combinations_with_replacement(spans, 2):
                blocks[first, second] = blocks.get((first, second), 0) - complement[down, across]
        return SparseRoot(rows)

    def _zeros(self, first: int, second: int) -> Array:
        return np.zeros((len(self._members[first]), len(self._members[second])))


class _BlockRow(NamedTuple):
    """One block row of the upper Cholesky factor: `own.T` at `members`, `coupling` at `columns`."""

    members: Array
    own: Array
    columns: Array
    coupling: Array


class SparseRoot(NamedTuple):
    rows: list[_BlockRow]

    def solve(self, vector: Array) -> Array:
        result = self._whitened(vector)
        for members, own, columns, coupling in reversed(self.rows):
            rest = result[members] - coupling @ result[columns]
            result[members] = _solve_lower(own, rest, transposed=True)
        return result

    def covariance_of(self, jacobian: Array) -> Array:
        whitened = self._whitened(jacobian.T)
        return whitened.T @ whitened

    def _whitened(self, vectors: Array) -> Array:
        result = vectors.copy()
        for members, own, columns, coupling in self.rows:
            result[members] = _solve_lower(own, result[members])
            result[columns] -= coupling.T @ result[members]
        return result


def _solve_lower(lower: Array, right: Array, transposed: bool = False) -> Array:
    if right.size == 0:
        return right
    return np.asarray(solve_triangular(lower, right, int(transposed), True, check_finite=False))


def _members_of(groups: Array) -> list[tuple[int, Array]]:
    """Return each group's number with the indices of its members, in ascending order of group."""
    order = groups.argsort(kind="stable")
    names, starts = np.unique(groups[order], return_index=True)
    return list(zip(names.tolist(), np.split(order, starts[1:]), strict=True))


def _minimum_degree_order(blocks: dict[tuple[int, int], Array]) -> Iterator[tuple[int, list[int]]]:
    """Yield each group in the order of elimination, with its neighbours at that time.

    Eliminating a group connects all its neighbours, so the one that has the fewest goes first.
    """
    neighbours: dict[int, set[int]] = {group: set() for group, _ in blocks}
    for first, second in blocks:
        if first != second:
            neighbours[first].add(second)
            neighbours[second].add(first)
    queue = sorted((len(others), group) for group, others in neighbours.items())
    while queue:
        degree, group = heapq.heappop(queue)
        if group in neighbours and degree == len(neighbours[group]):
            others = neighbours.pop(group)
            for one in others:
                neighbours[one] = (neighbours[one] | others) - {one, group}
                heapq.heappush(queue, (len(neighbours[one]), one))
            yield group, sorted(others)
