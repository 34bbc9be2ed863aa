"""Solving and marginalising a window that a point cloud has filled."""

from copy import deepcopy
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers.point_world import ROAMING, PointWorld
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros.core.estimation.solver import SolveError, evaluate
from gyroless_ros.core.factors.motion_prior import MotionPrior
from gyroless_ros.core.factors.states import EXTRINSIC, HEADING, LENS, SCALE, TIME_OFFSET, UP
from gyroless_ros.core.geometry.lens import reported_rays, true_rays
from gyroless_ros.core.geometry.rotations import unit

seeds = st.integers(0, 10_000)


@pytest.fixture(scope="module")
def solved():
    return PointWorld(ROAMING, points=400).run(4).window


def variance(window, solution, variable):
    layout = window.state.layout
    return solution.covariance_of(np.eye(layout.size)[layout.indices[variable]]).trace()


@settings(max_examples=10)
@given(seed=seeds, size=st.sampled_from([0.001, 0.03, 0.2]))
def test_an_accepted_step_never_raises_the_one_cost(solved, seed, size):
    window = deepcopy(solved)
    window.state = window.state.moved(
        np.random.default_rng(seed).normal(0, size, window.state.layout.size)
    )
    before = evaluate(window.factors, window.state).cost
    costs = window.solve().costs
    assert costs[0] == before > costs[-1] == evaluate(window.factors, window.state).cost
    assert all(later <= earlier for earlier, later in pairwise(costs))


def test_a_keyframe_that_leaves_takes_no_information_with_it(solved):
    whole = deepcopy(solved)
    # Or its part on the velocity would be dropped, as is meant.
    whole.put(replace(whole[MotionPrior], leaving_scale=whole.state[SCALE].item()))
    before, slid = whole.solve(), deepcopy(whole)
    slid.marginalise_oldest()
    after = slid.solve()
    assert slid.state[UP] == pytest.approx(whole.state[UP], abs=2e-3)
    for variable in (UP, EXTRINSIC):
        assert variance(slid, after, variable) == pytest.approx(
            variance(whole, before, variable), rel=0.05
        )
    assert variance(slid, after, HEADING) > variance(whole, before, HEADING)


def test_a_held_variable_does_not_move(solved):
    window = deepcopy(solved)
    window.state, window.held = window.state.with_values({TIME_OFFSET: 0.01}), {TIME_OFFSET}
    window.solve()
    assert window.state[TIME_OFFSET] == 0.01
    window.held = set()
    window.solve()
    assert abs(window.state[TIME_OFFSET]) < 0.004


@given(seeds)
def test_a_lens_error_is_undone(seed):
    random = np.random.default_rng(seed)
    rays = unit(np.column_stack([random.uniform(-0.7, 0.7, (20, 2)), np.ones(20)]))
    error = random.uniform((-0.4, -0.15, 0, -0.02, -0.02), (0.4, 0.3, 0.1, 0.02, 0.02))
    assert true_rays(reported_rays(rays, error), error) == pytest.approx(rays, abs=1e-5)


def test_a_good_lens_is_left_alone(solved):
    assert np.abs(solved.state[LENS]).max() < 1e-3


def test_a_failed_solve_keeps_the_last_estimate(solved):
    window = deepcopy(solved)
    state, window.landmarks.points[:] = window.state, np.nan
    with pytest.raises(SolveError):
        window.solve()
    assert window.state is state


@pytest.mark.slow
def test_a_failed_solve_is_reported_and_the_window_starts_again_from_the_filter():
    world = PointWorld(ROAMING, points=400).run(3)
    window = world.window
    window.state = replace(window.state, vector=window.state.vector * np.nan)
    world.run(1.5)
    assert world.window is not window
    assert {one.diagnosis.kind for one in world.attitudes if one.diagnosis} == {"solve failed"}
    assert world.attitudes[-1].diagnosis is None
    assert max(map(world.tilt_error, range(60, 90))) < 1.5
