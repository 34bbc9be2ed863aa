"""When a live frame goes on, and with which samples."""

import numpy as np
import pytest

from gyroless_ros import Frame, ImuSample, WheelSample
from gyroless_ros.core.inputs import waiting
from gyroless_ros.core.inputs.waiting import WaitingRoom

MS = 10**6
IMAGE = np.zeros((16, 16), np.uint8)


def frames(start=1000, end=4000):
    return [Frame(ms * MS, IMAGE) for ms in range(start, end, 50)]


def samples(start=1000, end=4100):
    return [ImuSample((ms + 3) * MS, (0.0, 0.0, 9.8)) for ms in range(start, end, 10)]


def merged(*streams, late_ms=0):
    items = [item for stream in streams for item in stream]
    return sorted(items, key=lambda one: one[0] + late_ms * MS * isinstance(one, ImuSample))


def play(items, room=None):
    """For each frame: it, its samples, and the milliseconds of newer frames that came first."""
    room, gone, newest_ns = room or WaitingRoom(0.5, 0.0), [], 0
    for item in items:
        if isinstance(item, Frame):
            room.add_frame(item)
            newest_ns = item.stamp_ns
        else:
            room.add_sample(item)
        while pair := room.take():
            gone.append((*pair, (newest_ns - pair[0].stamp_ns) // MS))
    return gone, dict(room.problems.counts)


def is_served(frame, given):
    return bool(given) and given[-1].stamp_ns - frame.stamp_ns == 3 * MS


@pytest.mark.parametrize(("late_ms", "waited_ms"), [(0, 0), (120, 100), (490, 450)])
def test_a_frame_waits_only_until_its_samples_have_come(late_ms, waited_ms):
    gone, problems = play(merged(frames(), samples(), late_ms=late_ms))
    assert (len(gone), problems) == (60, {})
    assert all(is_served(frame, given) for frame, given, _ in gone)
    assert gone[0][2] > 500
    assert {waited for *_, waited in gone[15:45]} == {waited_ms}


def test_it_waits_for_the_time_offset_and_for_one_that_was_learnt():
    room = WaitingRoom(0.5, 0.1)
    room.clock_shift = 0.7
    gone, problems = play(merged(frames(), samples(end=5000)), room)
    assert {given[-1].stamp_ns - frame.stamp_ns for frame, given, _ in gone} == {803 * MS}
    assert problems == {}


def test_samples_that_share_a_stamp_stay_together():
    bursts = [one._replace(stamp_ns=one.stamp_ns // (40 * MS) * 40 * MS) for one in samples()]
    gone, problems = play(merged(frames(), bursts))
    assert {len(given) % 4 for _, given, _ in gone} == {0}
    assert problems == {}


def test_samples_that_stop_are_waited_for_once_and_used_again():
    gone, problems = play(merged(frames(end=6000), samples(end=2000), samples(4000, 6100)))
    assert problems == {"frames without samples": 41}
    assert [waited for *_, waited in gone[35:55]] == [0] * 20
    assert all(is_served(frame, given) for frame, given, _ in gone[62:])


def test_what_is_too_late_is_counted():
    _, problems = play(merged(frames(), samples(), late_ms=900))
    assert problems["samples too late"] > 200
    assert problems["frames without samples"] > 40
    items = merged(frames(), samples())
    gone, problems = play([*items, Frame(3920 * MS, IMAGE)])
    assert (len(gone), problems["frames too late"]) == (60, 1)


def test_a_wrong_clock_or_unit_is_named():
    room = WaitingRoom(0.5, 0.0)
    ahead = merged(frames(), samples(101_000, 104_000), late_ms=-100_000)
    play(ahead, room)
    assert "ahead of the camera's" in room.problems.messages["frames without samples"]
    assert "frames too close" in play(Frame(ms, IMAGE) for ms in range(0, 600, 50))[1]


@pytest.mark.parametrize("late_ms", [-200, 0, 200])
@pytest.mark.parametrize("start_ms", [1000, 10**7])
def test_a_clock_may_jump_and_either_sensor_may_be_the_first_to_show_it(start_ms, late_ms):
    def lap(start):
        for one in (*frames(start, start + 2000), *samples(start, start + 2000)):
            yield one[0] + (late_ms * isinstance(one, ImuSample) - start) * MS, one

    both = [*lap(3000)] + [(due + 2000 * MS, item) for due, item in lap(start_ms)]
    gone, problems = play(item for _, item in sorted(both, key=lambda one: one[0]))
    assert (len(gone), problems) == (80, {})
    assert all(is_served(frame, given) for frame, given, _ in gone)


def test_a_lone_wild_stamp_is_dropped():
    items = merged(frames(), samples())
    items[150:150] = Frame(0, IMAGE), ImuSample(10**11, (0.0, 0.0, 9.8))
    gone, problems = play(items)
    assert problems == {"frames with a stray stamp": 1, "samples with a stray stamp": 1}
    assert [is_served(frame, given) for frame, given, _ in gone] == [True] * 60


def test_memory_is_bounded_whichever_sensor_is_missing(monkeypatch):
    monkeypatch.setattr(waiting, "_MAX_SAMPLES", 100)
    monkeypatch.setattr(waiting, "_MAX_FRAME_BYTES", 5 * IMAGE.nbytes)
    wheels = [WheelSample(one.stamp_ns, 0.0, 0.0) for one in samples()]
    _, problems = play(merged(samples(), wheels))
    assert problems == {"samples without frames": 210, "wheel samples without frames": 210}
    gone, problems = play(frames(), WaitingRoom(10.0, 0.0))
    assert len(gone) == problems["frames hurried"] == 55
