"""Exports laid out as Sensor Logger's documentation and OpenCamera Sensors' source describe."""

import gc
import shutil
import tempfile
import zipfile

import cv2
import numpy as np
import pytest
from helpers import tiny_recording as tiny

from gyroless_ros import GyrolessError, open_recording
from gyroless_ros.core.inputs.units import STANDARD_GRAVITY
from gyroless_ros.methods import track

STAMPS = np.array([sample.stamp_ns for sample in tiny.samples()])
SPECIFIC_FORCES = np.array([sample.acceleration for sample in tiny.samples()])
RATES = np.array([sample.angular_velocity for sample in tiny.samples()])
SHAKE = np.sin(np.arange(SPECIFIC_FORCES.size)).reshape(-1, 3)
START_MS = tiny.START_NS // 10**6
ANDROID = {"TotalAcceleration": SPECIFIC_FORCES, "Accelerometer": SHAKE, "Gyroscope": RATES}


def write_video(path):
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), 20, (256, 192))
    for frame in tiny.frames():
        writer.write(cv2.cvtColor(frame.image, cv2.COLOR_GRAY2BGR))
    writer.release()
    return path


def sensor_logger(folder, tables=ANDROID, platform="android", standardised="false", video=True):
    (folder / "Camera").mkdir(parents=True)
    heading, facts = "version,device name,platform", f'3,"iPhone14,2",{platform}'
    if standardised is not None:
        heading, facts = f"{heading},standardisation", f"{facts},{standardised}"
    (folder / "Metadata.csv").write_text(f"{heading}\n{facts}")
    (folder / "Gravity.csv").write_text("")
    for name, values in tables.items():
        rows = zip(STAMPS.tolist(), values.tolist(), strict=True)
        lines = [f"{ns},{(ns - STAMPS[0]) * 1e-9},{z},{y},{x}\n" for ns, (x, y, z) in rows]
        (folder / f"{name}.csv").write_text("time,seconds_elapsed,z,y,x\n" + "".join(lines))
    if video:
        write_video(folder / "Camera" / f"{START_MS}.mp4")
    for frame in () if video else tiny.frames():
        cv2.imwrite(str(folder / "Camera" / f"{frame.stamp_ns // 10**6}.jpg"), frame.image)
    return folder


def opencamera(folder, date="20240131_154500"):
    (folder / date).mkdir(parents=True)
    for name, values in (("accel", SPECIFIC_FORCES), ("gyro", RATES)):
        rows = zip(STAMPS.tolist(), values.tolist(), strict=True)
        lines = [f"{x},{y},{z},{ns}\n".replace("e", "E") for ns, (x, y, z) in rows]
        (folder / date / f"VID_{date}{name}.csv").write_text("".join(lines))
    stamps = "".join(f"{frame.stamp_ns}\n" for frame in tiny.frames())
    (folder / date / f"VID_{date}_imu_timestamps.csv").write_text(stamps)
    return write_video(folder / f"VID_{date}.mp4")


def assert_is_the_tiny_recording(path):
    recording = open_recording(path, tiny.CALIBRATION)
    stamps, specific_forces, rates = zip(*recording.imu_samples(), strict=True)
    assert np.array_equal(stamps, STAMPS)
    assert np.allclose(specific_forces, SPECIFIC_FORCES)
    assert np.allclose(rates, RATES)
    attitudes = list(track(recording))
    for attitude, frame in zip(attitudes, tiny.frames(), strict=True):
        assert abs(attitude.stamp_ns - frame.stamp_ns) < 10**6
    assert tiny.worst_degrees(attitudes) < 1


@pytest.mark.parametrize(
    "platform, standardised, tables",
    [
        ("android", "false", ANDROID),
        ("ios", "false", {"Accelerometer": -SHAKE, "Gravity": SHAKE - SPECIFIC_FORCES}),
        ("ios", None, {"Accelerometer": -SHAKE, "Gravity": SHAKE - SPECIFIC_FORCES}),
        ("ios", "true", {"Accelerometer": SHAKE, "Gravity": SPECIFIC_FORCES - SHAKE}),
        ("ios", "false", {"AccelerometerUncalibrated": -SPECIFIC_FORCES / STANDARD_GRAVITY}),
        ("ios", "true", {"AccelerometerUncalibrated": SPECIFIC_FORCES}),
    ],
)
def test_sensor_logger_s_signs_and_units(tmp_path, platform, standardised, tables):
    recording = open_recording(sensor_logger(tmp_path, tables, platform, standardised, False))
    assert np.allclose([sample.acceleration for sample in recording.imu_samples()], SPECIFIC_FORCES)


def test_sensor_logger_as_images_a_video_and_a_zip(tmp_path, monkeypatch):
    assert_is_the_tiny_recording(sensor_logger(tmp_path / "images", video=False))
    export = sensor_logger(tmp_path / "video")
    assert_is_the_tiny_recording(export / "Camera" / f"{START_MS}.mp4")
    packed = shutil.make_archive(tmp_path / "export", "zip", export)
    with zipfile.ZipFile(packed, "a") as archive:
        archive.writestr("../Gravity.csv", "outside")
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert_is_the_tiny_recording(packed)
    gc.collect()
    assert list(scratch.iterdir()) == []


def test_sensor_logger_s_faults_are_explained(tmp_path):
    with pytest.raises(GyrolessError, match="record both Accelerometer and Gravity"):
        open_recording(sensor_logger(tmp_path / "a", {"Accelerometer": SHAKE}))
    with pytest.raises(GyrolessError, match="does not give the platform"):
        open_recording(sensor_logger(tmp_path / "b", platform=""))
    shutil.rmtree(tmp_path / "b" / "Camera")
    with pytest.raises(GyrolessError, match=r"b\.zip has nothing in Camera"):
        open_recording(shutil.make_archive(tmp_path / "b", "zip", tmp_path, "b"))
    (tmp_path / "b.zip").write_bytes((tmp_path / "b.zip").read_bytes()[:999])
    with pytest.raises(GyrolessError, match="cannot unzip"):
        open_recording(tmp_path / "b.zip")


def test_opencamera_by_its_video_or_either_folder(tmp_path):
    video = opencamera(tmp_path)
    for path in (tmp_path, tmp_path / "20240131_154500"):
        assert open_recording(path).format == "OpenCamera Sensors export"
    other = opencamera(tmp_path, "20240131_160000")
    assert_is_the_tiny_recording(video)
    with pytest.raises(GyrolessError, match="several recordings"):
        open_recording(tmp_path)
    other.unlink()
    with pytest.raises(GyrolessError, match="has no video"):
        open_recording(tmp_path / "20240131_160000")


@pytest.mark.parametrize("more", [-6, 6, 15])
def test_opencamera_may_list_a_few_frames_more_or_fewer(tmp_path, more):
    video = opencamera(tmp_path)
    (table,) = tmp_path.glob("*/*timestamps.csv")
    stamps = [tiny.START_NS + i * tiny.FRAME_NS for i in range(tiny.FRAME_COUNT + more)]
    table.write_text("".join(f"{stamp}\n" for stamp in stamps))
    recording = open_recording(video)
    frames = list(recording.frames())
    assert [frame.stamp_ns for frame in frames] == stamps[: tiny.FRAME_COUNT]
    assert np.abs(frames[9].image - tiny.frames()[9].image.astype(int)).mean() < 5
    assert list(recording.problems.counts) == ["frame counts differ"]
    table.write_text("".join(f"{stamp}\n" for stamp in stamps[:8]))
    with pytest.raises(GyrolessError, match=r"24 frames but .* lists 8"):
        open_recording(video)


@pytest.mark.parametrize("export", [sensor_logger, opencamera])
def test_a_broken_gyro_table_stops_only_those_who_read_it(tmp_path, export):
    path = export(tmp_path)
    (table,) = tmp_path.rglob("*[Gg]yro*.csv")
    rows = [line.split(",") for line in table.read_text().splitlines()]
    rows[50][2] = "#DIV/0!"
    table.write_text("".join(",".join(row) + "\n" for row in rows))
    recording = open_recording(path, tiny.CALIBRATION)
    assert np.allclose([s.acceleration for s in recording.imu_samples()], SPECIFIC_FORCES)
    with pytest.raises(GyrolessError, match="line 51: '#DIV/0!' is not a number"):
        list(track(recording, "mahony"))


def test_an_uncalibrated_export_runs_as_a_typical_phone_and_says_so(tmp_path):
    recording = open_recording(opencamera(tmp_path))
    assert len(list(track(recording))) == tiny.FRAME_COUNT
    assert "gyroless calibrate" in recording.problems.messages["calibration assumed"]
    assert np.allclose(recording.calibration.mounting.camera_from_imu[:, 0], (0, -1, 0))
    assert recording.partial_calibration.is_empty
