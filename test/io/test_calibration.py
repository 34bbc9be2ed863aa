from contextlib import suppress

import numpy as np
import pytest
import yaml
from helpers import tiny_recording as tiny
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import Calibration, Camera, GyrolessError, Mounting, open_recording
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.io.calibration import load_partial_calibration, save_calibration

CAMERA = Camera(640, 480, 500, 510, 320, 240, "radtan", (-0.2, 0.05, 1e-5, 0))
CAMERA_FROM_IMU = "[[0, -1, 0, 0.1], [0, 0, -1, 0.2], [1, 0, 0, 0.3], [0, 0, 0, 1]]"
IMU_FROM_CAMERA = "[0, 0, 1, -0.3, -1, 0, 0, 0.1, 0, -1, 0, 0.2, 0, 0, 0, 1]"
KALIBR = f"""cam0:
  camera_model: pinhole
  intrinsics: [500, 510, 320, 240]
  distortion_model: radtan
  distortion_coeffs: [-0.2, 0.05, 1e-5, 0]
  resolution: [640, 480]
  cam_overlaps: [1]
  rostopic: /cam0/image_raw
  T_cam_imu: {CAMERA_FROM_IMU}
"""
EUROC = f"""sensor_type: camera
T_BS: {{cols: 4, rows: 4, data: {IMU_FROM_CAMERA}}}
resolution: [640, 480]
intrinsics: [500, 510, 320, 240] #fu, fv, cu, cv
distortion_model: radial-tangential
distortion_coefficients: [-0.2, 0.05, 1e-5, 0]
"""
ROS = """image_width: 640
image_height: 480
camera_name: front
camera_matrix: {rows: 3, cols: 3, data: [500, 0, 320, 0, 510, 240, 0, 0, 1]}
distortion_model: plumb_bob
distortion_coefficients: {rows: 1, cols: 4, data: [-0.2, 0.05, 1e-5, 0]}
projection_matrix: {rows: 3, cols: 4, data: [400, 0, 320, 0, 0, 400, 240, 0, 0, 0, 1, 0]}
"""
FORMS = {
    "kalibr": KALIBR,
    "inverse": KALIBR.replace(f"T_cam_imu: {CAMERA_FROM_IMU}", f"T_imu_cam: {IMU_FROM_CAMERA}"),
    "both directions": KALIBR + f"  T_imu_cam: {IMU_FROM_CAMERA}",
    "directive": "%YAML:1.0\n" + KALIBR,
    "directive and marker": "%YAML:1.0\n---\n" + KALIBR,
    "opencv matrix": "%YAML:1.0\n" + EUROC.replace("T_BS:", "T_BS: !!opencv-matrix"),
    "euroc": EUROC,
    "ros with a transform": ROS + f"T_cam_imu: {CAMERA_FROM_IMU}",
    "windows": KALIBR.replace("\n", "\r\n").replace("  ", "\t").encode("utf-16"),
}


def load(folder, content):
    path = folder / "calibration.yaml"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_partial_calibration(path)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_calibration(tmp_path, form):
    calibration = load(tmp_path, FORMS[form]).complete()
    assert calibration.camera == CAMERA
    np.testing.assert_allclose(calibration.mounting.camera_from_imu, tiny.CAMERA_FROM_IMU)
    np.testing.assert_allclose(calibration.mounting.imu_in_camera, [0.1, 0.2, 0.3])


def test_eurocs_imu_need_not_be_the_body(tmp_path):
    for sensor, content in (("imu0", f"T_BS: {{data: {IMU_FROM_CAMERA}}}"), ("cam0", EUROC)):
        (tmp_path / sensor).mkdir()
        (tmp_path / sensor / "sensor.yaml").write_text(content)
    mounting = load_partial_calibration(tmp_path / "cam0/sensor.yaml").mounting
    np.testing.assert_allclose(mounting.camera_from_imu, np.eye(3), atol=1e-12)


def test_intrinsics_alone_load_and_are_completed_by_the_recording(tmp_path):
    partial = load(tmp_path, ROS)
    with pytest.raises(GyrolessError, match=r"T_cam_imu.*gyroless calibrate"):
        partial.complete()
    merged = open_recording(tiny.write(tmp_path / "r"), tmp_path / "calibration.yaml").calibration
    assert merged.camera == CAMERA
    np.testing.assert_allclose(merged.mounting.camera_from_imu, tiny.CAMERA_FROM_IMU)


def test_kalibrs_line_delay_and_time_shift(tmp_path):
    loaded = load(tmp_path, KALIBR + "  line_delay: 5e-05\n  timeshift_cam_imu: -0.004")
    assert (loaded.readout_time, loaded.mounting.time_offset) == pytest.approx((0.024, -0.004))


@pytest.mark.parametrize(
    "camera",
    [CAMERA, tiny.CAMERA, Camera(512, 512, 190, 190, 255, 256, "equidistant", (0.1, 0, 0, 1e-7))],
)
def test_saving_and_loading_lose_nothing(tmp_path, camera):
    mounting = Mounting(exp(np.array([0.3, -1, 2])), np.array([0.1, 0, 0]), np.float64(0.012))
    path = tmp_path / "saved.yaml"
    save_calibration(path, Calibration(camera, mounting, 0.03), {"readout_time_std": np.ones(1)})
    loaded = load_partial_calibration(path)
    assert (loaded.camera, loaded.readout_time, loaded.mounting.time_offset) == (
        camera,
        0.03,
        0.012,
    )
    np.testing.assert_allclose(loaded.mounting.camera_from_imu, mounting.camera_from_imu)
    assert yaml.safe_load(path.read_text())["cam0"]["readout_time_std"] == [1.0]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("radtan", "fov", "unknown distortion model 'fov'"),
        ("pinhole", "ocam", "unknown camera model 'ocam'"),
        ("pinhole", "omni", "intrinsics has 4 numbers; give 5"),
        ("[0, -1, 0, 0.1]", "[0, -0.5, 0, 0.1]", "T_cam_imu is not a rotation"),
        ("[0, -1, 0, 0.1]", "[0, 1, 0, 0.1]", "reflection"),
        ("[0, 0, 0, 1]", "[0.1, 0.2, 0.3, 1]", "row by row"),
        ("cam_overlaps", "timeshift_cam_imus", "did you mean 'timeshift_cam_imu'"),
        ("distortion_coeffs", "distorsion_coeffs", "did you mean 'distortion_coeffs'"),
        ("T_cam_imu", "t_cam_imu", "did you mean 'T_cam_imu'"),
        ("cam_overlaps: [1]", f"T_imu_cam: {CAMERA_FROM_IMU}", "disagree"),
        ("cam_overlaps: [1]", "readout_time: 30", "in seconds"),
        ("cam_overlaps: [1]", "resolution: [320, 240]", "twice"),
        ("500, 510, ", "500, ", "intrinsics has 3 numbers"),
        ("500", "five", "other than numbers"),
        ("500", "0", "not usable"),
        ("[640, 480]", "[640, 480", "line 7"),
        ("[640, 480]", "[64000, 48000]", "past the limit"),
    ],
)
def test_mistakes_are_named_in_one_line(tmp_path, old, new, words):
    with pytest.raises(GyrolessError, match=words) as raised:
        load(tmp_path, KALIBR.replace(old, new))
    assert "calibration.yaml" in str(raised.value)
    assert "\n" not in str(raised.value)


def test_tags_build_no_objects(tmp_path):
    marker = tmp_path / "made"
    loaded = load(tmp_path, KALIBR + f"extra: !!python/object/apply:os.mkdir ['{marker}']")
    assert loaded.camera == CAMERA
    assert not marker.exists()


@given(st.integers(0, len(KALIBR)), st.integers(0, 12), st.text("[]{}:,-&*!?\n 1e", max_size=4))
def test_any_damage_is_read_or_refused(tmp_path_factory, place, cut, insert):
    with suppress(GyrolessError):
        text = KALIBR[:place] + insert + KALIBR[place + cut :]
        assert not load(tmp_path_factory.getbasetemp(), text).is_empty
