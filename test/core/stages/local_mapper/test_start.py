"""Telling a turn from a step sideways before a near wall, where the images allow both."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.point_world import PointWorld, moving

from gyroless_ros.core.factors.states import ROTATION
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.stages.local_mapper.window import start
from gyroless_ros.core.values import Status


def before_a_wall(path, half_width=1.0, points=100, method="full"):
    world = PointWorld(path, method, points)
    across = world.random.uniform(-half_width, half_width, (points, 2))
    world.points = np.column_stack([2.5 + across @ [0.6, 0.1], across])
    return world


SIDEWAYS = moving(place=lambda t: (0 * t, 0.3 * t + 0.03 * np.sin(6 * t), 0.02 * np.sin(7 * t)))


def turn_deg(window):
    return np.degrees(angle_of(window.state[ROTATION][0].T @ window.state[ROTATION][-1]))


def test_a_new_window_in_the_necker_reversal_is_put_right():
    world = PointWorld(moving(place=lambda t: (0 * t, 0.3 * t, 0 * t)), points=100)
    world.points = world.random.uniform((1.5, -0.5, -0.5), (3.5, 0.5, 0.5), (100, 3))
    true = world.run(1).window
    wrong = start._depth_reversed(true)
    wrong.solve()
    assert turn_deg(true) < 0.5 < 2 < turn_deg(wrong)
    for window in (true, wrong):
        assert turn_deg(start.solve_from_two_starts(window)[0]) < 0.5


@pytest.mark.slow
def test_a_new_window_keeps_its_keyframes_until_it_knows_the_scale():
    steady = moving(place=lambda t: (0 * t, 0.3 * t, 0 * t))
    longest = [
        max(len(one.map_from_keyframes) for one in before_a_wall(path).run(5).maps[1:])
        for path in (steady, SIDEWAYS)
    ]
    assert longest[0] == 16 > longest[1]


@pytest.mark.parametrize("side", [-1, 1])
def test_once_the_velocity_is_known_no_second_start_is_needed(side):
    def pan(t):
        return side * 0.25 * (1 + np.tanh(3 * (t - 3)))

    def place(t):
        return 0 * t, 0.1 * np.sin(4 * t) * (1 - np.tanh(3 * (t - 2))), 0 * t

    preset = replace(PRESETS["full"], hypothesis_test=False)
    world = before_a_wall(moving(pan, place), method=preset).run(2.5)
    world.run(2, disturb=lambda time, points: np.where(np.abs(points[:, 1:2]) < 0.4, points, -1))
    assert world.visual_error() < 0.5


def test_a_view_that_cannot_tell_them_apart_widens_the_covariance_and_sets_the_status():
    steady = moving(place=lambda t: (0 * t, 0.3 * t, 0 * t))
    narrow, wide = (before_a_wall(steady, width, 30).run(2) for width in (0.08, 1.5))
    assert narrow.attitudes[-1].status == Status.UNCERTAIN
    assert wide.attitudes[-1].status == Status.TRACKING
    assert (
        0.5 < narrow.visual_error() < 3 * np.degrees(narrow.attitudes[-1].covariance[2, 2] ** 0.5)
    )
