"""`gyroless accelerometer`, and the commands that use or export what it finds."""

import numpy as np
import pytest
from helpers import tiny_recording
from helpers.six_faces import CHEAP, UPS, as_read, assert_same, laid, misread, stamped

from gyroless_ros import load_calibration, open_recording, track
from gyroless_ros.cli import main
from gyroless_ros.io.bag_writer import write_bag
from gyroless_ros.io.calibration import PartialCalibration, load_accelerometer, save_calibration
from gyroless_ros.quadrotor.estimator import QuadrotorEstimator


def write_table(path, readings):
    rows = np.c_[np.arange(len(readings)) / 50, readings]
    np.savetxt(path, rows, "%.4f", ",", header="t [s],ax,ay,az", comments="")
    return str(path)


@pytest.fixture(scope="module")
def cheap(tmp_path_factory):
    """A folder with a good and a cheap accelerometer's recording, and the latter's intrinsics."""
    folder = tmp_path_factory.mktemp("cheap")
    tiny_recording.write(folder / "good")
    tiny_recording.write(folder / "turn", readings=misread(tiny_recording.samples()))
    save_calibration(folder / "found.yaml", PartialCalibration(accelerometer=CHEAP))
    return folder


def test_it_reports_each_rest_and_overwrites_nothing(tmp_path, capsys):
    table = write_table(tmp_path / "faces.csv", laid([*UPS, UPS[0]]))
    command = ["accelerometer", table, "-o", str(tmp_path / "found.yaml")]
    assert main(command) == 0
    assert_same(load_accelerometer(tmp_path / "found.yaml"), CHEAP, 0.002, 0.02)
    printed = capsys.readouterr().out
    assert printed.count("\n+z") == 2 and "m/s² RMS over 7 rests" in printed
    assert (
        main(command) == 1 and "a calibration file is never overwritten" in capsys.readouterr().err
    )


def test_it_names_the_next_face_and_writes_nothing_without_it(tmp_path, capsys):
    table = write_table(tmp_path / "faces.csv", laid(UPS[:5]))
    assert main(["accelerometer", table, "-o", str(tmp_path / "found.yaml")]) == 1
    assert "y axis pointing down" in capsys.readouterr().err
    assert not (tmp_path / "found.yaml").exists()


def test_a_bag_needs_no_camera(tmp_path, capsys):
    write_bag(tmp_path / "bag", stamped(laid(rate=20), 20), PartialCalibration())
    command = ["accelerometer", str(tmp_path / "bag"), "-o", str(tmp_path / "found.yaml")]
    assert main([*command, "--imu-topic", "/other"]) == 1
    assert "use one of: /imu/data_raw" in capsys.readouterr().err
    assert main(command) == 0
    assert_same(load_accelerometer(tmp_path / "found.yaml"), CHEAP, 0.002, 0.02)


@pytest.mark.parametrize("method", ["full", "mahony"])
def test_the_intrinsics_give_a_cheap_sensor_the_attitude_of_a_good_one(method, cheap):
    clean = list(track(open_recording(cheap / "good"), method))
    corrected = open_recording(cheap / "turn", accelerometer_calibration=cheap / "found.yaml")
    assert tiny_recording.worst_degrees(list(track(corrected, method)), clean) < 0.01


def test_a_run_saves_them_with_what_it_learns(cheap, tmp_path):
    given = "--calibration", cheap / "found.yaml"
    command = ["run", cheap / "turn", *given, "-o", tmp_path / "out.tum"]
    assert main([*map(str, command), "--save-calibration", str(tmp_path / "learnt.yaml")]) == 0
    assert_same(load_calibration(tmp_path / "learnt.yaml").mounting.intrinsics, CHEAP, 0.01, 0.1)


def test_a_converted_bag_keeps_them(cheap, tmp_path, caplog):
    given = "--accelerometer-calibration", str(cheap / "found.yaml")
    assert main(["convert", str(cheap / "turn"), *given, "-o", str(tmp_path / "bag")]) == 0
    assert_same(open_recording(tmp_path / "bag").calibration.mounting.intrinsics)
    assert "no ROS message can hold the accelerometer's intrinsics" in caplog.text


def test_the_quadrotor_filter_levels_by_corrected_readings():
    sample = stamped(as_read([[0, 0, 9.81]]))[0]._replace(angular_velocity=(0.0, 0.0, 1e-3))
    state = QuadrotorEstimator(accelerometer=CHEAP).step(sample)
    assert state.world_from_body[2] == pytest.approx([0, 0, 1], abs=1e-6)
