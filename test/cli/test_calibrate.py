"""`gyroless calibrate`, on a rendered recording and on real ones."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pytest
import yaml
from helpers.exact_tracks import degrees_off, evidence_along, swaying
from helpers.six_faces import CHEAP, assert_same

from gyroless_ros.calibrate import Refusal, calibrate, calibrator, recorded
from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.values import AccelerometerIntrinsics, BasePose, Mounting
from gyroless_ros.io.calibration import load_calibration, save_calibration
from gyroless_ros.io.recording import open_recording
from gyroless_ros.simulation import SCENES, Simulation, paths, resized


@pytest.mark.slow
def test_it_writes_a_camchain_and_a_plot_and_ignores_given_extrinsics(tmp_path, capsys):
    scene = resized(replace(SCENES["wave"], duration=8, frame_rate=15), 376)
    true = replace(scene.calibration.mounting, time_offset=-0.03, intrinsics=CHEAP)
    scene = replace(scene, calibration=replace(scene.calibration, mounting=true))
    Simulation(scene).write(tmp_path / "wave")
    wrong, output = tmp_path / "wrong.yaml", tmp_path / "found.yaml"
    nearly = AccelerometerIntrinsics(np.diag([1.015, 0.985, 1.0]), np.full(3, 0.2)).after(CHEAP)
    base = BasePose(true.camera_from_imu, np.array([0.0, 0.3, -0.1]))
    given = Mounting(np.eye(3), time_offset=9, intrinsics=nearly, base=base)
    save_calibration(wrong, replace(scene.calibration, mounting=given))
    command = ["calibrate", str(tmp_path / "wave"), "--calibration", str(wrong), "-o"]
    assert main([*command, str(wrong)]) == main([*command, str(tmp_path)]) == 1

    assert main([*command, str(output)]) == 0
    found, keys = load_calibration(output), yaml.safe_load(output.read_text())["cam0"]
    assert np.degrees(angle_of(found.mounting.camera_from_imu @ true.camera_from_imu.T)) < 0.5
    assert keys["timeshift_cam_imu"] == pytest.approx(-0.03, abs=0.003)
    sensor = AccelerometerIntrinsics(bias=np.array(scene.imu.accelerometer_bias)).after(CHEAP)
    assert_same(found.mounting.intrinsics, sensor, 0.008, 0.07)
    assert found.camera == scene.calibration.camera and found.readout_time == 0
    assert found.mounting.base.base_in_camera.tolist() == [0.0, 0.3, -0.1]
    assert 0 < max(keys["rotation_std"]) < 0.01 and 0 < keys["timeshift_cam_imu_std"] < 0.003
    assert output.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    printed = capsys.readouterr()
    assert "time offset" in printed.out and "fitting the inertial readings .." in printed.err


@pytest.mark.slow
def test_a_long_recording_is_tried_until_a_window_suffices(monkeypatch):
    monkeypatch.setattr(calibrator, "WINDOW", 8.0)
    monkeypatch.setattr(recorded, "_RETRY_NS", 8 * 10**9)
    scene = replace(SCENES["wave"], duration=60, frame_rate=10)
    scene = resized(replace(scene, path=lambda times: paths.wave(times - 6)), 320)
    simulation, stamps = Simulation(scene), []

    def watch(frames):
        return (stamps.append(frame.stamp_ns) or frame for frame in frames)

    assert degrees_off(calibrate(simulation, watch=watch), scene.calibration) < 1
    assert 140 < len(stamps) < 160


def test_a_real_device_at_rest_is_refused(shared, tmp_path, capsys):
    assert (
        main(["calibrate", str(shared("data/euroc_V1_01_rest")), "-o", f"{tmp_path}/c.yaml"]) == 1
    )
    assert "tilt the camera up and down" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_a_level_flight_is_refused_before_any_image_is_tracked(shared, tmp_path, capsys):
    assert main(["calibrate", str(shared("data/euroc_MH_05")), "-o", f"{tmp_path}/c.yaml"]) == 1
    said = capsys.readouterr().err
    assert "roll it" in said and "--use-gyro" in said and "tracking" not in said


def test_a_window_with_no_more_tilt_than_a_refused_one_is_not_solved(monkeypatch):
    solved = []
    refusal = Refusal("too weak", ("roll", "tilt"))
    monkeypatch.setattr(recorded, "solve", lambda evidence, _: solved.append(evidence) or refusal)
    attempts = recorded._Attempts(print)
    windows = [evidence_along(swaying((0.5, tilt, 0), (0, 0, 0))) for tilt in (0.1, 0.11, 0.3)]
    assert [attempts.solve(window) for window in windows] == [refusal] * 3
    assert solved == windows[::2]


def test_a_real_hand_held_camera_without_a_gyro(shared):
    result = calibrate(open_recording(shared("data/tum_fr1_rpy")))
    # Where a fit to the motion capture puts them: see benchmarks/calibration.py.
    assert result.calibration.mounting.imu_in_camera == pytest.approx([-0.1, 0, -0.04], abs=0.02)
    assert result.bias == pytest.approx([0.37, -0.27, -0.27], abs=0.15)


def test_a_real_flight_with_a_gyro(shared):
    flight = open_recording(shared("data/euroc_MH_05"))
    result = calibrate(flight, use_gyro=True, watch=lambda frames: islice(frames, 240))
    assert degrees_off(result, flight.calibration) < 0.5
    assert abs(result.calibration.mounting.time_offset) < 0.003
    assert np.linalg.norm(result.gyro_bias) == pytest.approx(0.08, abs=0.005)
