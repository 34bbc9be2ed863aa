"""The guard on the wheels' samples."""

import math

import pytest

from gyroless_ros import WheelSample
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.wheels import WheelGuard

MS = 1_000_000


def guarding(*samples):
    problems = Problems()
    guard = WheelGuard(problems)
    guard.add(samples)
    return guard, problems.counts


def test_each_frame_takes_the_samples_up_to_its_stamp_once():
    samples = [WheelSample(20 * MS * index, 0.5, 0.1) for index in range(6)]
    guard, said = guarding(*samples)
    assert [guard.take(stamp * MS) for stamp in (40, 50, 100)] == [samples[:3], [], samples[3:]]
    assert not said


@pytest.mark.parametrize(
    ("bad", "kind"),
    [
        (WheelSample(20 * MS, math.nan, 0.0), "wheel samples implausible"),
        (WheelSample(20 * MS, 500.0, 0.0), "wheel samples implausible"),
        (WheelSample(20 * MS, 0.5, 45.0), "wheel samples implausible"),
        (WheelSample(20 * MS, 0.5, 0.0, math.inf), "wheel samples implausible"),
        (WheelSample(10 * MS, 0.5, 0.0), "wheel samples late"),
    ],
)
def test_a_bad_sample_is_dropped_and_named(bad, kind):
    good = [WheelSample(10 * MS, 0.5, 0.0), WheelSample(30 * MS, 0.5, 0.0)]
    guard, said = guarding(good[0], bad, good[1])
    assert guard.take(50 * MS) == good and set(said) == {kind}


@pytest.mark.parametrize("stamp_ms", [0, -60_000, 60_000], ids=["stopped", "behind", "ahead"])
def test_wheels_that_stop_or_are_on_another_clock_are_reported(stamp_ms):
    guard, said = guarding(WheelSample(stamp_ms * MS, 0.5, 0.0))
    assert len(guard.take(0) + guard.take(900 * MS)) == (stamp_ms == 0) and not said
    guard.take(1100 * MS)
    assert set(said) == {"wheels silent"}
