"""The six-position calibration, on simulated readings."""

import itertools

import numpy as np
import pytest
from helpers.six_faces import CHEAP, UPS, assert_same, laid, stamped
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros import AccelerometerIntrinsics, GyrolessError
from gyroless_ros.calibrate.rests import RestFinder
from gyroless_ros.calibrate.six_position import six_position
from gyroless_ros.core.geometry.rotations import GRAVITY
from gyroless_ros.core.inputs.problems import Problems


@settings(max_examples=8)
@given(st.integers(0, 10**6), st.sampled_from([10, 50, 200]), st.permutations(UPS))
def test_any_cheap_sensor_is_found_within_its_sigma_from_slanted_faces(seed, rate, ups):
    rng = np.random.default_rng(seed)
    sensor = AccelerometerIntrinsics(np.diag(rng.uniform(0.9, 1.1, 3)), rng.uniform(-1.5, 1.5, 3))
    result = six_position(stamped(laid(ups, sensor, slant=8, rate=rate, seed=seed), rate))
    assert_same(result.intrinsics, sensor, 0.003, 0.03)
    assert (np.abs(result.intrinsics.bias - sensor.bias) < 3 * result.bias_sigmas).all()


def test_rests_on_the_corners_give_the_cross_axis_terms():
    cross = np.array([[0, 0.02, -0.01], [0.02, 0, 0.015], [-0.01, 0.015, 0]])
    sensor = AccelerometerIntrinsics(CHEAP.matrix + cross, CHEAP.bias)
    result = six_position(stamped(laid([*UPS, *itertools.product((1, -1), repeat=3)], sensor)))
    assert_same(result.intrinsics, sensor, 0.002, 0.02)
    assert len(result.rests) == 14 and np.abs(result.residuals).max() < 0.02
    assert result.matrix_sigmas.max() < 0.002


@pytest.mark.parametrize("unit", [1.0, 9.80665])
def test_the_result_is_for_the_readings_that_the_guards_pass_on(unit):
    readings, problems = laid() / unit, Problems(log=False)
    readings[5::37] = np.nan
    assert_same(six_position(stamped(readings), problems).intrinsics, CHEAP, 0.002, 0.02)
    assert problems.counts["samples NaN or zero"]
    assert ("samples in g" in problems.counts) == (unit != 1)


def test_a_wrong_range_setting_is_found_as_a_gain():
    doubled = AccelerometerIntrinsics(CHEAP.matrix / 2, CHEAP.bias)
    assert_same(six_position(stamped(laid(sensor=doubled))).intrinsics, doubled, 0.002, 0.02)


def drifting(by):
    return np.vstack([laid(), laid(UPS[:1], seed=1) + np.array([0, 0, by])])


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (lambda: stamped(laid(UPS[:4])), r"never rested with \+y or -y up.*y axis pointing up"),
        (
            lambda: stamped(laid([*UPS[:5], (0.7, -1, 0)], slant=0)),
            r"one resting pose is \d+° from -y",
        ),
        (lambda: stamped(laid(seconds=1.2)), "never lay still"),
        (lambda: stamped(laid(noise=1.0)), "stop any motor"),
        (lambda: stamped(drifting(0.17)), "the bias is uncertain"),
        (lambda: stamped(drifting(0.5)), r"rests disagree: one \(\+z\)"),
        (lambda: stamped(np.clip(laid(), -20, (5, 20, 20))), "no axis clips"),
        (lambda: stamped(0.003 * laid()), "gravity has been removed"),
        (lambda: stamped(256 / GRAVITY * laid()), "convert its values"),
        (lambda: stamped(0 * laid()), "NaN or zero"),
        (lambda: stamped(laid(), rate=1), "too far apart"),
        (lambda: stamped(laid(), rate=10**6), "stamps span only"),
        (lambda: [], "stamps span only"),
    ],
)
def test_poor_data_are_refused_with_their_cause(samples, cause):
    with pytest.raises(GyrolessError, match=cause):
        six_position(samples())


def test_a_slow_turn_is_no_rest():
    angles, finder = np.radians(2) * np.arange(0, 20, 0.02), RestFinder()
    for sample in stamped(GRAVITY * np.c_[np.sin(angles), 0 * angles, np.cos(angles)]):
        finder.add(sample)
    assert finder.rests == [] and finder.fault is None
