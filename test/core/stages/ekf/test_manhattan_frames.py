"""The filter's side of the compass, with a map that drifts as each test says."""

import numpy as np
import pytest

from gyroless_ros.core.geometry.rotations import UP, exp, log
from gyroless_ros.core.stages.ekf.belief import MAP_YAW, Belief
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.stages.ekf.manhattan_frames import MAX_MANHATTAN_FRAMES, ManhattanFrames
from gyroless_ros.core.values import SceneAxes


class Walk:
    """Angles are in degrees. Slot 0 of the heading covariance stands for a keyframe."""

    def __init__(self, tilt=0.0, tilt_sigma=0.1):
        self.belief, self.heading_covariance = Belief(), HeadingCovariance(1 + MAX_MANHATTAN_FRAMES)
        self.manhattan_frames = ManhattanFrames(self.heading_covariance, 1)
        self.belief.add_noise(slice(0, 2), np.radians(tilt_sigma) ** 2)
        self.map_from_world = exp(np.radians([tilt, 0, 0]))
        self.stamp_ns, self.rng = 0, np.random.default_rng(0)

    def drift(self, angle, sigma):
        self.map_from_world = self.map_from_world @ exp(np.radians(angle) * UP)
        self.belief.covariance[MAP_YAW, MAP_YAW] += np.radians(sigma) ** 2

    def see(self, heading, count, drift=0.0, noise=0.1, lean=0.0):
        for _ in range(count):
            self.drift(drift, 0.1)
            self.stamp_ns += 500_000_000
            wall = heading + 90 * self.rng.integers(4) + self.rng.normal(0, noise)
            axes = self.map_from_world @ exp(np.radians([lean, 0, 0])) @ exp(np.radians(wall) * UP)
            self.scene = SceneAxes(self.stamp_ns, 0, axes, np.radians(0.1) ** 2 * np.eye(3))
            self.manhattan_frames.observe(self.belief, self.scene)

    @property
    def error(self):
        return np.degrees(log(self.belief.world_from_map @ self.map_from_world))

    @property
    def yaw_sigma(self):
        return np.degrees(np.sqrt(self.belief.covariance[MAP_YAW, MAP_YAW]))


@pytest.mark.parametrize("heading", [0, 17, 45])
def test_drift_is_bounded_whichever_wall_is_seen(heading):
    walk = Walk()
    walk.see(heading, 500, drift=0.02)
    assert abs(walk.error[2]) < min(0.5, 3 * walk.yaw_sigma)
    assert walk.yaw_sigma < 0.7
    assert len(walk.manhattan_frames) == 1


@pytest.mark.parametrize("angle", [5, 30, 45])
def test_a_wing_at_another_angle_does_not_turn_yaw(angle):
    walk = Walk()
    for heading in (10, 10 + angle, 10, 10 + angle):
        walk.see(heading, 60, drift=0.01)
        assert abs(walk.error[2]) < 0.4
    assert len(walk.manhattan_frames) == 2


def test_clutter_is_ignored():
    walk = Walk()
    walk.see(10, 200, noise=8)
    assert not walk.error.any()


def test_a_short_loss_of_vision_is_corrected_and_so_is_a_keyframe_stored_since():
    walk = Walk()
    walk.see(10, 30)
    walk.drift(18, 20)
    walk.heading_covariance.enter(walk.belief, 0)
    walk.see(10, 15)
    assert abs(walk.error[2]) < 0.3
    assert np.degrees(walk.heading_covariance.corrections[0]) == pytest.approx(-18, abs=0.5)


def test_after_a_long_loss_no_wall_is_guessed_and_yaw_stays_uncertain():
    walk = Walk()
    walk.see(10, 30)
    walk.drift(70, 50)
    walk.see(10, 30)
    assert walk.error[2] == pytest.approx(70, abs=0.5)
    assert walk.yaw_sigma > 45


def test_no_wall_is_guessed_when_either_of_two_frames_could_be_in_sight():
    walk = Walk()
    walk.see(10, 30)
    walk.see(30, 30)
    walk.drift(12, 10)
    walk.see(10, 30)
    assert walk.error[2] == pytest.approx(12, abs=0.5)
    assert walk.yaw_sigma > 9


def test_a_reading_counts_once():
    walk = Walk()
    walk.see(10, 30)
    assert not walk.manhattan_frames.observe(walk.belief, walk.scene)


def test_the_oldest_frame_makes_room():
    walk = Walk()
    for index in range(MAX_MANHATTAN_FRAMES + 2):
        walk.see(index * 35, 6)
    assert len(walk.manhattan_frames) == MAX_MANHATTAN_FRAMES
    assert abs(walk.error[2]) < 0.3


def test_lines_level_an_uncertain_filter_but_a_ramp_does_not_tilt_a_sure_one():
    unsure, sure = Walk(tilt=2, tilt_sigma=2), Walk(tilt_sigma=0.5)
    unsure.see(10, 30)
    sure.see(10, 30, lean=6)
    assert np.abs(unsure.error).max() < 0.2
    assert not sure.error.any()
