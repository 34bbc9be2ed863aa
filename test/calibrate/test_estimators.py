"""The mathematics: Jacobians, the normal equations, and the algorithms of Dong-Si and Mourikis."""

import sys
from importlib.util import find_spec

import numpy as np
import pytest
from helpers.exact_tracks import evidence_along, swaying
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from gyroless_ros.calibrate.direct import constrained_least_squares, quaternion_rotation
from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.calibrate.inertial_term import InertialTerm
from gyroless_ros.calibrate.keyframes import observe
from gyroless_ros.calibrate.normal_equations import NormalEquations
from gyroless_ros.calibrate.state import CONSTANTS, MOUNT, POSE, exps
from gyroless_ros.calibrate.trials import CAMERA, NOISE, errors_of, random_trial
from gyroless_ros.calibrate.visual_path import turning_only
from gyroless_ros.calibrate.visual_term import visual_jacobians, visual_residuals
from gyroless_ros.calibrate.with_gyro import initialise
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import angle_of, from_quaternion, log, unit

seeds = st.integers(0, 10**6)


@pytest.fixture(scope="module")
def bundle():
    rng, evidence = np.random.default_rng(0), evidence_along(swaying(), 1.5)
    seen = observe(evidence.frames, range(30), evidence.camera.height)
    state = turning_only(seen, evidence.camera)
    size = POSE * len(seen.times) + CONSTANTS
    state = state.moved(rng.normal(0, 0.02, size), rng.normal(0, 0.02, (len(state.rays), 3)))
    return seen, state, evidence.imu, rng.normal(size=size), rng.normal(size=state.rays.shape)


def slope(residuals, state, step, landmark_step):
    after, before = (residuals(state.moved(h * step, h * landmark_step)) for h in (1e-6, -1e-6))
    return (after - before).ravel() / 2e-6


def test_the_visual_jacobians_match_differences(bundle):
    seen, state, _, step, landmark_step = bundle
    by_state, by_landmark = visual_jacobians(state, seen, np.ones(len(seen.views)))
    change = np.einsum("nij,nj->ni", by_landmark, landmark_step[seen.landmarks]).ravel()
    expected = slope(lambda moved: visual_residuals(moved, seen), state, step, landmark_step)
    np.testing.assert_allclose(by_state @ step + change, expected, atol=0.02)


@pytest.mark.parametrize("gyro", [False, True])
def test_the_inertial_jacobian_matches_differences_across_a_missing_link(bundle, gyro):
    seen, state, imu, step, landmark_step = bundle
    links = np.delete(np.arange(len(seen.times) - 1), 4)
    term = InertialTerm(imu if gyro else Imu(imu.times, imu.forces), seen.times + 0.001, links)
    term.follow(state)
    jacobian = term.jacobian(state, np.eye(9), np.ones(CONSTANTS, bool))
    expected = slope(term.residuals, state, step, landmark_step)
    np.testing.assert_allclose(jacobian @ step, expected, atol=1e-3)


def test_the_banded_solver_agrees_with_a_dense_one(bundle):
    seen, state, _, gradient, landmark_gradient = bundle
    by_state, by_landmark = visual_jacobians(state, seen, np.full(len(seen.views), 0.01))
    residuals = visual_residuals(state, seen).ravel()
    equations = NormalEquations(seen, by_state, by_landmark, np.ones(len(gradient)), np.ones(3))
    blocks = (block.reshape(-1, 3) for block in np.split(by_landmark, seen.firsts[1:]))
    dense = np.hstack([by_state.toarray(), block_diag(*blocks)])
    covariance = np.linalg.inv(dense.T @ dense + np.eye(dense.shape[1]))
    expected = -covariance @ (dense.T @ residuals + np.r_[gradient, landmark_gradient.ravel()])
    step, landmark_step = equations.step(residuals, gradient, landmark_gradient)
    constants = slice(len(gradient) - CONSTANTS, len(gradient))
    np.testing.assert_allclose(np.r_[step, landmark_step.ravel()], expected, atol=1e-6)
    np.testing.assert_allclose(equations.covariance, covariance[constants, constants], atol=1e-9)
    np.testing.assert_allclose(equations.influence(), dense @ covariance[:, constants], atol=1e-9)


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
