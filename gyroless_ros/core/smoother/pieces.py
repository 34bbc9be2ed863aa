"""Lets factors that were written for a window act on a few keyframes of a long recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gyroless_ros.core.estimation.factor import Factor
from gyroless_ros.core.estimation.solver import Estimate, evaluate, normal_equations
from gyroless_ros.core.estimation.variables import Layout, State, Variable
from gyroless_ros.core.geometry.rotations import Array


@dataclass(frozen=True)
class Piece(Factor):
    """Some factors, and the small state that they see."""

    factors: Sequence[Factor]
    layout: Layout
    indices: Array
    """The index of each of its states in the whole state."""
    rotation_rows: Array

    @classmethod
    def of(
        cls,
        factors: Sequence[Factor],
        layout: Layout,
        whole: Layout,
        keyframes: Array,
        stand_ins: Mapping[Variable, Variable] | None = None,
    ) -> "Piece":
        """Build a piece.

        `stand_ins` maps a shared variable to the copy that the piece should use.
        """
        indices = np.zeros(layout.size, int)
        for variable in layout.shared:
            indices[layout.indices[variable]] = whole.indices[
                (stand_ins or {}).get(variable, variable)
            ]
        for variable in layout.per_keyframe:
            indices[layout.indices[variable]] = whole.indices[variable][keyframes]
        rows = whole.rotation_starts.searchsorted(indices[layout.rotation_starts])
        return cls(factors, layout, indices, rows)

    def state_in(self, whole: State) -> State:
        return State(self.layout, whole.vector[self.indices], whole.rotations[self.rotation_rows])

    def at(self, whole: State) -> Estimate:
        return evaluate(self.factors, self.state_in(whole))

    def linearise(self, state: State) -> "_PieceFit":
        return _PieceFit(self, state, self.at(state).cost)

    def moved(self, linearisation: "_PieceFit", step: Array) -> "Piece":
        pairs = zip(self.factors, self.at(linearisation.state).linearisations, strict=True)
        return replace(self, factors=[one.moved(at, step[self.indices]) for one, at in pairs])


@dataclass
class _PieceFit:
    """A piece's cost. Its Jacobians are recomputed when needed, as they would fill the memory."""

    piece: Piece
    state: State
    cost: float

    def add_to(self, system: Any) -> None:
        piece = self.piece
        own = normal_equations(piece.at(self.state).linearisations, piece.layout.size)
        system.add_at(piece.indices, *own)
