"""What a keyframe leaves to the frames after it. Work is counted here, and never timed."""

from collections import Counter

import pytest
from helpers.point_world import ROAMING, PointWorld

from gyroless_ros.core.stages.local_mapper import sliding_window, window
from gyroless_ros.core.stages.local_mapper.monitor import Monitor
from gyroless_ros.core.stages.local_mapper.sliding_window import SlidingWindowMap


@pytest.fixture
def world():
    return PointWorld(ROAMING, points=400).run(2)


def calls_by_frame(monkeypatch, world, owner, name):
    calls, function = Counter(), getattr(owner, name)
    monkeypatch.setattr(
        owner, name, lambda *given: calls.update([len(world.poses)]) or function(*given)
    )
    return calls


def keyframes(world):
    return {k for k, one in enumerate(world.maps) if one and one.revision == one.stamp_ns}


def test_marginalising_and_monitoring_fall_between_keyframes(world, monkeypatch):
    slides = calls_by_frame(monkeypatch, world, window.Window, "marginalise_oldest")
    checks = calls_by_frame(monkeypatch, world, Monitor, "_check")
    alone = {k for k in keyframes(world.run(4)) if k - 1 not in keyframes(world)}
    assert len(slides) > 10
    assert len(checks) > 5
    assert alone.isdisjoint(slides | checks)


def test_a_camera_whose_every_frame_is_a_keyframe_is_still_monitored(world, monkeypatch):
    monkeypatch.setattr(SlidingWindowMap, "_is_keyframe", lambda *_: True)
    checks = calls_by_frame(monkeypatch, world, Monitor, "_check")
    world.run(4)
    assert len(checks) >= 6


def test_hypotheses_are_tried_a_few_iterations_a_frame(world, monkeypatch):
    monkeypatch.setattr(SlidingWindowMap, "_is_in_doubt", lambda *_: True)
    iterations = calls_by_frame(monkeypatch, world, window.Window, "_reweigh")
    world.run(2)
    between = [count for k, count in iterations.items() if k not in keyframes(world)]
    assert 0 < max(between) <= sliding_window._TRIAL_ITERATIONS


def test_a_trial_that_wins_is_repeated_at_the_next_keyframe(world, monkeypatch):
    def winning():
        yield
        return "better"

    monkeypatch.setattr(SlidingWindowMap, "_test_hypotheses", lambda *_: None)
    repeats = calls_by_frame(monkeypatch, world, SlidingWindowMap, "_test_hypotheses")
    world.run(1)
    assert not repeats
    world.mapper._structure._trial = winning()
    world.run(0.5)
    assert repeats
    assert set(repeats) <= keyframes(world)
