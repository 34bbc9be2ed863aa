"""The newest keyframes as one least-squares problem: a state and a list of factors."""

from typing import Any, TypeVar, cast

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, LinkFactor
from gyroless_ros.core.estimation.marginalisation import MarginalPrior, marginalise_oldest
from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.estimation.solver import Solution, evaluate, minimise
from gyroless_ros.core.estimation.variables import State, Variable
from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.factors.motion_prior import MotionPrior, Step
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import WorldPrior
from gyroless_ros.core.factors.reprojection import Reprojection
from gyroless_ros.core.factors.states import GAIN, POSE, POSITION, gauge_directions
from gyroless_ros.core.geometry.rotations import Array, norms

Kind = TypeVar("Kind", bound=Factor)

_ITERATIONS = 8
_SIZE_STEP = 0.1  # the share by which one step may change the size of the map
TOLERANCE = 6.0
"""The solver stops when a step lowers the cost by less than this. A typical cost is hundreds."""


class Window:
    """A least-squares problem with one factor of each kind. `window[Kind]` returns that factor."""

    def __init__(self, state: State, factors: list[Factor]) -> None:
        self.state, self._factors = state, {type(factor): factor for factor in factors}
        self.held: set[Variable] = set()
        """The shared variables that are treated as constants for now."""

    def __getitem__(self, kind: type[Kind]) -> Kind:
        return cast(Kind, self._factors[kind])

    def __contains__(self, kind: type[Factor]) -> bool:
        return kind in self._factors

    def put(self, factor: Factor) -> None:
        self._factors[type(factor)] = factor

    @property
    def factors(self) -> list[Factor]:
        return list(self._factors.values())

    @property
    def held_indices(self) -> Array:
        indices = self.state.layout.indices
        return np.concatenate([np.zeros(0, int), *(indices[variable] for variable in self.held)])

    @property
    def landmarks(self) -> LandmarkTable:
        return self[Reprojection].landmarks

    @landmarks.setter
    def landmarks(self, table: LandmarkTable) -> None:
        self.put(replace(self[Reprojection], landmarks=table))

    @property
    def steps(self) -> tuple[Step, ...]:
        return self[MotionPrior].links

    @property
    def scene_inverse_depth(self) -> float:
        return self[WorldPrior].scene_inverse_depth

    @property
    def step_depths(self) -> Array:
        """The length of each step, in scene depths."""
        return norms(np.diff(self.state[POSITION], axis=0)) * self.scene_inverse_depth

    def add_shared(self, variables: tuple[Variable, ...]) -> None:
        """Add these variables at zero. The marginal prior has no information about them."""
        prior = self[MarginalPrior]
        places = [self.state.layout.shared_size] * sum(one.size for one in variables)
        hessian, gradient = prior.quadratic
        hessian = np.insert(np.insert(hessian, places, 0, axis=0), places, 0, axis=1)
        quadratic = Quadratic(hessian, np.insert(gradient, places, 0))
        self.put(MarginalPrior(quadratic, np.insert(prior.linearisation_point, places, 0)))
        self.state = self.state.with_shared(variables)

    def add_keyframe(
        self, values: dict[Variable, Array], links: dict[type[LinkFactor[Any]], Any], blur: Array
    ) -> None:
        """Append a keyframe. `links` has each factor's measurement since the last keyframe."""
        self.state, rays = self.state.with_keyframe(values), self[Reprojection]
        for kind, link in links.items():
            self.put(self[kind].with_link(link))
        self.put(replace(self[Preintegration], gain_error=self.state[GAIN]))
        blurs = np.concatenate([rays.blurs, blur[None]])
        self.put(Reprojection(rays.landmarks.with_keyframe(), blurs, rays.noise))

    def solve(self) -> Solution:
        """Optimise with the oldest keyframe's pose held. A `SolveError` keeps the last estimate."""
        held = np.concatenate([self.held_indices, self.state.layout.columns(POSE, 1)[0]])
        # A larger map with a smaller scale has nearly the same cost. A long step in that direction
        # overshoots, because the path in metres is their product. So we damp the map's size.
        layout, positions = self.state.layout, self.state[POSITION]
        arms, stiffness = positions - positions[0], np.zeros(layout.size)
        size = np.vdot(arms, arms) + (0.005 / self.scene_inverse_depth) ** 2
        stiffness[layout.indices[POSITION]] = arms / (_SIZE_STEP * size)
        start = evaluate(self.factors, self.state)
        solution = minimise(start, held, _ITERATIONS, TOLERANCE, stiffness)
        self.state = solution.estimate.state
        self._factors = dict(zip(self._factors, solution.estimate.factors, strict=True))
        return solution

    def fit_of(self, kind: type[Factor], solution: Solution) -> Any:
        """That factor's linearisation at a solution."""
        return solution.estimate.linearisations[self.place_of(kind)]

    def place_of(self, kind: type[Factor]) -> int:
        return list(self._factors).index(kind)

    def marginalise_oldest(self) -> None:
        state, leaving = self.state, []
        for factor in self.factors:
            part, rest = factor.split(state)
            leaving += [part] if part else []
            self.put(rest)
        gauge, self.state = gauge_directions(state), state.without_oldest()
        quadratic = marginalise_oldest(
            leaving, self[MarginalPrior], state, self.held_indices, gauge
        )
        self.put(MarginalPrior(quadratic, self.state.vector))

    def add_process_noise(self, sigmas: dict[Variable, Array | float]) -> None:
        """Add a random walk with these σs to shared variables, which loosens the marginal prior."""
        prior, indices = self[MarginalPrior], self.state.layout.indices
        diagonal = np.zeros(self.state.layout.size)
        for variable, sigma in sigmas.items():
            diagonal[indices[variable]] = sigma
        known = diagonal[: len(prior.linearisation_point)]
        directions = np.diag(known).compress(known > 0, axis=1)
        self.put(replace(prior, quadratic=prior.quadratic.diffused(directions)))
