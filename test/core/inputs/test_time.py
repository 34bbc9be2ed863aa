import numpy as np
import pytest
from helpers import tiny_recording as tiny
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import Calibration, ImuSample, Mounting, Status
from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard, clean_samples
from gyroless_ros.core.inputs.frames import FrameClock
from gyroless_ros.core.inputs.ordering import in_order, interleave, paired
from gyroless_ros.core.inputs.problems import Problems

SECOND, HOUR, YEAR = 10**9, 3600 * 10**9, 365 * 86400 * 10**9
MS = 10**6


def resting(stamps):
    return [ImuSample(stamp, (0.0, 0.0, 9.81)) for stamp in stamps]


def stamps_of(items):
    return [item[0] for item in items]


def test_the_clean_run_follows_the_truth():
    for attitude in tiny.clean_attitudes():
        up = tiny.world_from_imu(attitude.stamp_ns)[2]
        assert np.degrees(np.linalg.norm(attitude.world_from_imu[2] - up)) < 1


@pytest.mark.parametrize("jump", [0, 5 * YEAR], ids=["loop", "leap"])
def test_a_jump_of_both_clocks_starts_afresh(jump):
    attitudes, problems = tiny.run(
        [*tiny.frames(), *tiny.shifted(tiny.frames(), jump)],
        [*tiny.samples(), *tiny.shifted(tiny.samples(), jump)],
    )
    assert tiny.worst_degrees(attitudes[tiny.FRAME_COUNT :]) < 0.01
    assert problems.counts == {"time jumps": 1}


@pytest.mark.parametrize("lead", [-60 * MS, 0, 300 * MS])
def test_a_loop_loses_no_sample_whichever_stream_gets_there_first(lead):
    lap = 3 * SECOND
    arrivals = [(t - lead, t % lap + SECOND, False) for t in range(0, 2 * lap, 10 * MS)]
    arrivals += [(t, t % lap + SECOND, True) for t in range(0, 2 * lap, 50 * MS)]
    guard, taken = AccelerometerGuard(), []
    for _, stamp, is_frame in sorted(arrivals):
        if is_frame:
            taken += stamps_of(guard.take(stamp))
        else:
            guard.add(*resting([stamp]))
    second_lap = taken[np.argmin(np.diff(taken)) + 1 :]
    assert second_lap[:280] == list(range(SECOND, SECOND + 2800 * MS, 10 * MS))


def test_zero_stamps_are_dropped_but_a_clock_may_start_at_zero():
    clock = FrameClock()
    assert [clock.accept(t) for t in (0, 0, 50 * MS, 0, 100 * MS)] == [1, 0, 1, 0, 1]
    assert clock.problems.counts == {"frames with a zero stamp": 2}
    guard = AccelerometerGuard()
    for sample in resting([0] * 5):
        guard.add(sample)
    assert "header.stamp" in guard.fault


def test_a_clock_may_pass_through_zero():
    stamps, problems = range(-100 * MS, 101 * MS, 50 * MS), Problems()
    assert stamps_of(in_order(resting(stamps), 6, problems, "samples")) == list(stamps)
    assert all(map(FrameClock(problems).accept, stamps))
    assert not problems.counts


@pytest.mark.parametrize("error", [-tiny.START_NS, -HOUR, 2 * SECOND, YEAR])
def test_one_wild_sample_stamp_costs_one_sample(error):
    samples = list(tiny.samples())
    samples[100] = samples[100]._replace(stamp_ns=max(0, samples[100].stamp_ns + error))
    guard, taken = AccelerometerGuard(), []
    for index, sample in enumerate(samples):
        guard.add(sample)
        if index % 10 == 9:
            taken += guard.take(samples[index - 1].stamp_ns)
    assert taken == samples[:100] + samples[101:]


def test_bursts_with_one_stamp_are_spread_back():
    samples = tiny.samples()
    bursts = [s._replace(stamp_ns=samples[i // 5 * 5 + 4].stamp_ns) for i, s in enumerate(samples)]
    assert list(clean_samples(bursts))[5:] == list(samples[5:])
    attitudes, problems = tiny.run(readings=bursts)
    assert tiny.worst_degrees(attitudes) < 0.05
    assert list(problems.counts) == ["sample bursts"]


def test_live_samples_out_of_order_are_sorted():
    samples = list(tiny.samples())
    samples[3::10], samples[5::10] = samples[5::10], samples[3::10]
    assert tiny.worst_degrees(tiny.run(readings=samples)[0]) < 1e-6


def test_live_frames_that_are_late_or_repeated_are_dropped():
    frames = list(tiny.frames())
    attitudes, problems = tiny.run([*frames[:10], frames[9], frames[7], *frames[10:]])
    assert tiny.worst_degrees(attitudes) < 1e-6
    assert problems.counts == {"frames repeated or late": 2}


@given(st.lists(st.integers(-20, 20), min_size=2, max_size=50))
def test_recorded_streams_are_sorted(jitter):
    items = [(SECOND + (10 * i + shift) * MS,) for i, shift in enumerate(jitter)]
    assert list(in_order(items, 6, Problems(), "frames")) == sorted(items)


@pytest.mark.parametrize("place", [0, 1, 10, 20])
@pytest.mark.parametrize("stray", [0, 5, YEAR + HOUR])
def test_recorded_streams_lose_a_stray_stamp(place, stray):
    items = [(HOUR + i * 50 * MS,) for i in range(20)]
    mixed = [*items[:place], (stray,), *items[place:]]
    assert list(in_order(mixed, 6, Problems(), "frames")) == items


@given(st.lists(st.tuples(st.booleans(), st.integers(-2000, 2000)), max_size=200))
def test_whatever_the_stamps_samples_leave_in_order_between_jumps(events):
    guard, clock, now, last = AccelerometerGuard(), FrameClock(), HOUR, None
    for is_frame, step in events:
        now += step * MS // 2
        if not is_frame:
            guard.add(*resting([now]))
        elif clock.accept(now):
            last = None if clock.jumped else last
            for stamp in stamps_of(guard.take(now)):
                assert last is None or stamp > last
                last = stamp


@pytest.mark.parametrize(("gap", "words"), [(3 * HOUR, "ahead of"), (-3 * HOUR, "behind")])
def test_clocks_hours_apart_are_reported_until_they_meet(gap, words):
    guard = AccelerometerGuard()
    for stamp in range(YEAR, YEAR + 2 * SECOND, 50 * MS):
        guard.add(*resting([stamp + gap]))
        assert guard.take(stamp) == []
    assert f"3.0 hours (10800.000 s) {words}" in guard.fault
    guard.add(*resting([stamp + 40 * MS]))
    assert len(guard.take(stamp + 50 * MS)) == 1
    assert guard.fault is None


def test_a_time_offset_joins_clocks_hours_apart():
    mounting = Mounting(tiny.CAMERA_FROM_IMU, tiny.CALIBRATION.mounting.imu_in_camera, 7200.0)
    later = tiny.shifted(tiny.samples(), 2 * HOUR)
    attitudes, _ = tiny.run(readings=later, calibration=Calibration(tiny.CAMERA, mounting))
    assert tiny.worst_degrees(attitudes) < 1e-6


def test_an_accelerometer_that_stops_and_returns():
    attitudes, problems = tiny.run(readings=tiny.samples()[:60] + tiny.samples()[220:])
    assert tiny.worst_degrees(attitudes) < 0.5
    assert problems.counts == {"samples missing": 1}


def test_a_camera_that_stops_and_returns():
    attitudes, problems = tiny.run(tiny.frames()[:6] + tiny.frames()[18:])
    assert tiny.worst_degrees(attitudes[6:], tiny.clean_attitudes()[18:]) < 0.5
    assert problems.counts == {"frames missing": 1}


@pytest.mark.parametrize("rate", [5, 12, 1000])
def test_accelerometer_rates(rate):
    attitudes, problems = tiny.run(readings=tiny.samples(rate))
    assert tiny.worst_degrees(attitudes) < 1
    assert {attitude.status for attitude in attitudes} == {Status.TRACKING}
    assert not problems.counts


def test_the_queue_is_bounded_while_no_frame_comes():
    guard = AccelerometerGuard()
    for sample in resting(range(1, 120_000)):
        guard.add(sample)
    assert 40_000 < len(guard.take(120_000)) <= 50_000


def test_a_frame_gets_no_sample_beyond_the_first_past_it():
    for frame, samples in paired(tiny.frames(), tiny.samples()):
        assert samples[-2].stamp_ns <= frame.stamp_ns < samples[-1].stamp_ns


def test_interleaving_keeps_the_laps_of_a_loop_apart():
    lap = sorted(stamps_of(tiny.frames() + tiny.samples()))
    assert stamps_of(interleave(tiny.frames() * 2, tiny.samples() * 2)) == lap * 2
