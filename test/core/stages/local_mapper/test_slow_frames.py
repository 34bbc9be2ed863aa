"""What the window does when frames are far apart, or when the CPU is overloaded."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.point_world import ROAMING, PointWorld, moving

from gyroless_ros.core.stages.local_mapper.window.changes import ChangeDetector


def jolt_in(rates, period):
    """The degrees of the jolt that these turn rates about one axis show, or None."""
    pose, detector = PointWorld(moving(), points=500).run(0.2).poses[-1], ChangeDetector()
    for index, rate in enumerate(rates):
        stamp_ns, turning = round(index * period * 1e9), np.array([0, 0, rate])
        detector.add_frame(replace(pose, stamp_ns=stamp_ns, angular_velocity=turning))
    return None if detector.jolt is None else np.degrees(detector.jolt[2])


def test_a_hand_that_starts_and_stops_a_turn_between_slow_frames_is_no_knock():
    assert jolt_in([0.3, 0.8, 0.5, 0.1, 1.0, -0.1], period=0.1) is None


@pytest.mark.parametrize(
    ("rates", "period", "degrees"),
    [
        ([0.02, 0.0, 0.01, 0.0, 1.0, 0.0], 0.1, 5.7),
        ([0.3, 1.5, 0.5, 0.0, 2.0, 0.0], 1 / 30, 3.8),
        ([0.3, 0.8, 0.5, 0.0, 2.1, 0.0], 0.1, 12.0),
    ],
    ids=["a steady vehicle", "a hand at 30 Hz", "a hard knock in a hand at 10 Hz"],
)
def test_a_knock_is_found_on(rates, period, degrees):
    assert jolt_in(rates, period) == pytest.approx(degrees, abs=0.1)


def test_an_overloaded_window_makes_fewer_keyframes_and_keeps_its_accuracy():
    usual, overloaded = PointWorld(ROAMING, points=500), PointWorld(ROAMING, points=500)
    overloaded.is_overloaded = True
    counts = [len({one.revision for one in world.run(5).maps[1:]}) for world in (usual, overloaded)]
    assert 5 / 0.35 < counts[1] < 0.7 * counts[0]
    assert overloaded.tilt_error() < 1
    assert overloaded.visual_error() < 1
