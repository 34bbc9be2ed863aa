import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian

from gyroless_ros.core.estimation.variables import State, layout_of
from gyroless_ros.core.factors.loop_closure import LoopClosure
from gyroless_ros.core.factors.states import POSE, POSITION, ROTATION, SCALE
from gyroless_ros.core.geometry.rotations import exp

RANDOM = np.random.default_rng(0)
ROTATIONS = np.array([exp(one) for one in RANDOM.normal(size=(2, 3))])
POSITIONS = RANDOM.normal(size=(2, 3))
STATE = State.of(
    layout_of((SCALE,), POSE, 2), {SCALE: np.array([1.5]), ROTATION: ROTATIONS, POSITION: POSITIONS}
)
TRUE = LoopClosure(
    ROTATIONS[0].T @ ROTATIONS[1], 1.5 * (POSITIONS[1] - POSITIONS[0]) @ ROTATIONS[0], 0.1, 0.2
)


def test_the_true_poses_cost_nothing():
    assert TRUE.linearise(STATE).cost == pytest.approx(0)


def test_the_jacobian_is_that_of_the_residuals():
    state = STATE.moved(RANDOM.normal(0, 0.2, STATE.layout.size))
    fit = TRUE.linearise(state)
    expected = numerical_jacobian(lambda step: TRUE.linearise(state.moved(step)).values[0], 13)
    assert fit.jacobian[0] == pytest.approx(expected[:, fit.columns[0]], abs=1e-6)
