"""The mathematics: the inertial links, and the algorithms of Dong-Si and Mourikis."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from helpers.exact_tracks import DEVICE, swaying
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.calibrate.direct import constrained_least_squares, quaternion_rotation
from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.calibrate.links import inertial_factors
from gyroless_ros.calibrate.stacks import exps
from gyroless_ros.calibrate.state import MOUNT
from gyroless_ros.calibrate.trials import CAMERA, NOISE, errors_of, random_trial
from gyroless_ros.calibrate.with_gyro import initialise
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.estimation.variables import State, layout_of
from gyroless_ros.core.factors import states
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, angle_of, from_quaternion, log, unit
from gyroless_ros.simulation.sensors import ImuErrors, imu_poses, imu_readings

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("gyro", [False, True])
def test_the_true_motion_fits_the_links_beside_a_missing_one(gyro):
    path, mounting = swaying(), DEVICE.mounting
    times, ticks = np.arange(12) / 10, np.arange(-0.1, 1.2, 0.005)
    errors = ImuErrors((0.1, -0.2, 0.3), 0, (0.08, -0.02, 0.03), 0)
    forces, rates = imu_readings(path, mounting, ticks, errors, 0)
    imu = Imu(ticks + mounting.time_offset, forces, rates if gyro else None)
    before, after = (imu_poses(path, mounting, times + shift)[1] for shift in (-1e-4, 1e-4))
    values = dict(zip(states.POSE, path(times), strict=True)) | {
        states.VELOCITY: (after - before) / 2e-4,
        states.UP: GRAVITY * UP,
        states.SCALE: 1.0,
        states.EXTRINSIC: mounting.camera_from_imu,
        states.LEVER_ARM: mounting.imu_in_camera,
        states.TIME_OFFSET: mounting.time_offset,
        states.BIAS: errors.accelerometer_bias,
        states.GYRO_BIAS: errors.gyro_bias,
    }
    layout = layout_of((*states.SHARED, states.GYRO_BIAS), states.PER_KEYFRAME, len(times))
    state, is_felt = State.of(layout, values), np.arange(11) != 5
    factors = inertial_factors(times, imu, is_felt, state, NOISE)
    assert len(factors) == 1 + gyro
    for factor in factors:
        residuals = factor.linearise(state).values
        assert np.abs(residuals).max() < 1 and residuals.any(axis=1).tolist() == is_felt.tolist()


@given(seeds)
def test_two_turns_give_the_mounting_exactly(seed):
    rng = np.random.default_rng(seed)
    mount, turns = from_quaternion(rng.normal(size=4)), exps(rng.normal(size=(2, 3)))
    assert angle_of(quaternion_rotation(mount @ turns @ mount.T, turns) @ mount.T) < 1e-8


@given(seeds, st.sampled_from([0.0, 1.0, 100.0]))
def test_no_gravity_of_the_right_length_fits_better(seed, size):
    rng = np.random.default_rng(seed)
    free, bound, target = rng.normal(size=(12, 4)), rng.normal(size=(12, 3)), rng.normal(size=12)
    others, gravity = constrained_least_squares(free, bound, size * target, 9.81)
    assert np.linalg.norm(gravity) == pytest.approx(9.81)
    alternatives = 9.81 * unit(np.vstack([rng.normal(size=(200, 3)), gravity + 0.01 * np.eye(3)]))
    least = np.linalg.lstsq(free, size * target[:, None] - bound @ alternatives.T, rcond=None)[
        1
    ].min()
    assert np.sum((free @ others + bound @ gravity - size * target) ** 2) <= least * (1 + 1e-9)


@pytest.mark.parametrize("features", [2, 3, 4, 5, 9])
def test_exact_measurements_give_the_truth_directly(features, require):
    require(features >= 5 or find_spec("cvxpy"), "the extra 'sdp'")
    trial = random_trial(1, features, noise=0)
    direct, _ = initialise(*trial[:3], CAMERA, NOISE, biases=False)
    assert max(errors_of(direct, trial.truth).values()) < 0.1


def test_the_refinement_improves_on_the_direct_solution_and_knows_its_error():
    before, after, chi_squares = [], [], []
    for seed in range(6):
        trial = random_trial(seed, features=6)
        direct, fit = initialise(*trial[:3], CAMERA, NOISE, biases=False)
        before.append(errors_of(direct, trial.truth)["rotation"])
        after.append(errors_of(fit.state, trial.truth)["rotation"])
        error = log(fit.state.camera_from_imu @ trial.truth.camera_from_imu.T)
        chi_squares.append(error @ np.linalg.solve(fit.covariance[MOUNT, MOUNT], error))
    assert np.mean(after) < min(0.3, np.mean(before) / 2)
    assert 1 < np.mean(chi_squares) < 7


def test_too_little_is_refused_and_a_missing_solver_is_named(monkeypatch):
    trial = random_trial(1, features=2)
    with pytest.raises(GyrolessError, match="two features in five images"):
        initialise(trial.times[:4], trial.pixels[:4], trial.imu, CAMERA, NOISE)
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(GyrolessError, match="pip install cvxpy"):
        initialise(*trial[:3], CAMERA, NOISE)
