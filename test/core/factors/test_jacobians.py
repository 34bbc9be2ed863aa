"""Every factor of a real window, against numerical derivatives of its own residuals and cost."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian
from helpers.point_world import ROAMING, PointWorld

from gyroless_ros.core.estimation.factor import Factor, LinkFactor, Residuals
from gyroless_ros.core.estimation.solver import normal_equations
from gyroless_ros.core.factors.elimination import reproject
from gyroless_ros.core.factors.floor import FloorDistance, LevelFloor, Slope, Stride
from gyroless_ros.core.factors.motion_prior import MotionPrior
from gyroless_ros.core.factors.reprojection import Reprojection
from gyroless_ros.core.factors.rest import Rest, Stillness
from gyroless_ros.core.factors.states import SCALE, WHEEL_ERRORS, WHEELED
from gyroless_ros.core.factors.wheels import Roll, Wheels
from gyroless_ros.core.geometry.rotations import exp, unit
from gyroless_ros.core.values import BasePose

NOT_IN_A_WINDOW = "LinkFactor", "LoopClosure", "Gyro"  # the last two have tests of their own
KINDS = [
    kind
    for kind in Factor.__subclasses__() + LinkFactor.__subclasses__()
    if kind.__module__.startswith(("gyroless_ros.core.factors", "gyroless_ros.core.estimation"))
    and kind.__name__ not in NOT_IN_A_WINDOW
]


@pytest.fixture(scope="module")
def window():
    """Away from its optimum and with every residual in use, so no term is zero by chance."""
    window, random = (
        deepcopy(PointWorld(ROAMING, points=300).run(4).window),
        np.random.default_rng(0),
    )
    add_wheels_and_floor(window, random)
    window.state = window.state.moved(random.normal(0, 0.003, window.state.layout.size))
    window.landmarks.shutter_jacobians += random.normal(0, 0.1, window.landmarks.points.shape)
    window.put(Rest(links=(Stillness(0.1),) * len(window.steps)))
    unfelt = tuple(one._replace(is_felt=False) for one in window.steps)
    window.put(MotionPrior(1.0, leaving_scale=1.1 * window.state[SCALE].item(), links=unfelt))
    return window


def add_wheels_and_floor(window, random):
    count = len(window.steps)
    window.add_shared(WHEELED)
    window.state = window.state.with_values({WHEEL_ERRORS: np.array([0.1, -0.2, 0.05])})
    rolls = [Roll(*random.normal(0, 0.1, (2, 3)), np.full(6, 0.05)) for _ in range(count)]
    window.put(Wheels(BasePose(exp(random.normal(size=3)), random.normal(size=3)), links=(*rolls,)))
    window.put(LevelFloor(links=(Slope(0.1),) * count))
    window.put(FloorDistance(links=(Stride(0.2, 0.3),) * count))


def with_settled_landmarks(factor, state):
    for _ in range(10):
        factor = factor.moved(factor.linearise(state), np.zeros(state.layout.size))
    return factor


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_the_jacobian_and_the_gradient_are_those_of_the_residuals_and_the_cost(window, kind):
    state, size = window.state, window.state.layout.size
    factor = with_settled_landmarks(window[kind], state)
    fit = factor.linearise(state)
    gradient = normal_equations([fit], size).gradient
    expected = numerical_jacobian(
        lambda step: np.array(factor.linearise(state.moved(step)).cost), size
    )
    assert gradient.any()
    assert 2 * gradient == pytest.approx(expected, rel=1e-4, abs=1e-6 * np.abs(expected).max())
    if isinstance(fit, Residuals):
        dense = np.zeros((*fit.values.shape, size))
        for rows, block, columns in zip(dense, fit.jacobian, fit.columns, strict=True):
            rows[:, columns] = block
        expected = numerical_jacobian(lambda step: factor.linearise(state.moved(step)).values, size)
        assert dense == pytest.approx(expected, abs=1e-8 * np.abs(expected).max())


def test_the_jacobians_of_each_ray_before_its_landmark_is_eliminated(window):
    state, factor, table = window.state, window[Reprojection], window.landmarks
    fit, seen = factor.linearise(state), table.precisions.T > 0
    _, by_state, by_landmark, across = reproject(fit.rays)

    def with_landmarks_moved(step):
        directions = table.directions.T + step[:2] @ across
        moved = replace(
            table, directions=unit(directions).T, inverse_depths=table.inverse_depths + step[2]
        )
        return reproject(replace(fit.rays, landmarks=moved))[0]

    expected = numerical_jacobian(
        lambda step: reproject(factor.linearise(state.moved(step)).rays)[0], state.layout.size
    )
    assert by_state[seen] == pytest.approx(expected[seen][..., fit.columns], abs=1e-7)
    expected = numerical_jacobian(with_landmarks_moved, 3)
    assert by_landmark[seen][..., 1:] == pytest.approx(expected[seen], abs=1e-7)
