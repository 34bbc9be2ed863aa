import math

import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import ImuSample
from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard, clean_samples
from gyroless_ros.core.inputs.units import STANDARD_GRAVITY, unit_scale
from gyroless_ros.io.imu_table import read_samples
from gyroless_ros.io.table import Table
from gyroless_ros.io.trajectory import read_trajectory


def test_values_in_g_are_converted():
    attitudes, problems = tiny.run(readings=tiny.scaled(tiny.samples(), 1 / STANDARD_GRAVITY))
    assert tiny.worst_degrees(attitudes) < 1e-4
    assert list(problems.counts) == ["samples in g"]


@pytest.mark.parametrize(
    ("mean", "sigma", "words"),
    [(0, 0.05, "gravity has been removed"), (0, 0.65, "removed"), (1000, 5, "convert its values")],
)
def test_readings_without_gravity_are_held_back_until_it_returns(mean, sigma, words):
    noise = np.random.default_rng(0).normal([0, 0, mean], sigma, (500, 3))
    guard, taken = AccelerometerGuard(), []
    for index, reading in enumerate([*noise.tolist(), *[[0, 0, 9.81]] * 500]):
        guard.add(ImuSample(index * 10**7, tuple(reading)))
        if index % 10 == 9:
            taken += guard.take(index * 10**7)
        if index == 499:
            assert words in guard.fault
            assert len(taken) <= 10
    assert guard.fault is None
    assert taken[-1].acceleration == (0, 0, 9.81)


@pytest.mark.parametrize(
    "bad",
    [
        (math.nan, 0, 9.8),
        (0, math.inf, 0),
        (0, 0, 0),
        (19.6133, 0, 9.8),
        (39.23, 0, 9.8),
        (-156.9, 156.9, 156.9),
        (1e200, 0, 0),
    ],
    ids=str,
)
def test_bad_samples_are_dropped_and_counted(bad):
    samples = list(tiny.samples())
    for index in (0, 20, 100):
        samples[index] = samples[index]._replace(acceleration=bad)
    attitudes, problems = tiny.run(readings=samples)
    assert tiny.worst_degrees(attitudes) < 0.1
    assert problems.counts.total() == 3


def test_one_odd_first_sample_does_not_settle_the_unit():
    samples = [*tiny.scaled(tiny.samples()[:1], 0.1), *tiny.samples()[1:]]
    guard = AccelerometerGuard()
    guard.add(samples[0])
    guard.take(samples[0].stamp_ns)
    for sample in samples[1:11]:
        guard.add(sample)
    assert guard.take(samples[10].stamp_ns) == samples[1:11]


def test_rough_motion_does_not_unsettle_values_in_g():
    sizes = [1.0] * 300 + [0.6, 1.6] * 300
    samples = [ImuSample(i * 10**7, (0, 0, size)) for i, size in enumerate(sizes)]
    assert len(list(clean_samples(samples))) == len(samples)


def test_quantised_samples():
    rounded = [s._replace(acceleration=tuple(np.round(s.acceleration, 1))) for s in tiny.samples()]
    attitudes, problems = tiny.run(readings=rounded)
    assert tiny.worst_degrees(attitudes) < 0.3
    assert not problems.counts


def test_a_real_flight_is_told_apart_in_either_unit_and_without_gravity(shared):
    folder = shared("data/euroc_MH_05")
    samples = list(read_samples(Table(folder / "mav0/imu0/data.csv")))
    in_g = list(clean_samples(tiny.scaled(samples, 1 / STANDARD_GRAVITY)))
    specific_forces = np.array([sample.acceleration for sample in samples])
    np.testing.assert_allclose([sample.acceleration for sample in in_g], specific_forces)
    linear = specific_forces[:5800] - 9.81 * read_trajectory(folder).rotations[:5800, 2]
    assert [unit_scale(block.tolist()) for block in np.split(linear[:5600], 14)] == [None] * 14
