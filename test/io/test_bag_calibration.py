"""Rectified images and TF, as drivers publish them."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.bags import IMAGE, INFO, ROS2, assert_intact, changed, ros2

from gyroless_ros import Camera, GyrolessError, load_calibration, open_recording, track
from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import exp, to_quaternion
from gyroless_ros.io.calibration import PartialCalibration

LENS = Camera(256, 192, 260.0, 262.0, 120.0, 99.0, "radtan", (-0.3, 0.1, 0.0, 0.0, 0.0))
R = exp(np.array([0.03, -0.08, 0.02]))
P = np.column_stack([tiny.CAMERA.matrix, [-24.0, 0, 0]])
ROS_YAML = f"""image_width: 256
image_height: 192
camera_matrix: {{data: {LENS.matrix.tolist()}}}
distortion_model: plumb_bob
distortion_coefficients: {{data: {list(LENS.distortion)}}}
rectification_matrix: {{data: {R.tolist()}}}
projection_matrix: {{data: {P.tolist()}}}
"""


def link(like, parent, child, rotation=None, shift=(0, 0, 0)):
    """A `TFMessage` of one link."""
    (old,) = like.transforms
    turn = to_quaternion(np.eye(3) if rotation is None else rotation)
    pose = ROS2.types["geometry_msgs/msg/Transform"](
        type(old.transform.translation)(*shift), type(old.transform.rotation)(*turn)
    )
    header = replace(old.header, frame_id=parent)
    return replace(like, transforms=[type(old)(header, child, pose)])


def rectified(messages, topic):
    """The tiny camera as the rectified view of a lens that distorts and is turned against it."""
    mounting = tiny.CALIBRATION.mounting
    pose = mounting.camera_from_imu.T @ R, -mounting.camera_from_imu.T @ mounting.imu_in_camera
    matrices = {"k": LENS.matrix, "d": np.array(LENS.distortion), "r": R, "p": P}
    fields = {name: matrix.ravel() for name, matrix in matrices.items()}
    entries = changed(messages, INFO, lambda info: replace(info, **fields))
    entries = changed(
        entries, "/tf_static", lambda tf: link(tf, "imu_link", "camera_optical_frame", *pose)
    )
    return [(topic if name == IMAGE else name, *rest) for name, *rest in entries]


def test_rectified_images_use_p_and_r(tmp_path, messages):
    bag = ros2(tmp_path / "bag", rectified(messages, "/camera/image_rect"))
    assert_intact(open_recording(bag))
    raw = open_recording(bag, image_type="raw").calibration
    assert raw.camera == LENS
    np.testing.assert_allclose(R @ raw.mounting.camera_from_imu, tiny.CAMERA_FROM_IMU, atol=1e-12)


def test_the_image_type_overrides_the_topics_name(tmp_path, messages):
    bag, new = ros2(tmp_path / "bag", rectified(messages, IMAGE)), tmp_path / "new"
    assert open_recording(bag).calibration.camera == LENS
    assert main(["convert", str(bag), "-o", str(new), "--image-type", "rectified"]) == 0
    assert_intact(open_recording(new))
    assert load_calibration(new / "calibration.yaml").camera == tiny.CAMERA
    with pytest.raises(GyrolessError, match="use auto, raw, rectified"):
        open_recording(bag, image_type="rect")


def test_a_ros_yaml_gives_p_and_its_r_turns_only_a_mounting_from_tf(tmp_path, messages, caplog):
    entries = [entry for entry in rectified(messages, "/camera/image_rect") if entry[0] != INFO]
    bag, file = ros2(tmp_path / "bag", entries), tmp_path / "ost.yaml"
    file.write_text(ROS_YAML)
    assert_intact(open_recording(bag, file))
    file.write_text(f"{ROS_YAML}T_cam_imu: {tiny.CAMERA_FROM_IMU.tolist()}")
    mounting = open_recording(bag, file).calibration.mounting
    np.testing.assert_allclose(mounting.camera_from_imu, tiny.CAMERA_FROM_IMU, atol=1e-12)
    assert not caplog.text
    file.write_text(ROS_YAML.partition("projection_matrix")[0])
    open_recording(bag, file)
    assert "undistorted twice" in caplog.text


def test_a_given_mounting_is_not_turned(tmp_path, messages):
    bag = ros2(tmp_path / "bag", rectified(messages, "/camera/image_rect"))
    assert_intact(open_recording(bag, PartialCalibration(None, tiny.CALIBRATION.mounting)))


def on_tf(messages, turn_by=0.0):
    """base_link holds the IMU on /tf_static and the camera on /tf, where a filter talks too."""
    (_, start, fixed), *others = messages
    (mount,) = fixed.transforms
    shift = [getattr(mount.transform.translation, axis) for axis in "xyz"]
    entries = [("/tf_static", start, link(fixed, "base_link", "imu_link")), *others]
    for step in range(5):
        rotation = exp(np.array([0, 0, turn_by * step])) @ tiny.CAMERA_FROM_IMU.T
        attitude = link(fixed, "odom", "imu_link", exp(np.array([0.1 * step, 0, 0])))
        camera = link(fixed, "base_link", "camera_optical_frame", rotation, shift)
        entries += [("/tf", start + step, attitude), ("/tf", start + step, camera)]
    return entries


def test_the_mounting_may_be_on_tf(tmp_path, messages):
    assert_intact(open_recording(ros2(tmp_path / "bag", on_tf(messages))))


def test_a_link_that_moves_is_refused_unless_a_file_stands_in(tmp_path, messages):
    bag = ros2(tmp_path / "bag", on_tf(messages, turn_by=0.01))
    with pytest.raises(GyrolessError, match=r"'camera_optical_frame' has moved .* 'imu_link'"):
        track(open_recording(bag))
    assert_intact(open_recording(bag, PartialCalibration(None, tiny.CALIBRATION.mounting)))


def test_unlinked_frames_are_named_and_calibrating_needs_no_link(tmp_path, messages):
    recording = open_recording(ros2(tmp_path / "bag", messages[1:]))
    with pytest.raises(GyrolessError, match=r"'camera_optical_frame'.*'imu_link'.*--calibration"):
        track(recording)
    np.testing.assert_allclose(recording.partial_calibration.camera.matrix, tiny.CAMERA.matrix)


def test_a_bags_topic_chooses_the_camera_of_a_chain(tmp_path, messages, caplog):
    lens = "intrinsics: [{0}, {0}, 127.5, 95.5], resolution: [256, 192]"
    bag = ros2(tmp_path / "bag", messages)
    (bag / "calibration.yaml").write_text(
        f"cam0: {{{lens.format(99)}, rostopic: /rear/image_raw}}\n"
        f"cam1: {{{lens.format(220)}, rostopic: {IMAGE}}}\n"
    )
    assert_intact(open_recording(bag))
    assert_intact(open_recording(bag, bag / "calibration.yaml"))
    assert not caplog.text
