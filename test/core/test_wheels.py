"""Wheels and a floor, from the tracks to the published odometry."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.wheeled_world import BASE, HEIGHT, WheeledWorld, during

from gyroless_ros import Parameters, Status
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.stages.motion_detector import MotionDetector

pytestmark = pytest.mark.slow


def corner(t):
    return 0.6 * during(2, 4.6)(t)


def no_wheels(time, twist):
    return None


def test_a_steady_speed_has_no_scale_without_wheels_and_has_one_within_a_second_with_them():
    assert WheeledWorld(spoil=no_wheels).run(1.05).attitudes[-1].scale_sigma > 0.5
    for speed in (0.4, -0.4, 0.08):
        world = WheeledWorld(lambda t, speed=speed: speed + 0 * t).run(1.05)
        assert world.attitudes[-1].scale_sigma < 0.15
        assert world.speed_ratio(1) == pytest.approx(1, abs=0.1)


def test_the_base_and_the_errors_of_a_holonomic_robot_are_learnt_from_its_motion():
    def forward(t):
        return 0.6 * np.cos(1.5 * t)

    def yaw_rate(t):
        return 0.6 * np.sin(2 * t)

    def left(t):
        return 0.3 * np.cos(t)

    def late_and_wrong(time, twist):
        speed, turn, sideways = (one(time - 0.03) for one in (forward, yaw_rate, left))
        return np.array([speed / 0.8, (turn - 0.04 * speed / 0.8) / 1.3, sideways / 0.8])

    world = WheeledWorld(forward, yaw_rate, left, spoil=late_and_wrong).run(8)
    assert world.learnt.errors == pytest.approx([-0.2, 0.3, 0.04, 0.03], abs=0.015)
    assert np.degrees(angle_of(world.learnt.base.camera_from_base.T @ BASE.camera_from_base)) < 1.5
    # On a level floor, nothing shows how far below the camera the base is.
    across = (world.learnt.base.base_in_camera - BASE.base_in_camera) @ BASE.camera_from_base[:, :2]
    assert np.linalg.norm(across) < 0.02
    assert world.said == {"wheel radius wrong"}


@pytest.mark.parametrize(
    ("spoil", "height", "said"),
    [
        (
            lambda t, w: w + np.array([0.3, 0.3, 0]) * (3 < t < 4.2),
            lambda t: 0 * t,
            {"wheels slip"},
        ),
        (lambda t, w: w * (not 3 < t < 4.2), lambda t: 0 * t, {"base pushed"}),
        (lambda t, w: w, lambda t: 0.25 * (1 + np.tanh(2 * (t - 3.5))), {"base lifted"}),
        (lambda t, w: None if 3 < t < 4.2 else w, lambda t: 0 * t, set()),
    ],
    ids=["slip", "push", "lift", "silence"],
)
def test_wheels_that_do_not_measure_the_motion_are_named_and_left_out(spoil, height, said):
    world = WheeledWorld(spoil=spoil, height=height).run(5.5)
    assert world.said == said and world.attitudes[-1].diagnosis is None
    assert world.position_error() < 0.06


def test_wheels_that_spin_at_the_start_do_not_keep_the_true_ones_out():
    world = WheeledWorld(spoil=lambda time, twist: twist * (2 if time < 1 else 1)).run(4.05)
    assert world.speed_ratio(0.9) > 1.8
    assert world.speed_ratio(4) == pytest.approx(1, abs=0.05)


def test_a_base_that_is_stuck_does_not_follow_its_wheels():
    world = WheeledWorld(
        lambda t: 0.3 * during(-5, 1.5)(t), spoil=lambda *_: np.array([0.3, 0.0, 0.0]), base=BASE
    ).run(5)
    assert world.attitudes[-1].diagnosis.kind == "wheels slip"
    assert world.position_error(since=2.5) < 0.02


def test_wheels_that_start_late_join_the_window_that_is_running():
    world = WheeledWorld(spoil=lambda time, twist: twist if time > 6 else None).run(7.55)
    assert len({one.scale_epoch for one in world.maps[1:]}) == 1
    assert world.speed_ratio(7.5) == pytest.approx(1, abs=0.05)


def test_a_base_that_is_given_late_replaces_the_learnt_one():
    world = WheeledWorld().run(1.5)
    assert np.linalg.norm(world.learnt.base.base_in_camera - BASE.base_in_camera) > 0.2
    world.detector = MotionDetector(replace(world.mounting, base=BASE), Parameters())
    world.run(1.05)
    assert world.learnt.base.base_in_camera == pytest.approx(BASE.base_in_camera, abs=0.02)
    assert world.speed_ratio(2.5) == pytest.approx(1, abs=0.05)


def test_coarse_encoders_are_not_taken_for_slip():
    noise = np.random.default_rng(0)
    world = WheeledWorld(spoil=lambda _, twist: twist + noise.normal(0, (0.05, 0.6, 0))).run(4)
    assert world.said == set() and world.position_error() < 0.1


@pytest.mark.parametrize("seen_s", [2, 0], ids=["learnt base", "dark from the start"])
def test_the_wheels_carry_the_estimate_round_a_dark_corner(seen_s):
    world = WheeledWorld(
        yaw_rate=corner, spoil=lambda _, twist: twist * 1.02, base=None if seen_s else BASE
    )
    world.run(seen_s).run(5, blind=True)
    assert world.attitudes[-1].status == Status.VISION_LOST
    world.run(1)
    assert world.attitudes[-1].status != Status.VISION_LOST
    yaw_sigma = np.degrees(world.attitudes[-1].covariance[2, 2] ** 0.5)
    assert world.visual_error() < min(3, 3 * yaw_sigma)
    assert world.tilt_error() < 1 and world.position_error() < 0.15


def test_a_base_that_stands_in_the_dark_stays_where_it_is():
    world = WheeledWorld(lambda t: 0.4 * (t < 1.5) * np.cos(np.pi * t / 3) ** 2)
    world.run(2).run(3, blind=True)
    assert world.attitudes[-1].position.tolist() == world.attitudes[-20].position.tolist()
    assert world.position_error() < 0.03


def test_a_level_floor_takes_out_the_climb_that_a_bias_gives():
    climbs = []
    for planar in (False, True):
        world = WheeledWorld(bias=(0.0, 0.0, 0.15), parameters=Parameters(planar=planar)).run(5)
        climbs.append(abs(world.attitudes[-1].position[2] - world.attitudes[20].position[2]))
    assert climbs[0] > 0.015 and climbs[1] < 0.004


def test_the_cameras_height_gives_the_scale_without_wheels():
    world = WheeledWorld(spoil=no_wheels, parameters=Parameters(camera_height=HEIGHT)).run(3.05)
    assert world.speed_ratio(3) == pytest.approx(1, abs=0.04)
    assert world.attitudes[-1].scale_sigma < 0.1
