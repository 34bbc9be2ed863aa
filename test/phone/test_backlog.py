"""Pacing a graph that is slow, or that has lost frames."""

from collections import deque

import pytest

from gyroless_ros.phone.backlog import MAX_IN_FLIGHT, TIMEOUT, Backlog


def filled(first_ns=0):
    backlog = Backlog()
    for number in range(MAX_IN_FLIGHT):
        backlog.add(first_ns + number, 0)
    return backlog


@pytest.mark.parametrize("seconds_each", [0.1, 0.5 * TIMEOUT, 0.9 * TIMEOUT])
def test_a_slow_graph_never_has_more_frames_than_it_can_queue(seconds_each):
    backlog, queue, done_at, longest = Backlog(), deque(), seconds_each, 0
    for number in range(3000):
        now = number / 30
        if now >= done_at:
            backlog.answer(queue.popleft(), now)
            done_at = now + seconds_each
        if backlog.has_room(now):
            backlog.add(number, now)
            queue.append(number)
        longest = max(longest, len(queue))
        assert not backlog.is_idle(now)
    assert longest == MAX_IN_FLIGHT


@pytest.mark.parametrize("later_ns", [10**6, 7])
def test_a_silent_graph_gets_one_frame_whose_answer_settles_the_lost_ones(later_ns):
    backlog, now = filled(first_ns=1000), 1.1 * TIMEOUT
    assert not backlog.has_room(0.9 * TIMEOUT)
    assert backlog.has_room(now)
    backlog.add(later_ns, now)
    assert not backlog.has_room(now)
    backlog.answer(later_ns, now)
    assert backlog.is_idle(now)


def test_a_graph_that_had_only_paused_works_off_the_extra_frame_first():
    backlog, now = filled(), 1.1 * TIMEOUT
    backlog.add(MAX_IN_FLIGHT, now)
    backlog.answer(0, now)
    assert not backlog.has_room(now)
    backlog.answer(1, now)
    assert backlog.has_room(now)
