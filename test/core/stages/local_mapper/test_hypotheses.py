"""A map in the wrong minimum, and the explanations that may replace it."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
from helpers.point_world import PointWorld, moving

from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.stages.local_mapper import hypotheses
from gyroless_ros.core.stages.local_mapper.window_state import SCALE, SHARED
from gyroless_ros.core.stages.local_mapper.work import finish


def before_a_wall(place):
    """The window of a camera that does not turn, before a wall set at a slant."""
    world = PointWorld(moving(place=place), points=100)
    across = world.random.uniform(-1, 1, (100, 2))
    depths = 2.5 + across @ [0.3, 0.1]
    world.points = np.column_stack([depths, across])
    sigmas = np.zeros(SHARED)
    sigmas[SCALE] = 100
    return world.run(2).window.without_history(sigmas)


def towards_it(t):
    return tuple(np.outer([0.7, 0.6, -0.4], t**2 / 4))


@pytest.fixture(scope="module")
def wall():
    return before_a_wall(towards_it)


def turn_deg(window):
    return np.degrees(angle_of(window.state.rotations[0].T @ window.state.rotations[-1]))


def test_a_wall_taken_for_its_alternative_is_put_right(wall):
    wrong = hypotheses._other_plane(deepcopy(wall))
    wrong.variance_factor = 100  # as it grows while the accelerometer disagrees
    wrong.solve(10)
    assert turn_deg(wrong) > 5
    assert turn_deg(finish(hypotheses.better_hypothesis(wrong))[0]) < 0.5


def test_the_true_wall_stays(wall):
    assert turn_deg(wall) < 0.5
    assert finish(hypotheses.better_hypothesis(deepcopy(wall))) is None


def test_only_a_plane_that_the_camera_nears_or_leaves_has_an_alternative(wall):
    rough = np.random.default_rng(0).uniform(0.1, 2, len(wall.landmarks))
    landmarks = replace(wall.landmarks, inverse_depths=rough * wall.landmarks.inverse_depths)
    assert hypotheses._other_plane(replace(wall, landmarks=landmarks)) is None
    sideways = deepcopy(wall)
    sideways.state.positions[:] = np.outer(np.arange(len(wall.state)), [0.05, 0, 0])
    assert hypotheses._other_plane(sideways) is None
