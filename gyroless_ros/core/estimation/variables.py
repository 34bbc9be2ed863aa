"""Variables, their places in the state vector, and their values.

A variable is either shared by all keyframes, or each keyframe has its own. The shared ones come
first in the vector, and then those of each keyframe, oldest first.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, exp
from gyroless_ros.kernels import kernel


class Variable(NamedTuple):
    name: str
    size: int
    retraction: Literal["add", "positive", "rotate"] = "add"
    """How a step changes the variable. A rotation is multiplied from the left by `exp(step)`."""
    sigma: float = math.inf
    """The σ of its prior, whose mean is zero."""
    walk: float = 0.0
    """The σ of its random walk, per square root of a second."""


class Layout:
    """The indices of each variable, in a state that has `count` keyframes."""

    def __init__(
        self, shared: tuple[Variable, ...], per_keyframe: tuple[Variable, ...], count: int
    ) -> None:
        self.shared, self.per_keyframe, self.count = shared, per_keyframe, count
        self.shared_size = sum(variable.size for variable in shared)
        self.stride = sum(variable.size for variable in per_keyframe)
        self.size = self.shared_size + count * self.stride
        self.indices: dict[Variable, Array] = {}
        """Each variable's indices: (size,) if shared, and (count, size) if per keyframe."""
        self.slices: dict[Variable, slice] = {}
        """Each variable's slice.

        For a keyframe variable, it is the slice of the oldest keyframe.
        """
        start = 0
        for variable in shared + per_keyframe:
            self.slices[variable] = slice(start, start + variable.size)
            own, start = np.arange(start, start + variable.size), start + variable.size
            slots = np.arange(count)[:, None] if variable in per_keyframe else 0
            self.indices[variable] = own + self.stride * slots
        self.rotation_starts = np.sort(self._starts_of("rotate"))
        self.positive = self._starts_of("positive")
        self.rotation_rows = {
            variable: self.rotation_starts.searchsorted(indices[..., 0])
            for variable, indices in self.indices.items()
            if variable.retraction == "rotate"
        }
        self.sigmas = np.array([one.sigma for one in shared for _ in range(one.size)])
        """The σs of the shared states' priors."""
        self.columns = cache(self._columns)

    def with_count(self, count: int) -> "Layout":
        return layout_of(self.shared, self.per_keyframe, count)

    def _starts_of(self, retraction: str) -> Array:
        chosen = (at for variable, at in self.indices.items() if variable.retraction == retraction)
        return np.array([start for at in chosen for start in at[..., 0].ravel()], int)

    def _columns(self, variables: tuple[Variable, ...], span: int) -> Array:
        """(N, C) the indices of these variables, for each run of `span` keyframes.

        Within a run, a keyframe variable has the columns of its oldest keyframe first.
        """
        runs = self.count + 1 - span if span else 1
        blocks = []
        for indices in map(self.indices.__getitem__, variables):
            if indices.ndim == 1:
                blocks.append(np.tile(indices, (runs, 1)))
            else:
                blocks += [indices[slot : slot + runs] for slot in range(span)]
        return np.hstack(blocks)


layout_of = cache(Layout)


@dataclass(frozen=True)
class State:
    layout: Layout
    vector: Array
    """The values. A rotation's entries hold the sum of the steps that were applied to it."""
    rotations: Array
    """(R, 3, 3) the rotations, in the order of their indices in `vector`."""

    @classmethod
    def of(cls, layout: Layout, values: dict[Variable, Array]) -> "State":
        """Build a state from values. A variable that is left out is zero, or the identity."""
        rotations = np.tile(np.eye(3), (len(layout.rotation_starts), 1, 1))
        return cls(layout, np.zeros(layout.size), rotations).with_values(values)

    def __len__(self) -> int:
        return self.layout.count

    def __getitem__(self, variable: Variable) -> Array:
        """Return a copy of a variable's value. A keyframe variable has a row for each keyframe."""
        if variable.retraction == "rotate":
            return self.rotations.take(self.layout.rotation_rows[variable], axis=0)
        return self.vector[self.layout.indices[variable]]

    def with_values(self, values: dict[Variable, Array]) -> "State":
        vector, rotations = self.vector.copy(), self.rotations.copy()
        for variable, value in values.items():
            if variable.retraction == "rotate":
                rotations[self.layout.rotation_rows[variable]] = value
            else:
                vector[self.layout.indices[variable]] = value
        return State(self.layout, vector, rotations)

    def moved(self, step: Array) -> "State":
        rotations = _turned_rotations(self.rotations, step, self.layout.rotation_starts)
        return State(self.layout, self.vector + step, rotations)

    def with_keyframe(self, values: dict[Variable, Array]) -> "State":
        parts, rotations = [self.vector], [self.rotations]
        for variable in self.layout.per_keyframe:
            if variable.retraction == "rotate":
                rotations.append(values[variable][None])
            parts.append(np.zeros(3) if variable.retraction == "rotate" else values[variable])
        layout = self.layout.with_count(len(self) + 1)
        return State(layout, np.concatenate(parts), np.concatenate(rotations))

    def with_shared(self, variables: tuple[Variable, ...]) -> "State":
        """Return a state with these shared variables appended, at zero or the identity."""
        old = self.layout
        layout = layout_of(old.shared + variables, old.per_keyframe, old.count)
        vector = np.insert(self.vector, [old.shared_size] * (layout.size - old.size), 0)
        rotations = {variable: self[variable] for variable in old.rotation_rows}
        return State(layout, vector, State.of(layout, rotations).rotations)

    def without_oldest(self) -> "State":
        layout = self.layout
        first, end = layout.shared_size, layout.shared_size + layout.stride
        kept = (layout.rotation_starts < first) | (layout.rotation_starts >= end)
        vector = np.concatenate([self.vector[:first], self.vector[end:]])
        return State(layout.with_count(len(self) - 1), vector, self.rotations[kept])


@kernel
def _turned_rotations(rotations: Array, step: Array, starts: Array) -> Array:
    turns = [exp(step[start : start + 3]) for start in starts]
    return np.reshape(turns, rotations.shape) @ rotations
