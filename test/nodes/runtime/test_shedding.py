"""Which frames are skipped when the CPU cannot keep up. The CPU and its clock are simulated."""

from collections import deque

import numpy as np
import pytest

from gyroless_ros.nodes.runtime.shedding import (
    OVERLOADED_AT,
    ImageThinner,
    image_interval,
    should_skip,
)

PERIOD = 1 / 30


def simulate(step_seconds):
    """The times of the tracked and of the estimated frames, and the latencies of the latter."""
    thinner, queue, tracked, estimated, latencies, free_at = ImageThinner(), deque(), [], [0], [], 0
    for now in np.arange(1, 900) * PERIOD:
        if thinner.admits(now, round(now * 1e9)):
            tracked.append(now)
            queue.append(now)
        while queue and free_at <= now:
            while len(queue) > 1 and should_skip(now - queue[0], queue[1] - estimated[-1]):
                queue.popleft()
            estimated.append(queue.popleft())
            latencies.append(now - estimated[-1])
            is_overloaded = max(latencies) > OVERLOADED_AT
            thinner.request(now, is_overloaded * image_interval(latencies[-1]))
            free_at = max(free_at, now - PERIOD) + step_seconds
    return np.array(tracked), np.array(estimated), np.array(latencies)


def test_nothing_is_skipped_while_the_estimator_keeps_up():
    tracked, estimated, _ = simulate(0.9 * PERIOD)
    assert np.array_equal(tracked, estimated[1:])
    assert len(tracked) == 899


def test_a_slow_estimator_gets_fewer_images_and_skips_almost_none_of_them():
    tracked, estimated, latencies = simulate(2 * PERIOD)
    assert len(estimated) > 0.98 * len(tracked)
    assert len(tracked) == pytest.approx(899 / 2, rel=0.02)
    assert np.median(latencies) < 0.35


def test_a_slower_estimator_skips_frames_while_ten_images_a_second_are_tracked():
    tracked, estimated, latencies = simulate(5 * PERIOD)
    assert np.diff(tracked).max() < 3.5 * PERIOD
    assert len(estimated) == pytest.approx(899 / 5, rel=0.02)
    assert np.diff(estimated).max() < 0.25
    assert latencies.max() < 0.55


def test_a_very_slow_estimator_skips_still_more_images_and_the_latency_stays_bounded():
    tracked, _, latencies = simulate(20 * PERIOD)
    assert len(tracked) < 899 / 4
    assert np.diff(tracked).max() < 0.25
    assert latencies.max() < 1.05


def test_a_request_expires_and_survives_a_jump_of_the_stamps():
    thinner = ImageThinner()
    thinner.request(0.0, 0.1)
    stamps_ms = 5000, 5050, 5100, 5150, 1000, 1050, 1100
    assert [ms for ms in stamps_ms if thinner.admits(1.0, ms * 10**6)] == [5000, 5100, 1000, 1100]
    assert thinner.admits(3.0, 1150 * 10**6)
