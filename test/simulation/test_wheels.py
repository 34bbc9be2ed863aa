from dataclasses import asdict, replace

import numpy as np
import pytest
import yaml
from scipy.integrate import cumulative_trapezoid

from gyroless_ros.cli import main
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import BasePose
from gyroless_ros.io.recording import open_recording
from gyroless_ros.simulation import EUROC, SCENES, Simulation, WheelErrors


def wheeled(name, errors, **changes):
    return Simulation(replace(SCENES[name], **{"wheels": errors, "duration": 60, **changes}))


def columns(simulation):
    stamps, *twist = zip(*simulation.wheel_samples(), strict=True)
    return (np.array(stamps) - simulation.start_ns) * 1e-9, *np.array(twist)[:2]


@pytest.mark.parametrize(
    ("name", "height", "metres"),
    [("circle", 0.4, 0.003), ("robot", 0.4, 0.003), ("home", 0.12, 0.01), ("car", 1.65, 0.05)],
)
def test_perfect_wheels_integrate_to_the_true_path_of_the_calibrated_base(name, height, metres):
    simulation = wheeled(name, WheelErrors())
    truth, mounting = simulation.ground_truth(), simulation.calibration.mounting
    times, speed, yaw_rate = columns(simulation)
    np.testing.assert_allclose(np.diff(times), 0.02, atol=1e-9)
    at = np.searchsorted(truth.stamps_ns, simulation.start_ns + np.rint(times * 1e9).astype(int))
    cameras = truth.rotations[at] @ mounting.camera_from_imu.T
    places = truth.positions[at] + cameras @ (mounting.base.base_in_camera - mounting.imu_in_camera)
    forward = (cameras @ mounting.base.camera_from_base)[:, :, 0]
    assert mounting.base.base_in_camera[1] == pytest.approx(height)
    assert abs(np.median(places[:, 2])) < 1e-3

    yaw = cumulative_trapezoid(yaw_rate, times, initial=0) + np.arctan2(*forward[0, 1::-1])
    level_speed = speed * np.hypot(*forward[:, :2].T)
    rolled = cumulative_trapezoid(level_speed * [np.cos(yaw), np.sin(yaw)], times, initial=0)
    assert np.abs(places[0, :2] + rolled.T - places[:, :2]).max() < metres


def test_each_error_has_the_size_and_the_sign_that_it_states():
    times, speed, yaw_rate = columns(wheeled("home", WheelErrors()))
    late, fast, turning = columns(wheeled("home", WheelErrors(0.03, 0.05, time_offset=0.01)))
    np.testing.assert_allclose(late, times + 0.01, atol=1e-9)
    np.testing.assert_allclose([fast, turning], [1.03 * speed, 1.03 / 1.05 * yaw_rate], atol=1e-9)
    curling = columns(wheeled("home", WheelErrors(imbalance=0.004)))[2]
    np.testing.assert_allclose(curling - yaw_rate, 0.004 * speed / 0.23, atol=1e-9)

    counted = columns(wheeled("home", WheelErrors(tick=1e-3)))[1]
    assert np.abs(counted - speed).max() > 0.02
    assert np.abs(np.cumsum(counted - speed)).max() * 0.02 <= 0.5e-3
    noisy = columns(wheeled("circle", WheelErrors(noise=0.01)))[1]
    assert noisy.std() == pytest.approx(0.01 / np.sqrt(2), rel=0.1)


def test_drawn_errors_stay_within_their_limits_and_take_both_signs():
    drawn = [WheelErrors.drawn(seed) for seed in range(20)]
    shares = np.array([(e.radius, e.track, e.imbalance, e.time_offset) for e in drawn])
    shares /= (0.03, 0.05, 0.004, 0.02)
    assert 0.5 <= np.abs(shares).min() < np.abs(shares).max() <= 1
    assert (np.ptp(shares, axis=0) > 1).all()


@pytest.mark.parametrize("bad", [{"radius": 3}, {"track": -1}, {"tick": -0.1}, {"noise": np.nan}])
def test_impossible_errors_are_refused(bad):
    with pytest.raises(GyrolessError, match=f"wheels' {next(iter(bad))}"):
        WheelErrors(**bad)


def test_without_wheels_there_are_no_samples_and_no_false_base():
    base = BasePose(np.eye(3), np.ones(3))
    device = replace(EUROC, mounting=replace(EUROC.mounting, base=base))
    assert not list(wheeled("home", None).wheel_samples())
    assert wheeled("home", None).calibration.mounting.base is None
    assert wheeled("room", None, calibration=device).calibration.mounting.base is None
    true_base = wheeled("home", None, calibration=device).calibration.mounting.base
    np.testing.assert_allclose(true_base.base_in_camera, (0, 0.12, -0.1))


def test_the_command_writes_the_wheels_the_base_and_the_true_errors(tmp_path):
    arguments = "home --slip --seed 2 --duration 60 --rate 0.02 --width 32 -o"
    assert main(["simulate", *arguments.split(), str(tmp_path / "home")]) == 0
    errors = WheelErrors.drawn(2, slip=True)
    written, simulation = open_recording(tmp_path / "home"), wheeled("home", errors, seed=2)
    assert list(written.wheel_samples()) == list(simulation.wheel_samples())
    base = written.calibration.mounting.base
    np.testing.assert_allclose(base.base_in_camera, (0, 0.12, -0.1), atol=1e-9)
    np.testing.assert_allclose(base.camera_from_base @ (1, 0, 0), (0, 0, 1), atol=1e-9)

    file = tmp_path / "home/mav0/state_groundtruth_estimate0/wheel_errors.yaml"
    stated = yaml.safe_load(file.read_text())
    slips = stated.pop("slips")
    assert stated == asdict(errors)
    times, speed, _ = columns(simulation)
    excess = np.abs(speed - columns(wheeled("home", WheelErrors.drawn(2), seed=2))[1])
    spans = [(start < times) & (times < end + 0.02) for start, end in np.array(slips) - 0.01]
    assert len(spans) == 3
    assert all(excess[span].max() > 0.07 for span in spans)
    assert excess[~np.any(spans, axis=0)].max() < 0.05
