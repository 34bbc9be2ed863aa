import sqlite3
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import ROOT
from helpers import tiny_recording as tiny
from helpers.bags import IMAGE, IMU, INFO, ROS2, assert_intact, changed, ros2, write
from rosbags import rosbag1

from gyroless_ros import Calibration, GyrolessError, open_recording, track
from gyroless_ros.cli import main
from gyroless_ros.io.bag_storage import libraries
from gyroless_ros.io.calibration import PartialCalibration


def as_euroc(messages):
    names = {IMAGE: ["/cam0/image_raw", "/cam1/image_raw"], IMU: ["/imu0"]}
    return [(name, t, one) for topic, t, one in messages for name in names.get(topic, [])]


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_converted_bag_gives_the_same_attitude_and_keeps_everything(tmp_path, storage):
    mounting = replace(tiny.CALIBRATION.mounting, time_offset=-7200.0)
    samples = tiny.shifted(tiny.samples(), -7200 * 10**9)
    source = tiny.write(tmp_path / "r", None, samples, Calibration(tiny.CAMERA, mounting))
    bag = tmp_path / "sac à dos"
    assert main(["convert", str(source), "-o", str(bag), "--storage", storage]) == 0
    recording = open_recording(bag)
    assert tiny.worst_degrees(list(track(recording))) < 1e-6
    truth, original = recording.ground_truth(), open_recording(source).ground_truth()
    assert (truth.frame, truth.stamps_ns.tolist()) == ("imu", original.stamps_ns.tolist())
    np.testing.assert_allclose(truth.rotations, original.rotations, atol=1e-12)
    assert main(["convert", str(source), "-o", str(bag)]) == 1


@pytest.mark.parametrize(
    ("storage", "compression"),
    [("SQLITE3", "FILE"), ("SQLITE3", "MESSAGE"), ("MCAP", "STORAGE"), ("MCAP", "FILE")],
)
def test_compressed_ros2_bags(tmp_path, messages, storage, compression):
    assert_intact(open_recording(ros2(tmp_path / "bag", messages, storage, compression)))


def test_a_bag_with_no_type_definitions_or_metadata(tmp_path, messages):
    bag = ros2(tmp_path / "bag", messages)
    with closing(sqlite3.connect(bag / "bag.db3")) as database:
        database.executescript("DROP TABLE message_definitions; UPDATE schema SET schema_version=3")
    assert_intact(open_recording(bag))
    (bag / "metadata.yaml").unlink()
    assert_intact(open_recording(bag))
    assert_intact(open_recording(bag / "bag.db3"))


@pytest.mark.parametrize("compression", [None, "BZ2", "LZ4"])
def test_a_ros1_bag_as_euroc_distributes_it(tmp_path, messages, compression):
    writer = rosbag1.Writer(tmp_path / "MH_01.bag")
    if compression:
        writer.set_compression(writer.CompressionFormat[compression])
    bag = write(writer, as_euroc(messages))
    assert_intact(open_recording(bag, tiny.CALIBRATION))
    with pytest.raises(GyrolessError, match="--calibration"):
        track(open_recording(bag))


def test_a_split_ros1_bag(tmp_path, messages):
    entries = as_euroc(messages)
    for part in range(11):
        write(rosbag1.Writer(tmp_path / f"run_{part}.bag"), entries[30 * part : 30 * part + 30])
    assert_intact(open_recording(tmp_path, tiny.CALIBRATION))
    (tmp_path / "run_3.bag").rename(tmp_path / "other_3.bag")
    with pytest.raises(GyrolessError, match="several bags"):
        open_recording(tmp_path)


def test_a_split_ros2_bag(tmp_path, messages):
    bag = ros2(tmp_path / "bag", messages)
    (bag / "bag.db3").unlink()
    for part, entries in enumerate((messages[:150], messages[150:])):
        (ros2(tmp_path / f"bag_{part}", entries) / f"bag_{part}.db3").rename(
            bag / f"bag_{part}.db3"
        )
    metadata = bag / "metadata.yaml"
    metadata.write_text(metadata.read_text().replace("- bag.db3", "- bag_0.db3\n  - bag_1.db3"))
    assert_intact(open_recording(bag))


def test_several_camera_topics_are_listed_and_one_can_be_chosen(tmp_path, messages):
    rear = [("/rear/image_raw", t, one) for topic, t, one in messages if topic == IMAGE]
    bag = ros2(tmp_path / "bag", messages + rear[:3])
    with pytest.raises(GyrolessError, match=f"{IMAGE}, /rear/image_raw.*--camera-topic"):
        open_recording(bag)
    with pytest.raises(GyrolessError, match="no imu topic /imu; use one of: /imu/data_raw"):
        open_recording(bag, camera_topic=IMAGE, imu_topic="/imu")
    assert_intact(open_recording(bag, camera_topic="camera/image_raw"))


def test_a_missing_topic_is_named(tmp_path, messages):
    with pytest.raises(GyrolessError, match=r"no imu topic \(it has: /camera/camera_info"):
        open_recording(ros2(tmp_path / "bag", [entry for entry in messages if entry[0] != IMU]))


def test_compressed_images_beside_depth(tmp_path, messages):
    def compress(image):
        data = cv2.imencode(".png", image.data.reshape(image.height, -1))[1].ravel()
        return ROS2.types["sensor_msgs/msg/CompressedImage"](image.header, "png", data)

    entries = changed(messages, IMAGE, compress)
    entries = [(f"{name}/compressed" if name == IMAGE else name, *rest) for name, *rest in entries]
    depth = [("/camera/depth/image_raw", t, one) for topic, t, one in messages if topic == IMAGE]
    assert_intact(open_recording(ros2(tmp_path / "bag", entries + depth[:1])))


def test_an_all_zero_camera_info_before_a_valid_one(tmp_path, messages):
    _, time_ns, info = next(entry for entry in messages if entry[0] == INFO)
    blank = (INFO, time_ns - 1, replace(info, k=np.zeros(9), width=0, height=0))
    assert_intact(open_recording(ros2(tmp_path / "bag", [blank, *messages])))


def test_a_file_stands_in_for_an_unusable_camera_info(tmp_path, messages):
    entries = changed(messages, INFO, lambda info: replace(info, distortion_model="omni"))
    bag = ros2(tmp_path / "bag", entries)
    with pytest.raises(GyrolessError, match="camera_info: unknown distortion model 'omni'"):
        track(open_recording(bag))
    assert_intact(open_recording(bag, PartialCalibration(tiny.CAMERA)))


def test_zero_stamps_give_way_to_the_times_of_recording(tmp_path, messages):
    def unstamp(one):
        return replace(one, header=replace(one.header, stamp=type(one.header.stamp)(0, 0)))

    recording = open_recording(ros2(tmp_path / "bag", changed(messages, IMAGE, unstamp)))
    assert_intact(recording)
    assert list(recording.problems.counts) == [f"zero stamps on {IMAGE}"]


def test_a_truncated_image_is_skipped_and_counted(tmp_path, messages):
    entries, at = list(messages), [i for i, entry in enumerate(messages) if entry[0] == IMAGE][4]
    entries[at] = (*entries[at][:2], replace(entries[at][2], data=np.zeros(99, np.uint8)))
    recording = open_recording(ros2(tmp_path / "bag", entries))
    assert len(list(recording.frames())) == tiny.FRAME_COUNT - 1
    assert "truncated" in recording.problems.messages["frames unreadable"]


def test_a_loop_survives_conversion(tmp_path):
    source = tiny.write(tmp_path / "r", tiny.frames() * 2, tiny.samples() * 2)
    assert main(["convert", str(source), "-o", str(tmp_path / "bag")]) == 0
    attitudes = list(track(open_recording(tmp_path / "bag")))
    assert tiny.worst_degrees(attitudes, tiny.clean_attitudes() * 2) < 0.01


@pytest.mark.parametrize("name", ["cut.bag", "cut.db3", "cut.mcap"])
def test_a_damaged_bag_is_one_line(tmp_path, name):
    (tmp_path / name).write_bytes(b"\x89not a bag\n" * 100)
    with pytest.raises(GyrolessError, match=r"^cannot read the bag [^\n]*reindex'$"):
        open_recording(tmp_path / name)


def test_without_rosbags_reading_and_writing_say_what_to_install(
    tmp_path, messages, monkeypatch, capsys
):
    bag, folder = ros2(tmp_path / "bag", messages), tiny.write(tmp_path / "r")
    monkeypatch.setitem(sys.modules, "rosbags", None)
    with pytest.raises(GyrolessError, match=r"not installed.*pip install.*break-system-packages"):
        open_recording(bag)
    assert main(["convert", str(folder), "-o", str(tmp_path / "new")]) == 1
    assert "pip install 'rosbags>=" in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


def test_the_oldest_rosbags_that_is_accepted_is_the_one_that_is_tested(monkeypatch):
    monkeypatch.setattr(libraries, "version", lambda _: "0.10.11")
    with pytest.raises(GyrolessError, match=r"too old \(0\.10\.11\).*'rosbags>=0\.11'"):
        libraries.require_rosbags()
    assert "rosbags==0.11.0" in (ROOT / "scripts/requirements/oldest.txt").read_text()


@pytest.mark.slow
def test_every_reader_and_command_imports_without_rosbags():
    program = """
import importlib, pkgutil, sys
sys.modules["rosbags"] = None
for name in ("gyroless_ros.io", "gyroless_ros.cli"):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        importlib.import_module(module.name)
"""
    subprocess.run([sys.executable, "-c", program], cwd=ROOT, check=True)
