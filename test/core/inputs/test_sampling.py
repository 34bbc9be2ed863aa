"""Accelerometers that measure less often than they seem to, or at another gain."""

import numpy as np
import pytest

from gyroless_ros.core.inputs.accelerometer import clean_samples
from gyroless_ros.core.inputs.frames import FrameClock
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import ImuSample


def cleaned(times, forces):
    problems = Problems(log=False)
    samples = [
        ImuSample(round(1e9 * time), tuple(force))
        for time, force in zip(times, forces.tolist(), strict=True)
    ]
    return list(clean_samples(samples, problems)), problems.messages


def shaken(count, noise=0.5):
    return np.random.default_rng(0).normal([0, 0, 9.81], noise, (count, 3))


@pytest.mark.parametrize(("rate", "true_rate"), [(20, 1.5), (100, 12.5), (200, 7), (60, 20)])
def test_held_values_are_dropped_and_their_true_rate_is_named(rate, true_rate):
    times = 1 + np.arange(12 * rate) / rate
    kept, said = cleaned(times, shaken(400)[(times * true_rate + 1e-6).astype(int)])
    named = float(said["values held"].split("change only ")[1].split()[0])
    assert named == pytest.approx(true_rate, rel=0.15)
    assert len(kept) < 13 * true_rate + 4 * rate / true_rate


def test_a_coarse_sensor_at_rest_holds_no_values():
    times = 1 + np.arange(6000) / 100
    kept, said = cleaned(times, (shaken(6000, 0.015) / 0.04).round() * 0.04)
    assert (len(kept), said) == (6000, {})


@pytest.mark.parametrize(("noise", "kinds"), [(0.5, {"sample rate low"}), (0.03, set())])
def test_a_low_rate_is_named_only_if_the_motion_is_too_fast_for_it(noise, kinds):
    _, said = cleaned(1 + np.arange(50) / 10, shaken(50, noise))
    assert set(said) == kinds
    assert all("10 Hz is too low" in message for message in said.values())


def test_a_gap_is_named_with_its_length():
    times = 1 + np.r_[:100, 300:400] / 100
    _, said = cleaned(times, shaken(200))
    assert list(said) == ["samples missing"]
    assert "for 2.0 s" in said["samples missing"]


@pytest.mark.parametrize("gain", [0.25, 2, 4, 8])
def test_a_wrong_range_passes_the_guards_for_the_estimator_to_learn(gain):
    kept, said = cleaned(1 + np.arange(600) / 100, gain * shaken(600))
    assert said == {}
    assert len(kept) > 590


def test_a_sample_at_zero_is_valid_after_earlier_ones():
    kept, said = cleaned(np.arange(-50, 50) / 100, shaken(100))
    assert (len(kept), said) == (100, {})


def test_missing_frames_are_named_with_their_time_and_length():
    clock = FrameClock(Problems(log=False))
    assert all(clock.accept(10**9 + 50_000_000 * int(k)) for k in np.r_[:201, 260:270])
    assert "lost for 3.0 s, from 10.0 s after" in clock.problems.messages["frames missing"]
