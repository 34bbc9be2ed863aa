"""A whole recording as one least-squares problem, with the factors and the solver of the window.

The keyframes are cut into short segments. Each has its part of every link factor, and a
reprojection factor for the landmarks that were last seen in it.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, LinkFactor, Residuals
from gyroless_ros.core.estimation.solver import Solution, evaluate, minimise
from gyroless_ros.core.estimation.sparse import SparseQuadratic
from gyroless_ros.core.estimation.variables import Layout, State, Variable, layout_of
from gyroless_ros.core.factors.reprojection import RayFit, Reprojection
from gyroless_ros.core.factors.states import LENS, POSE, POSITION, READOUT
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.smoother.pieces import Piece
from gyroless_ros.core.smoother.structure import Sightings, Structure

Kind = TypeVar("Kind", bound=Factor)

SEGMENT = 8  # keyframes
_OPTICS = READOUT, LENS


class Jump(NamedTuple):
    """A shared variable that has another value from this keyframe on."""

    keyframe: int
    variable: Variable
    sigma: Array | float
    """The σ of the change."""


class Smoother:
    """The problem over all keyframes. `smoother[Kind]` returns its one factor of that kind.

    A link factor has a link for each keyframe but the last. Any other factor is a prior on the
    shared variables and the first keyframe.
    """

    def __init__(
        self,
        state: State,
        factors: Sequence[Factor],
        structure: Structure,
        sightings: Sightings,
        blurs: Array,
        noise: float,
        jumps: Sequence[Jump] = (),
        reprojection: type[Reprojection] = Reprojection,
    ) -> None:
        self._reprojection = reprojection
        self._factors = {type(factor): factor for factor in factors}
        self.structure, self.sightings, self.blurs = structure, sightings, blurs
        self.noises = np.full(len(state), noise)
        """The σ in radians of the rays whose landmarks end in each keyframe's segment."""
        self.held: set[Variable] = set()
        """The shared variables that are treated as constants."""
        self.loose_pieces: list[Piece] = []
        """Factors between keyframes that are not neighbours."""
        self.shared, self._jumps = state.layout.shared, sorted(jumps, key=lambda jump: jump[0])
        copies = [
            jump.variable._replace(name=f"{jump.variable.name} from {jump.keyframe}")
            for jump in self._jumps
        ]
        self.state = state.with_shared(tuple(copies)) if copies else state
        self._stand_ins: dict[int, dict[Variable, Variable]] = {}
        self._originals: dict[Variable, Variable] = {}
        self._walks: list[Piece] = []
        self._cut_into_segments(copies)

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return cast(Kind, self._factors[kind])

    def __contains__(self, kind: type[Factor]) -> bool:
        return kind in self._factors

    def put(self, factor: Factor) -> None:
        self._factors[type(factor)] = factor

    def stand_ins(self, keyframe: int) -> Mapping[Variable, Variable]:
        """For each shared variable that has jumped, the copy that holds at this keyframe."""
        return self._stand_ins[int(self._starts[keyframe])]

    def piece(self, factors: Sequence[Factor], keyframes: Array) -> Piece:
        """Return a piece for factors on these keyframes, with the shared variables of the first."""
        whole = self.state.layout
        layout = layout_of(self.shared, whole.per_keyframe, len(keyframes))
        return Piece.of(factors, layout, whole, keyframes, self.stand_ins(keyframes[0]))

    def shared_at(self, keyframe: int) -> State:
        """A state of this keyframe alone."""
        return self.piece((), np.array([keyframe])).state_in(self.state)

    def solve(
        self, iterations: int, tolerance: float, tick: Callable[[], None] = lambda: None
    ) -> Solution:
        """Optimise with the first keyframe's pose held. `tick` is called at each linearisation."""
        layout, rays = self.state.layout, list(self.ray_pieces())
        pieces = [*rays, *self._link_pieces(), self._priors(), *self._walks, *self.loose_pieces]
        held = [layout.columns(POSE, 1)[0]]
        held += [layout.indices[one] for one in layout.shared if self._original(one) in self.held]

        def new_system(_: int) -> SparseQuadratic:
            tick()
            return SparseQuadratic(self._groups)

        start = evaluate(pieces, self.state)
        solution = minimise(start, np.concatenate(held), iterations, tolerance, None, new_system)
        self.state = solution.estimate.state
        for piece in solution.estimate.factors[: len(rays)]:
            self.structure.update(cast(Any, piece).factors[0].landmarks)
        return solution

    def settle_landmarks(self) -> None:
        """Move the landmarks alone, towards where they fit the present state best.

        The cost assumes one linearised step of the landmarks. If that step is long, the true cost
        after it is higher, and the solver would reject every step.
        """
        still = np.zeros(self.state.layout.size)
        for piece in self.ray_pieces():
            moved = piece.moved(piece.linearise(self.state), still)
            self.structure.update(cast(Any, moved).factors[0].landmarks)

    def link_residuals(self, kind: type[LinkFactor[Any]]) -> Array:
        """Return a link factor's whitened residuals (K - 1, M) at the present state."""
        pieces = self._link_pieces([self[kind]])
        return np.vstack([cast(Any, one.at(self.state).linearisations[0]).values for one in pieces])

    def measure_rays(self, least_noise: float) -> Array:
        """Estimate the rays' noise and the depths' information, and return each ray's error.

        An error is the angle in radians, times the ray's precision, divided by the noise.
        """
        errors = np.zeros(len(self.sightings.keyframes))
        for start, rows in self._rows_by_segment():
            seen = self.sightings.where(rows)
            piece = self._ray_piece(start, seen)
            fit = cast(RayFit, piece.at(self.state).linearisations[0])
            table, noise = fit.rays.landmarks, max(fit.measured_noise(), least_noise)
            information = fit.fits.depth_information * fit.weights
            self.structure.update(replace(table, depth_information=information))
            self.noises[self._starts == start] = noise
            slots = np.unique(seen.keyframes, return_inverse=True)[1]
            errors[rows] = fit.fits.errors[slots, table.ids.searchsorted(seen.landmarks)] / noise
        return errors

    def ray_pieces(self) -> Iterator[Piece]:
        for start, rows in self._rows_by_segment():
            yield self._ray_piece(start, self.sightings.where(rows))

    def _rows_by_segment(self) -> Iterator[tuple[int, Array]]:
        """Group the rays by the segment that last saw their landmark. Single rays are left out."""
        seen, count = self.sightings, len(self.structure)
        lasts = np.zeros(count, int)
        np.maximum.at(lasts, seen.landmarks, seen.keyframes)
        rows = np.flatnonzero(np.bincount(seen.landmarks, minlength=count)[seen.landmarks] > 1)
        starts = self._starts[lasts[seen.landmarks[rows]]]
        order = starts.argsort(kind="stable")
        names, ends = np.unique(starts[order], return_index=True)
        return zip(names.tolist(), np.split(rows[order], ends[1:]), strict=False)

    def _ray_piece(self, start: int, seen: Sightings) -> Piece:
        keyframes, whole = np.unique(seen.keyframes), self.state.layout
        origin = self.state.vector[whole.indices[POSITION][keyframes[-1]]]
        table = self.structure.table(seen, keyframes, origin)
        factor = self._reprojection(table, self.blurs[keyframes], self.noises[start])
        return Piece.of([factor], layout_of(_OPTICS, POSE, len(keyframes)), whole, keyframes)

    def _link_pieces(self, chosen: Sequence[Factor] | None = None) -> Iterator[Piece]:
        factors = [one for one in chosen or self._factors.values() if isinstance(one, LinkFactor)]
        for start, end in pairwise(sorted({*self._stand_ins, len(self.state) - 1})):
            parts = [replace(factor, links=factor.links[start:end]) for factor in factors]
            yield self.piece(parts, np.arange(start, end + 1))

    def _priors(self) -> Piece:
        priors = [one for one in self._factors.values() if not isinstance(one, LinkFactor)]
        return self.piece(priors, np.zeros(1, int))

    def _original(self, variable: Variable) -> Variable:
        return self._originals.get(variable, variable)

    def _cut_into_segments(self, copies: list[Variable]) -> None:
        """Divide the keyframes into segments. A new segment also begins at each jump.

        Each segment's states form two groups of the sparse Hessian: its poses, and the rest. The
        poses are separate because rays connect only the poses of distant segments.
        """
        layout, count = self.state.layout, len(self.state)
        starts = np.array(sorted({*range(0, count, SEGMENT), *(one[0] for one in self._jumps)}))
        self._starts = starts[starts.searchsorted(np.arange(count), side="right") - 1]
        self._groups = np.full(layout.size, 2 * count)
        self._groups[layout.shared_size :] = 2 * self._starts.repeat(layout.stride) + 1
        self._groups[layout.columns(POSE, count)] -= 1
        current: dict[Variable, Variable] = {}
        values: dict[Variable, Array] = {}
        for start in starts.tolist():
            for jump, copy in zip(self._jumps, copies, strict=True):
                if jump.keyframe == start:
                    self._walks.append(_walk(layout, current.get(jump[1], jump[1]), copy, jump[2]))
                    self._groups[layout.indices[copy]] = 2 * start + 1
                    current[jump.variable], self._originals[copy] = copy, jump.variable
                    values[copy] = self.state[jump.variable]
            self._stand_ins[start] = dict(current)
        self.state = self.state.with_values(values)
        for copy, original in self._originals.items():  # also copy a rotation's sum of steps
            self.state.vector[layout.indices[copy]] = self.state.vector[layout.indices[original]]


@dataclass(frozen=True)
class _Walk(Factor):
    """A factor that says that two variables are equal, to within this σ."""

    sigma: Array | float

    def linearise(self, state: State) -> Residuals:
        columns = np.arange(state.layout.size).reshape(2, -1).T
        weights = np.full(len(columns), 1 / self.sigma)[:, None]
        values = np.diff(state.vector[columns]) * weights
        return Residuals(values, weights[..., None] * [-1, 1], columns)


def _walk(whole: Layout, before: Variable, after: Variable, sigma: Array | float) -> Piece:
    return Piece.of([_Walk(sigma)], Layout((before, after), (), 0), whole, np.zeros(0, int))
