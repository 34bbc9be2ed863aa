"""`Stream` gives the poses of `track`, however its input arrives."""

import random
import threading
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.waiting import TIMEOUT, wait_until

from gyroless_ros import Frame, GyrolessError, ImuSample, Status, Stream, WheelSample, track
from gyroless_ros.simulation import SCENES, Simulation, resized

MS = 10**6
ARRIVALS = {
    "samples late": lambda one, _: one[0] + 100 * MS * isinstance(one, ImuSample),
    "wheels late": lambda one, _: one[0] + 400 * MS * isinstance(one, WheelSample),
    "batches": lambda one, _: one[0] + (-one[0] % (320 * MS)) * (not isinstance(one, Frame)),
    "shuffled": lambda one, rng: one[0] + rng.randrange(500 * MS),
}


class Rolling(Simulation):
    """Its wheels are made up, but they change the estimate."""

    def wheel_samples(self):
        return (WheelSample(self.start_ns + tick * 30 * MS, 0.3, 0.1) for tick in range(60))

    @cache  # noqa: B019
    def image(self, time):
        return super().image(time)


@pytest.fixture(scope="module")
def walk():
    """A calibration, all the input, and what `track` makes of it."""
    scene = resized(replace(SCENES["room"], duration=1.6, frame_rate=15), 240)
    mounting = replace(scene.calibration.mounting, time_offset=0.012)
    recording = Rolling(replace(scene, calibration=replace(scene.calibration, mounting=mounting)))
    items = [*recording.frames(), *recording.imu_samples(), *recording.wheel_samples()]
    return recording.calibration, items, list(track(recording))


def add(stream, items):
    for item in items:
        (stream.add_frame if isinstance(item, Frame) else stream.add_sample)(item)


def in_order(*streams):
    return sorted((item for stream in streams for item in stream), key=lambda one: one[0])


def assert_same(attitudes, expected):
    assert [one.stamp_ns for one in attitudes] == [one.stamp_ns for one in expected]
    for name in ("world_from_imu", "covariance", "position", "velocity"):
        assert np.array_equal(*([getattr(a, name) for a in run] for run in (attitudes, expected)))


@pytest.mark.parametrize("arrival", ARRIVALS)
def test_input_within_the_delay_gives_the_poses_of_track(walk, arrival):
    (calibration, items, expected), rng, attitudes = walk, random.Random(0), []
    with Stream(calibration, on_attitude=attitudes.append) as stream:
        for item in sorted(items, key=lambda one: ARRIVALS[arrival](one, rng)):
            add(stream, [item])
            stream.wait()  # or the worker might be so slow that everything is in time
    assert_same(attitudes, expected)
    assert all(stream.pose_at(one.stamp_ns) is one for one in attitudes)
    assert not [kind for kind in stream.problems.counts if "late" in kind or "without" in kind]


def test_each_sensor_may_have_a_thread_and_reuse_its_buffer(walk):
    calibration, items, expected = walk
    stream = Stream(calibration, on_attitude=(attitudes := []).append, max_delay=5)
    image, reading = np.empty_like(items[0].image), np.empty(3)

    def feed(kind):
        for item in (one for one in items if isinstance(one, kind)):
            if kind is Frame:
                image[:] = item.image
                stream.add_frame(Frame(np.int64(item.stamp_ns), image))
            elif kind is ImuSample:
                reading[:] = item.acceleration
                stream.add_sample(ImuSample(item.stamp_ns, reading))
            else:
                stream.add_wheels(item)

    threads = [threading.Thread(target=feed, args=[one]) for one in (Frame, ImuSample, WheelSample)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert stream.pose_at(expected[0].stamp_ns) is stream.latest is None
    stream.close()
    assert_same(attitudes, expected)

    last_ns = stream.latest.stamp_ns
    assert stream.pose_at(last_ns + 50 * MS).covariance.trace() > stream.latest.covariance.trace()
    assert stream.pose_at(last_ns + 10**10) is stream.pose_at(0) is None
    with pytest.raises(GyrolessError, match="is closed"):
        stream.add_frame(items[0])
    stream.close()


def test_a_clock_that_loops_starts_afresh_and_a_missing_accelerometer_is_said(caplog):
    lap, attitudes = in_order(tiny.frames()[:14], tiny.samples()[:152]), []
    with Stream(tiny.CALIBRATION, "2pt", on_attitude=attitudes.append, max_delay=0.1) as stream:
        add(stream, lap * 2)
        stream.add_wheels(WheelSample(0, 0.0, 0.0))
        stream.flush()
        assert tiny.worst_degrees(attitudes[:14], attitudes[14:]) < 1e-6
        assert dict(stream.problems.counts) == {"time jumps": 1, "wheels not used": 1}
        stream.reset()
        assert stream.latest is None
        add(stream, tiny.frames()[16:])
    assert stream.latest.status == Status.NO_GRAVITY
    assert "going on without samples" in caplog.text


@pytest.mark.parametrize("drops", [False, True])
def test_a_slow_worker_holds_up_frames_or_drops_them_but_no_sample_and_no_query(drops):
    gate, attitudes, added = threading.Event(), [], []

    def be_slow(attitude):
        attitudes.append(attitude)
        gate.wait(TIMEOUT)

    stream = Stream(tiny.CALIBRATION, "2pt", on_attitude=be_slow, max_delay=0, drop_frames=drops)
    add(stream, [*tiny.samples(), *tiny.frames()[:3]])
    wait_until(lambda: attitudes)
    feeder = threading.Thread(
        target=lambda: [added.append(stream.add_frame(one)) for one in tiny.frames()[3:]]
    )
    feeder.start()
    wait_until(lambda: len(added) == (21 if drops else 4))
    assert not stream.wait(0.05)
    stream.add_sample(tiny.shifted(tiny.samples()[-1:], MS)[0])
    assert stream.pose_at(tiny.START_NS + MS).stamp_ns == tiny.START_NS + MS
    assert feeder.is_alive() != drops
    gate.set()
    feeder.join()
    stream.close()
    assert len(attitudes) + stream.problems.counts["frames dropped"] == tiny.FRAME_COUNT
    assert (len(attitudes) < 10) if drops else (len(attitudes) == tiny.FRAME_COUNT)
    assert attitudes[-1].stamp_ns == tiny.frames()[-1].stamp_ns


def test_an_error_of_the_worker_reaches_every_caller():
    stream = Stream(tiny.CALIBRATION, on_attitude=lambda _: stream.flush())
    stream.add_frame(frame := tiny.frames()[0])
    calls = stream.flush, lambda: stream.pose_at(0), lambda: stream.add_frame(frame), stream.close
    for call in calls:
        with pytest.raises(GyrolessError, match="cannot wait for its own Stream"):
            call()


def test_an_error_in_the_block_discards_what_waits():
    with pytest.raises(KeyError), Stream(tiny.CALIBRATION, mapping=True) as stream:
        add(stream, tiny.frames()[:3])
        raise KeyError
    assert (stream.latest, len(stream.current_map())) == (None, 0)
    assert "gyroless stream" not in [thread.name for thread in threading.enumerate()]
