"""Replacing the factors of the oldest keyframe by one Gaussian prior on the states that stay."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.estimation.factor import Factor
from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.solver import normal_equations
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.geometry.rotations import Array

UNKNOWN = 100.0
"""A σ that is far larger than any error of any variable."""


@dataclass(frozen=True)
class MarginalPrior(Factor):
    """The information from the marginalised factors, as a prior on the start of the state vector.

    Its Jacobians stay fixed at `linearisation_point`, the estimate at the last marginalisation.
    """

    quadratic: Quadratic
    linearisation_point: Array

    def linearise(self, state: State) -> "_Shifted":
        size = len(self.linearisation_point)
        return _Shifted(self.quadratic, state.vector[:size] - self.linearisation_point)

    def at(self, state: State) -> Quadratic:
        return normal_equations([self.linearise(state)], state.layout.size)


class _Shifted:
    def __init__(self, quadratic: Quadratic, shift: Array) -> None:
        self._hessian = quadratic.hessian
        self._gradient = quadratic.gradient + quadratic.hessian @ shift
        self.cost = float(shift @ (self._gradient + quadratic.gradient))

    def add_to(self, system: Quadratic) -> None:
        system.add(self._hessian, self._gradient)


def marginalise_oldest(
    leaving: Sequence[Factor], prior: MarginalPrior, state: State, held: Array, gauge: Array
) -> Quadratic:
    """Return the new prior, for `state.without_oldest()`.

    The `held` states count as constants in the `leaving` factors, so the prior gains no information
    about them. The G columns of `gauge` are the unobservable directions of the whole state. The
    solver fixes the gauge by holding the first G states of the oldest keyframe.
    """
    layout = state.layout
    system = normal_equations((factor.linearise(state) for factor in leaving), layout.size)
    system.hold(held)
    prior.linearise(state).add_to(system)
    first, fixed = layout.shared_size, gauge.shape[1]
    others = np.eye(layout.size, layout.stride - fixed, -first - fixed)
    directions = np.concatenate([gauge, others], axis=1)
    directions = np.concatenate([directions[:first], directions[first + fixed :]])
    # Large noise along the gauge directions removes the gauge prior on this keyframe, so that the
    # solver can hold the next keyframe instead.
    system = system.without(first, first + fixed).diffused(UNKNOWN * directions)
    return system.without(first, first + layout.stride - fixed)
