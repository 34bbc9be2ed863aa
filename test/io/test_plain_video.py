"""A video with a table of samples beside it, and no list of frame times."""

import struct
from dataclasses import replace

import cv2
import numpy as np
import pytest
from helpers import tiny_recording as tiny
from scipy.interpolate import CubicSpline

from gyroless_ros import GyrolessError, open_recording, save_calibration, track

RATE, FOCAL, LOG_START = 20, 100, 5000.0
TILT = CubicSpline(np.arange(-30, 60, 0.5), np.random.default_rng(0).normal(0, 0.05, (180, 2)))
"""Radians about the camera's two sideways axes, by the video's time."""


def write_video(path, images):
    size = images[0].shape[::-1]
    writer = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"mp4v"), RATE, size)
    for image in images:
        writer.write(cv2.cvtColor(image, cv2.COLOR_GRAY2BGR))
    writer.release()
    return path


def vary_rate(path, shares):
    """Rewrites the MP4's table of frame durations, which lies at its end, as multiples of one."""
    data = bytearray(path.read_bytes())
    at = data.rindex(b"stts") - 4
    size, _, _, _, _, duration = struct.unpack_from(">I4sIIII", data, at)
    rows = b"".join(struct.pack(">II", 1, round(share * duration)) for share in shares)
    box = struct.pack(">I4sII", 16 + len(rows), b"stts", 0, len(shares)) + rows
    for parent in (b"moov", b"trak", b"mdia", b"minf", b"stbl"):
        start = data.rindex(parent, 0, at) - 4
        struct.pack_into(
            ">I", data, start, struct.unpack_from(">I", data, start)[0] + len(box) - size
        )
    data[at : at + size] = box
    path.write_bytes(data)


def write_log(path, start, end, swing=1.0):
    """A camera that looks at the ceiling, and an accelerometer with its axes in another order."""
    times = np.arange(start, end, 0.01)
    noise = np.random.default_rng(1).normal(0, 0.05, (len(times), 3))
    readings = np.column_stack([np.full(len(times), 9.8), 9.8 * swing * TILT(times)[:, ::-1]])
    table = np.column_stack([times + LOG_START, readings + noise])
    np.savetxt(path, table, "%.4f", ",", header="time [s],ax,ay,az", comments="")


@pytest.fixture(scope="module")
def waved(tmp_path_factory):
    texture = tiny.frames()[0].image
    centres = (128, 96) + FOCAL * TILT(np.arange(12 * RATE) / RATE)
    images = [cv2.getRectSubPix(texture, (96, 64), tuple(centre)) for centre in centres.tolist()]
    return write_video(tmp_path_factory.mktemp("waved") / "walk.mp4", images).read_bytes()


@pytest.fixture
def video(waved, tmp_path):
    (tmp_path / "walk.mp4").write_bytes(waved)
    return tmp_path / "walk.mp4"


def first_sample(recording):
    return next(recording.imu_samples()).stamp_ns * 1e-9


def with_offset(seconds):
    return replace(
        tiny.CALIBRATION, mounting=replace(tiny.CALIBRATION.mounting, time_offset=seconds)
    )


def test_the_stamps_are_the_containers_at_a_variable_rate(tmp_path):
    shares = [0.5, 1.0, 2.0, 0.5] * 6
    vary_rate(write_video(tmp_path / "a.mp4", [frame.image for frame in tiny.frames()]), shares)
    write_log(tmp_path / "imu_timestamps.csv", 0, 1)
    stamps = [frame.stamp_ns for frame in open_recording(tmp_path).frames()]
    held_back = -3 if cv2.__version__.startswith("4.5.") else None  # it gives those no time
    expected = np.cumsum([0, *shares[:-1]]) * 1e9 / RATE
    np.testing.assert_allclose(stamps[:held_back], expected[:held_back], atol=1000)


@pytest.mark.parametrize(("start", "end"), [(-21.33, 40), (3.71, 15.71)])
def test_the_motion_lines_up_a_longer_or_a_later_log(video, caplog, start, end):
    write_log(video.with_suffix(".csv"), start, end)
    assert first_sample(open_recording(video)) == pytest.approx(start, abs=0.03)
    assert "matching the motion shows that walk.mp4 starts" in caplog.text


def test_a_time_offset_in_the_calibration_is_not_applied_twice(video):
    write_log(video.with_suffix(".csv"), -5, 20)
    recording = open_recording(video, with_offset(LOG_START))
    assert first_sample(recording) - LOG_START == pytest.approx(-5, abs=0.03)


def test_a_longer_log_that_shows_no_motion_needs_its_offset(video):
    write_log(video.with_name("accelerometer.csv"), -5, 20, swing=0)
    with pytest.raises(GyrolessError, match=r"25\.0 s, and their motion does not show"):
        first_sample(open_recording(video, with_offset(0.01)))
    assert first_sample(open_recording(video, with_offset(LOG_START))) == pytest.approx(4995)


def test_a_short_clip_is_taken_to_start_with_its_log(tmp_path, caplog):
    write_video(tmp_path / "a.mp4", [frame.image for frame in tiny.frames()])
    samples = [sample for sample in tiny.samples() if sample.stamp_ns >= tiny.START_NS]
    rows = [f"{s.stamp_ns},{','.join(map(str, s.acceleration))}" for s in samples]
    (tmp_path / "acc.csv").write_text("\n".join(rows))
    save_calibration(tmp_path / "calibration.yaml", tiny.CALIBRATION)
    attitudes = list(track(open_recording(tmp_path), "2pt"))
    assert [one.stamp_ns for one in attitudes] == [i * tiny.FRAME_NS for i in range(24)]
    assert tiny.worst_degrees(attitudes, tiny.clean_attitudes("2pt")) < 0.5
    (message,) = caplog.messages
    assert "assuming that they start together" in message
