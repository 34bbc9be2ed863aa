"""The solver and the algebra of Gaussians, on problems that know no sensor."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.estimation.factor import Factor, Residuals
from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.solver import SolveError, evaluate, minimise
from gyroless_ros.core.estimation.variables import State, Variable, layout_of
from gyroless_ros.core.geometry.rotations import exp

seeds = st.integers(0, 10_000)
PLANE, SIZE = Variable("plane", 2), Variable("size", 1, "positive")
TURN, PLACE = Variable("turn", 3, "rotate"), Variable("place", 3)
NOTHING = np.zeros(0, int)


class Rosenbrock(Factor):
    """A curved valley, in which a full Gauss-Newton step overshoots."""

    def linearise(self, state):
        x, y = state[PLANE]
        values, jacobian = [[10 * (y - x * x), 1 - x]], [[[-20 * x, 10], [-1, 0]]]
        return Residuals(np.array(values), np.array(jacobian), state.layout.columns((PLANE,), 0))


@dataclass
class Linear(Factor):
    matrix: np.ndarray
    target: np.ndarray

    def linearise(self, state):
        values = self.matrix @ state.vector - self.target
        return Residuals(values[None], self.matrix[None], np.arange(state.layout.size)[None])


def start(x=0.0, y=0.0):
    return State.of(layout_of((PLANE, SIZE), (), 0), {PLANE: [x, y], SIZE: 1})


@given(st.floats(-3, 3), st.floats(-3, 3))
def test_no_accepted_step_raises_the_cost_and_the_minimum_is_found(x, y):
    solution = minimise(evaluate([Rosenbrock()], start(x, y)), NOTHING, 200, 1e-14)
    assert all(later <= earlier for earlier, later in pairwise(solution.costs))
    assert solution.estimate.state[PLANE] == pytest.approx([1, 1], abs=1e-4)


@given(seeds)
def test_a_held_state_stays_and_the_others_have_their_conditional_covariance(seed):
    random = np.random.default_rng(seed)
    factor = Linear(random.normal(size=(9, 3)), random.normal(size=9))
    solution = minimise(evaluate([factor], start()), np.array([2]), 3, 1e-9)
    free, target = factor.matrix[:, :2], factor.target - factor.matrix[:, 2]
    assert solution.estimate.state[SIZE] == 1
    expected = np.linalg.lstsq(free, target, rcond=None)[0]
    assert solution.estimate.state[PLANE] == pytest.approx(expected, abs=1e-5)
    expected = np.pad(np.linalg.inv(free.T @ free), (0, 1))
    assert solution.covariance_of(np.eye(3)) == pytest.approx(expected, abs=1e-5)


def test_a_positive_variable_stays_positive():
    solution = minimise(evaluate([Linear(np.eye(3), -np.ones(3))], start()), NOTHING, 9, 1e-9)
    assert 0 < solution.estimate.state[SIZE] < 0.01


def test_a_cost_that_is_not_finite_is_reported():
    with pytest.raises(SolveError, match="not finite"):
        minimise(evaluate([Rosenbrock()], start(np.nan)), NOTHING, 5, 1e-9)


@given(seeds)
def test_diffusion_adds_to_the_covariance_and_keeps_the_mean(seed):
    random = np.random.default_rng(seed)
    jacobian, directions = random.normal(size=(12, 5)), random.normal(size=(5, 2))
    before = Quadratic(jacobian.T @ jacobian, random.normal(size=5))
    after, covariance = before.diffused(directions), np.linalg.inv(before.hessian)
    assert np.linalg.inv(after.hessian) == pytest.approx(covariance + directions @ directions.T)
    assert np.linalg.solve(*after) == pytest.approx(covariance @ before.gradient)


@given(seeds, st.integers(1, 4))
def test_each_keyframe_keeps_its_values_as_others_come_and_go(seed, count):
    random = np.random.default_rng(seed)
    values = [{PLACE: place, TURN: exp(place)} for place in random.normal(size=(count + 1, 3))]
    state = State.of(layout_of((PLANE,), (PLACE, TURN), 1), values[0] | {PLANE: [4, 5]})
    for later in values[1:]:
        state = state.with_keyframe(later)
    state, step = state.without_oldest(), random.normal(size=2 + 6 * count)
    moved = state.moved(step)
    assert moved[PLANE] == pytest.approx(step[:2] + np.array([4, 5]))
    for slot, (shift, turn) in enumerate(step[2:].reshape(-1, 2, 3)):
        assert moved[PLACE][slot] == pytest.approx(values[slot + 1][PLACE] + shift)
        assert moved[TURN][slot] == pytest.approx(exp(turn) @ values[slot + 1][TURN])
