"""The sliding window's factors, and the algebra of forgetting a keyframe."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian
from helpers.point_world import ROAMING, PointWorld
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.geometry.lens import reported_rays, true_rays
from gyroless_ros.core.geometry.rotations import unit
from gyroless_ros.core.stages.local_mapper.information import Information
from gyroless_ros.core.stages.local_mapper.motion_factors import (
    SMOOTHNESS,
    TURN,
    linearise_links,
    stacked,
)
from gyroless_ros.core.stages.local_mapper.visual_factors import reproject
from gyroless_ros.core.stages.local_mapper.window_state import (
    EXTRINSIC,
    LENS,
    OPTICAL,
    SHARED,
    UP,
    of_keyframe,
)

seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module")
def solved():
    return PointWorld(ROAMING, points=400).run(2).window


@pytest.fixture
def window(solved):
    """Away from its optimum, so that no term of a Jacobian is zero by chance."""
    window, random = deepcopy(solved), np.random.default_rng(0)
    window.move(random.normal(0, 0.01, len(window.state.vector)))
    window.landmarks.shutter_jacobians += random.normal(0, 1, window.landmarks.points.shape)
    return window


def test_the_jacobian_of_the_links(window):
    def linearised(step):
        return linearise_links(window.state.moved(step), stacked(window.links), window.mounting)

    size = len(window.state.vector)
    jacobian = linearised(np.zeros(size))[1]
    expected = numerical_jacobian(lambda step: linearised(step)[0], size)
    assert jacobian[:, TURN + 1 :] == pytest.approx(expected[:, TURN + 1 :], abs=1e-4)
    # The turn's takes its residual to be small.
    assert jacobian[:, TURN] == pytest.approx(expected[:, TURN], abs=0.03 * jacobian[:, TURN].max())


def test_the_jacobians_of_the_rays(window):
    state, landmarks = window.state, window.landmarks
    fit, seen = reproject(state, landmarks), landmarks.precisions[: len(state)] > 0
    by_state = numerical_jacobian(
        lambda step: reproject(state.moved(step), landmarks).residuals, len(state.vector)
    )
    ones = np.ones(len(landmarks))
    by_landmark = numerical_jacobian(
        lambda step: reproject(state, landmarks.moved(fit.across, np.outer(step, ones))).residuals,
        3,
    )
    for slot, columns in enumerate(seen):
        states = np.r_[of_keyframe(slot, slice(0, 6)), OPTICAL]
        expected = by_state[slot][:, columns][:, :, states].transpose(2, 0, 1)
        assert fit.by_state[slot][:, :, columns] == pytest.approx(expected, abs=1e-7)
        expected = by_landmark[slot][:, columns].transpose(2, 0, 1)
        assert fit.by_landmark[:, slot][:, :, columns] == pytest.approx(expected, abs=1e-7)


def test_the_gradient_of_the_priors(window):
    def chi_squared(step):
        whole = np.append(step, np.zeros(len(window.state.vector) - SHARED))
        return np.array(window.priors.at(window.state.moved(whole)).chi_squared)

    expected = numerical_jacobian(chi_squared, SHARED) / 2
    assert window.priors.at(window.state).gradient == pytest.approx(expected, rel=1e-5, abs=1e-3)


def test_a_keyframe_that_leaves_takes_nothing_with_it(solved):
    whole, slid = deepcopy(solved), deepcopy(solved)
    for one in (whole, slid):  # the one prior that is meant to leave with it
        one.links[0].sigmas[SMOOTHNESS] = np.inf
    before = whole.solve(5).covariance
    slid.solve(5)
    slid.marginalise_oldest()
    after = slid.solve(5).covariance
    assert slid.state.vector[UP] == pytest.approx(whole.state.vector[UP], abs=2e-3)
    for states in (UP, EXTRINSIC):
        assert after[states, states].trace() == pytest.approx(
            before[states, states].trace(), rel=0.05
        )


@given(seeds)
def test_diffusion_adds_to_the_covariance_and_keeps_the_mean(seed):
    random = np.random.default_rng(seed)
    before = Information.of(random.normal(size=(12, 5)), random.normal(size=12))
    directions = random.normal(size=(5, 2))
    after, covariance = before.diffused(directions), np.linalg.inv(before.hessian)
    assert np.linalg.inv(after.hessian) == pytest.approx(covariance + directions @ directions.T)
    assert np.linalg.solve(after.hessian, after.gradient) == pytest.approx(
        covariance @ before.gradient
    )


@given(seeds)
def test_a_lens_error_is_undone(seed):
    random = np.random.default_rng(seed)
    rays = unit(np.column_stack([random.uniform(-0.7, 0.7, (20, 2)), np.ones(20)]))
    error = random.uniform((-0.4, -0.15, 0, -0.02, -0.02), (0.4, 0.3, 0.1, 0.02, 0.02))
    assert true_rays(reported_rays(rays, error), error) == pytest.approx(rays, abs=1e-5)


def test_a_good_lens_is_left_alone(solved):
    assert np.abs(solved.state.vector[LENS]).max() < 1e-3


def test_a_window_that_diverges_starts_again_from_the_filter():
    world = PointWorld(ROAMING, points=400).run(3)
    window = world.window
    window.state = replace(window.state, vector=window.state.vector * np.nan)
    world.run(1.5)
    assert world.window is not window
    assert max(map(world.tilt_error, range(60, 90))) < 1.5
