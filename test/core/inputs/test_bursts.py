import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import ImuSample, open_recording, track
from gyroless_ros.core.inputs.bursts import spread_bursts
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.stamps import infer_unit

MS = 10**6


def regular(count, period_ns=5 * MS):
    return tiny.START_NS + period_ns * np.arange(count)


def on_arrival(stamps, size, spacing_ns=40_000):
    index = np.arange(len(stamps))
    last = np.minimum(index // size * size + size - 1, index[-1])
    return stamps[last] + index % size * spacing_ns


def spread(stamps):
    problems = Problems(log=False)
    samples = (ImuSample(stamp, (index, 0, 9.8)) for index, stamp in enumerate(stamps.tolist()))
    found = list(spread_bursts(samples, problems))
    assert [sample.acceleration[0] for sample in found] == list(range(len(stamps)))
    return np.array([sample.stamp_ns for sample in found]), list(problems.counts)


@pytest.mark.parametrize(
    ("size", "spacing_ns"),
    [(2, 40_000), (3, 0), (7, 1), (32, MS), (170, 150_000), (500, 40_000)],
)
def test_bursts_of_any_size_get_their_true_times(size, spacing_ns):
    true = regular(2000)
    found, kinds = spread(on_arrival(true, size, spacing_ns))
    assert (found.tolist(), kinds) == (true.tolist(), ["sample bursts"])


def test_bursts_are_not_stretched_over_a_gap_or_a_loop():
    lap = np.delete(regular(1000), slice(300, 500))
    true = np.concatenate([lap, lap])
    assert spread(on_arrival(true, 10))[0].tolist() == true.tolist()


def test_a_driver_that_polls_at_uneven_times_is_good_to_one_period():
    true = regular(2000)
    polls = tiny.START_NS + np.cumsum(np.random.default_rng(0).integers(20 * MS, 80 * MS, 400))
    poll = np.searchsorted(polls, true)
    stamps = polls[poll] + 40_000 * (np.arange(2000) - np.searchsorted(poll, poll))
    assert np.abs(spread(stamps)[0] - true)[:-20].max() <= 5 * MS


def test_bursts_may_begin_in_mid_run():
    true = regular(3000)
    stamps = np.concatenate([true[:1000], on_arrival(true[1000:], 50)])
    assert spread(stamps)[0].tolist() == true.tolist()


@pytest.mark.parametrize(
    "stamps",
    [
        regular(3000) + np.sort(np.random.default_rng(0).integers(0, 9 * MS, 3000)),
        np.sort(regular(3000) + np.random.default_rng(0).integers(0, 9 * MS, 3000)),
        regular(6000, MS // 8),
        regular(3000, MS) + np.arange(3000) // 300 * 2000 * MS,
        on_arrival(regular(3000, 2 * MS), 2),
    ],
    ids=["drift", "jitter", "8 kHz", "1 kHz with gaps", "USB pairs"],
)
def test_sound_streams_are_left_alone(stamps):
    found, kinds = spread(stamps)
    assert (found.tolist(), kinds) == (stamps.tolist(), [])


@pytest.mark.parametrize("declared", ["ns", None])
@pytest.mark.parametrize("start_ns", [0, tiny.START_NS])
@pytest.mark.parametrize("size", [3, 100])
def test_bursts_do_not_mislead_about_the_unit(declared, start_ns, size):
    stamps = on_arrival(regular(400), size) - tiny.START_NS + start_ns
    assert infer_unit(list(map(str, stamps)), declared, "a table") == "ns"


def test_a_recording_with_bursts_gives_the_clean_attitudes(tmp_path):
    stamps = on_arrival(np.array([sample.stamp_ns for sample in tiny.samples()]), 3).tolist()
    samples = [one._replace(stamp_ns=t) for one, t in zip(tiny.samples(), stamps, strict=True)]
    recording = open_recording(tiny.write(tmp_path / "r", readings=samples))
    assert tiny.worst_degrees(list(track(recording))) < 1e-6
