"""The accelerometer's intrinsics in files. Each tool's are checked against its own sensor model."""

import json
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import yaml
from helpers import ROOT
from helpers.six_faces import CHEAP, assert_same
from helpers.tiny_recording import CALIBRATION
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros import AccelerometerIntrinsics, GyrolessError, load_calibration, save_calibration
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.calibration import (
    PartialCalibration,
    load_accelerometer,
    load_partial_calibration,
)
from gyroless_ros.phone.calibrations import Calibrations, Device

WITH_CHEAP = replace(CALIBRATION, mounting=replace(CALIBRATION.mounting, intrinsics=CHEAP))
NONE = AccelerometerIntrinsics()
LOWER = [[1.02, 0, 0], [0.01, 0.97, 0], [-0.02, 0.005, 1.04]]


def loaded(text):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "imu.yaml")).write_text(text)
        return load_accelerometer(path)


@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_each_tool_s_file_undoes_that_tool_s_model(seed):
    rng = np.random.default_rng(seed)
    true, bias, s = rng.normal(0, 6, 3), rng.normal(0, 0.5, 3), rng.normal(0, 0.03, 6)
    scale = np.array([[s[0], 0, 0], [s[1], s[3], 0], [s[2], s[4], s[5]]])
    lower, turn = np.eye(3) + scale, exp(rng.normal(0, 0.03, 3))

    kalibr = {"model": "scale-misalignment", "accelerometers": {"M": lower.tolist()}}
    kalibr["gyroscopes"] = {"M": (2 * lower).tolist()}
    assert loaded(yaml.safe_dump({"imu0": kalibr})).corrected(lower @ true) == pytest.approx(true)

    open_vins = {"model": "rpng", "Ta": lower.T.tolist(), "R_IMUtoACC": turn.tolist()}
    found = loaded("%YAML:1.0\n" + yaml.safe_dump({"imu0": open_vins}))
    assert found.corrected(lower.T @ turn @ true) == pytest.approx(true)

    found = loaded(json.dumps({"value0": {"calib_accel_bias": [*bias, *s]}}))
    assert found.corrected(true) == pytest.approx(true + scale @ true - bias)

    ours = {"accelerometer_matrix": (turn @ lower).tolist(), "accelerometer_bias": bias.tolist()}
    assert_same(loaded(yaml.safe_dump(ours)), AccelerometerIntrinsics(turn @ lower, bias))


def test_they_are_saved_only_where_they_change_something(tmp_path):
    save_calibration(tmp_path / "cheap.yaml", WITH_CHEAP)
    assert_same(load_calibration(tmp_path / "cheap.yaml").mounting.intrinsics)
    save_calibration(tmp_path / "plain.yaml", CALIBRATION)
    assert "accelerometer" not in (tmp_path / "plain.yaml").read_text()


def test_the_bias_that_a_release_wrote_is_read():
    path = ROOT / "test/releases/40b8f24/stored/calibration.yaml"
    bias = np.array(yaml.safe_load(path.read_text())["cam0"]["accelerometer_bias"])
    assert_same(load_calibration(path).mounting.intrinsics, AccelerometerIntrinsics(bias=bias))


def test_basalt_s_come_with_its_camera(tmp_path):
    lens = {"camera_type": "pinhole", "intrinsics": {"fx": 400, "fy": 400, "cx": 320, "cy": 240}}
    pose = {"px": 0.1, "py": 0, "pz": 0, "qx": 0, "qy": 0, "qz": 0, "qw": 1}
    rig = {"intrinsics": [lens], "T_imu_cam": [pose], "resolution": [[640, 480]]}
    rig["calib_accel_bias"] = [0.5, -0.7, 1.4, 0.06, 0, 0, -0.05, 0, 0.02]
    (tmp_path / "calibration.json").write_text(json.dumps({"value0": rig}))
    assert_same(load_calibration(tmp_path / "calibration.json").mounting.intrinsics)


@pytest.mark.parametrize(
    ("camera", "imu", "keys"),
    [
        ("kalibr_imucam_chain.yaml", "kalibr_imu_chain.yaml", {"Ta": LOWER}),
        ("walk-camchain-imucam.yaml", "walk-imu.yaml", {"accelerometers": {"M": LOWER}}),
        ("camchain-imucam-walk.yaml", "imu-walk.yaml", {"accelerometers": {"M": LOWER}}),
    ],
)
def test_the_imu_s_file_beside_a_camera_s_is_read_and_named(camera, imu, keys, tmp_path, caplog):
    save_calibration(tmp_path / camera, CALIBRATION)
    (tmp_path / imu).write_text(yaml.safe_dump({"imu0": {"model": "calibrated"}}))
    assert_same(load_calibration(tmp_path / camera).mounting.intrinsics, NONE)
    assert not caplog.text

    (tmp_path / imu).write_text(yaml.safe_dump({"imu0": keys}))
    found = load_calibration(tmp_path / camera).mounting.intrinsics
    assert found.matrix @ LOWER == pytest.approx(np.eye(3)) and imu in caplog.text

    (tmp_path / imu).write_text("imu0: {Ta: [1, 2]}")
    assert_same(load_calibration(tmp_path / camera).mounting.intrinsics, NONE)
    assert "ignoring the IMU's file" in caplog.text


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("imu0: {model: calibrated, accelerometer_noise_density: 0.01}", "no accelerometer intr"),
        ("imu0: {accelerometers: {}}", "M is missing"),
        ("imu0: {Ta: [0, 0, 0, 0, 0, 0, 0, 0, 0]}", "Ta scales"),
        ("imu0: {R_IMUtoACC: [1, 0, 0, 0, 1, 0, 0, 0, 2]}", "R_IMUtoACC is not a rotation"),
        ("value0: {calib_accel_bias: [0, 0, 0]}", "has 3 numbers; give 9"),
        ("accelerometer_matrix: [1, 0, 0, 0, -1, 0, 0, 0, 1]", "mirrors"),
        ("accelerometer_matrix: [9.7, 0, 0, 0, 9.9, 0, 0, 0, 10]", "convert g to m/s²"),
        ("accelerometer_bias: [120, 0, 0]", "give it in m/s²"),
        ("accelerometer_bias: [.nan, 0, 0]", "other than numbers"),
        ("cam0: {accelerometer_bais: [0, 0, 1]}", "did you mean 'accelerometer_bias'"),
        ("{accelerometer_bias: [0, 0, 1], cam0: {accelerometer_bias: [0, 0, 2]}}", "disagree"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, cause):
    with pytest.raises(GyrolessError, match=f"imu.yaml.*{cause}"):
        loaded(text)


def test_they_join_a_mounting_from_elsewhere_but_never_leave_their_own(tmp_path):
    save_calibration(tmp_path / "alone.yaml", PartialCalibration(accelerometer=CHEAP))
    alone = load_partial_calibration(tmp_path / "alone.yaml")
    plain, cheap = (PartialCalibration(c.camera, c.mounting) for c in (CALIBRATION, WITH_CHEAP))
    assert_same(alone.over(plain).complete().mounting.intrinsics)
    assert_same(PartialCalibration(plain.camera).over(cheap).complete().mounting.intrinsics)
    assert_same(plain.over(cheap).complete().mounting.intrinsics, NONE)
    assert_same(cheap.with_accelerometer(NONE).complete().mounting.intrinsics, NONE)


def test_a_phone_remembers_them_and_prefers_given_ones(tmp_path):
    phone, other = Device("key", "a phone"), AccelerometerIntrinsics(bias=np.ones(3))

    def found(known):
        store = Calibrations(tmp_path, known, Problems())
        return store.find(phone, 256, 192)[0].mounting.intrinsics

    Calibrations(tmp_path, PartialCalibration(), Problems()).remember(phone, WITH_CHEAP, True)
    assert_same(found(PartialCalibration()))
    assert_same(found(PartialCalibration(CALIBRATION.camera, accelerometer=other)), other)
