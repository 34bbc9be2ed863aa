"""The gyro's factor, and the turns that are integrated for it."""

import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian

from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.core.estimation.variables import State, layout_of
from gyroless_ros.core.factors.gyro import Gyro, turn_of
from gyroless_ros.core.factors.states import GYRO_BIAS, PER_KEYFRAME, SHARED
from gyroless_ros.core.geometry.rotations import exp, log

TIMES = np.arange(0, 1, 0.001)
RATES = np.sin(TIMES[:, None] * [3, 5, 7] + [0, 1, 2]) * [1, 2, -1.5]


def turn_at(bias_and_offset, start=0.2):
    bias, offset = bias_and_offset[:3], bias_and_offset[3]
    imu, _ = Imu(TIMES, 0 * RATES, RATES).sampled_at(np.array([start, start + 0.3]) + offset)
    return turn_of(imu.times, imu.rates - bias, imu.attitudes(bias), bias_and_offset, 0.1)


def test_a_turn_predicts_what_another_bias_or_time_offset_would_integrate_to():
    at = np.array([0.1, -0.2, 0.05, 0.0305])
    turn = turn_at(at)
    expected = numerical_jacobian(lambda d: log(turn_at(at + d).rotation @ turn.rotation.T), 4)
    assert turn.jacobian == pytest.approx(expected, abs=2e-3)


def test_the_jacobian_is_that_of_the_residuals():
    random, layout = np.random.default_rng(0), layout_of((*SHARED, GYRO_BIAS), PER_KEYFRAME, 3)
    state = State.of(layout, {}).moved(random.normal(0, 0.3, layout.size))
    turns = tuple(turn_at(random.normal(0, 0.03, 4), start) for start in (0.2, 0.5))
    factor = Gyro(exp(random.normal(size=3)), links=turns)
    fit, dense = factor.linearise(state), np.zeros((2, 3, layout.size))
    for rows, block, columns in zip(dense, fit.jacobian, fit.columns, strict=True):
        rows[:, columns] = block
    expected = numerical_jacobian(lambda d: factor.linearise(state.moved(d)).values, layout.size)
    assert dense == pytest.approx(expected, abs=1e-7)
