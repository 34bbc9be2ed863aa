"""Levenberg-Marquardt on the sum of a list of factors' costs."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, Linearisation, Residuals, quadratic_of
from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.geometry.rotations import Array

# A held state gets this much information, so that its step and its variance are zero.
_HELD = 1e30
# Each diagonal entry grows by this share, so that rounding cannot make the Hessian indefinite.
_LEAST_DAMPING = 1e-13


class SolveError(ValueError):
    """The cost is not finite, or its Hessian is not positive definite."""


class Root(Protocol):
    """The Cholesky factor of a Hessian, dense or sparse."""

    def solve(self, vector: Array) -> Array: ...

    def covariance_of(self, jacobian: Array) -> Array: ...


class Estimate(NamedTuple):
    """A state, with every factor evaluated at it."""

    state: State
    factors: Sequence[Factor]
    linearisations: list[Linearisation]
    cost: float


class Solution(NamedTuple):
    estimate: Estimate
    root: Root
    """The Cholesky factor of the last Hessian."""
    costs: list[float]
    """The cost at the start, and after each accepted step."""
    linearised: Estimate
    """The estimate at which that Hessian was computed.

    It is at most one step before the solution.
    """
    gradient: Array
    """The gradient at that same estimate."""

    def covariance_of(self, jacobian: Array) -> Array:
        """The covariance of `jacobian @ state`, given the held states."""
        return self.root.covariance_of(jacobian)

    def nis(self, residuals: Residuals, index: int, rows: slice) -> float:
        """Return the NIS of some rows of one residual, relative to all the other measurements."""
        values = residuals.values[index, rows]
        jacobian = np.zeros((len(values), len(self.gradient)))
        jacobian[:, residuals.columns[index]] = residuals.jacobian[index, rows]
        # The solution was fitted to these rows too, which makes their residuals too small.
        absorbed = residuals.weights[index] * self.covariance_of(jacobian).trace() / len(values)
        return float(values @ values / max(1 - absorbed, 0.02))


def evaluate(factors: Sequence[Factor], state: State) -> Estimate:
    linearisations = [factor.linearise(state) for factor in factors]
    return Estimate(state, factors, linearisations, sum(one.cost for one in linearisations))


def normal_equations(
    linearisations: Iterable[Linearisation],
    size: int,
    new_system: Callable[[int], Any] | None = None,
) -> Quadratic:
    """Sum the factors' quadratics. The sum is dense, unless `new_system` makes another kind."""
    parts = list(linearisations)
    if new_system:
        system = new_system(size)
    else:  # one kernel call sums all the ordinary residuals
        system = quadratic_of((one for one in parts if isinstance(one, Residuals)), size)
        parts = [one for one in parts if not isinstance(one, Residuals)]
    for part in parts:
        part.add_to(system)
    return system


def minimise(
    start: Estimate,
    held: Array,
    iterations: int,
    tolerance: float,
    stiffness: Array | None = None,
    new_system: Callable[[int], Any] | None = None,
) -> Solution:
    """Lower the cost over all states but those `held`, until a step gains less than `tolerance`.

    A step that would raise the cost is refused, and a shorter one is tried. Each step is also
    damped by `(stiffness @ step) ** 2`, for a direction in which long steps overshoot.
    `new_system` is as for `normal_equations`.
    """
    if not np.isfinite(start.cost):
        raise SolveError("the cost is not finite")
    estimate, costs, damping, is_new = start, [start.cost], 0.0, True
    for _ in range(iterations):
        if is_new:
            linearised = estimate
            system = normal_equations(estimate.linearisations, len(start.state.vector), new_system)
            diagonal = system.diagonal()
            least = _LEAST_DAMPING * diagonal + 1e-6
            least[held] = _HELD
        root, is_damped = _factorise(system, least + damping * diagonal), damping > 0
        step = root.solve(-system.gradient)
        if stiffness is not None:  # add a rank-one term to the Hessian (Sherman-Morrison)
            response = root.solve(stiffness)
            step -= response * (stiffness @ step / (1 + stiffness @ response))
        step = _keeping_positive(estimate.state, step)
        step[held] = 0
        pairs = zip(estimate.factors, estimate.linearisations, strict=True)
        trial = evaluate(
            [factor.moved(at, step) for factor, at in pairs], estimate.state.moved(step)
        )
        predicted = -float(step @ system.gradient)
        if is_new := trial.cost <= estimate.cost:
            estimate, damping = trial, damping / 10
            costs.append(trial.cost)
        else:  # this much more damping shortens the step to about a third
            damping += 2 * predicted / float(step @ (diagonal * step) + 1e-300)
        if predicted < tolerance:
            break
    root = _factorise(system, least) if is_damped else root
    return Solution(estimate, root, costs, linearised, system.gradient)


def _factorise(system: Quadratic, damping: Array) -> Root:
    """Try again with more damping if rounding has made the Hessian indefinite."""
    for extra in (0, 1e-10, 1e-7):
        with suppress(ValueError):
            return system.factorised(damping + extra * system.diagonal() if extra else damping)
    raise SolveError("the Hessian is not positive definite")


def _keeping_positive(state: State, step: Array) -> Array:
    """Shorten the step if it would reduce a positive variable to less than half its value."""
    positive = state.layout.positive
    largest_loss = max((-step[positive] / state.vector[positive]).tolist(), default=0.0)
    return step / max(2 * largest_loss, 1.0)
