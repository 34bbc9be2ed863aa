"""Pacing, calibrating and recording."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.handset import Clip, jpeg_of
from helpers.waiting import wait_until

from gyroless_ros import Frame, ImuSample, Status, open_recording
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.core.inputs.ordering import interleave
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Correction
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.phone import backlog
from gyroless_ros.phone import bridge as bridge_module
from gyroless_ros.phone.calibrations import Calibrations, Device
from gyroless_ros.phone.takes import Takes
from gyroless_ros.simulation import PHONE

DEVICE = Device("one", "a test")
GREY = jpeg_of(np.full((48, 64), 90, np.uint8))


def do(bench, action, *arguments):
    async def on_its_thread():
        action(*arguments)

    bench.thread.run(on_its_thread())


@pytest.fixture
def bridge(bench, monkeypatch):
    """Past its first frame, and with no timeout that a busy machine could reach."""
    monkeypatch.setattr(bridge_module, "_SETTLING_SECONDS", 0)
    for name in ("_SAMPLE_TIMEOUT", "_RATE_WINDOW"):
        monkeypatch.setattr(bridge_module, name, 1000)
    monkeypatch.setattr(backlog, "TIMEOUT", 1000)
    do(bench, bench.bridge.connect, DEVICE)
    do(bench, bench.bridge.add_frame, 1, GREY)
    return bench.bridge


def test_a_frame_waits_for_its_samples_and_a_busy_graph_gets_the_newest(bench, bridge):
    answer = tiny.clean_attitudes()[0]
    bench.has_estimator = True
    do(bench, bridge.add_sample, ImuSample(5, (0, 0, 9.8)))
    do(bench, bridge.add_frame, 10, GREY)
    assert bench.frames == []
    do(bench, bridge.add_sample, ImuSample(99, (0, 0, 9.8)))
    for stamp_ns in range(11, 20):
        do(bench, bridge.add_frame, stamp_ns, GREY)
    do(bench, bridge.add_attitude, replace(answer, stamp_ns=10))
    assert [frame.stamp_ns for frame in bench.frames] == [10, 11, 12, 13, 19]
    assert bench.problems.counts["frames dropped"] == 5


@pytest.mark.slow
def test_waving_calibrates_and_is_remembered_for_that_phone_and_size(bench, bridge):
    clip = Clip(rate=12, period=10, vigour=1)
    frames, camera = clip.simulation.frames(), clip.calibration.camera
    do(bench, bridge.add_frame, clip.simulation.start_ns - 10**8, jpeg_of(clip.image(0)))
    do(bench, bridge.calibrate)
    as_a_browser_gives = list(clip.simulation.imu_samples())[::3]
    stream = [
        (bridge.add_frame, item.stamp_ns, jpeg_of(item.image))
        if isinstance(item, Frame)
        else (bridge.add_sample, ImuSample(item.stamp_ns + 40_000_000, np.round(item[1], 1)))
        for item in interleave(frames, as_a_browser_gives)
    ]
    do(bench, lambda: [action(*arguments) for action, *arguments in stream])
    wait_until(lambda: bridge.waving is None and bridge.notice)
    assert "remembered for this phone" in bridge.notice

    wait_until(lambda: bench.starts[-1] is bridge.calibration and bridge.origin == "measured")
    found, origin = bench.calibrations.find(DEVICE, 320, 240)
    assert (origin, found.camera) == ("remembered", bridge.calibration.camera)
    assert found.camera.focal == pytest.approx(camera.focal, rel=0.02)
    assert found.mounting.time_offset == pytest.approx(0.04, abs=0.01)
    assert angle_of(found.mounting.camera_from_imu.T @ PHONE.mounting.camera_from_imu) < 0.035
    assert bench.calibrations.find(DEVICE, 640, 480)[1] == "typical"
    assert bench.calibrations.find(DEVICE._replace(key="two"), 320, 240)[1] == "typical"


def test_a_given_calibration_is_scaled_and_one_of_another_shape_is_reported(tmp_path):
    problems = Problems(log=False)
    calibrations = Calibrations(tmp_path, PartialCalibration(PHONE.camera), problems)
    found, origin = calibrations.find(DEVICE, 320, 240)
    assert (origin, found.camera) == ("given", PHONE.camera.resized(320, 240))
    assert np.allclose(found.mounting.camera_from_imu, PHONE.mounting.camera_from_imu)
    calibrations.remember(DEVICE, calibrations.find(DEVICE, 640, 360)[0]).write_text("[")
    assert calibrations.find(DEVICE, 640, 360)[1] == "typical"
    assert set(problems.counts) == {"calibration of another shape", "calibration unreadable"}


def test_another_phone_s_samples_stay_out_of_the_last_one_s_take(bench, bridge, tmp_path):
    bridge.takes = Takes(tmp_path / "walk")
    for device, start_ns in ((DEVICE, 10**9), (Device("two", "a test"), 10**10)):
        do(bench, bridge.connect, device)
        for stamp_ns in range(start_ns, start_ns + 10**8, 4 * 10**7):
            do(bench, bridge.add_sample, ImuSample(stamp_ns + 1, (0, 0, 9.8)))
            do(bench, bridge.add_frame, stamp_ns, GREY)
    first, second = (open_recording(tmp_path / take) for take in ("walk", "walk/take2"))
    assert [sample.stamp_ns // 10**7 for sample in first.stored_samples()] == [100, 104, 108]
    assert min(second.stored_stamps()) >= 10**10


def learnt_attitude(seconds, focal_error, **changes):
    values = np.zeros(13)
    values[Correction.LENS][0], values[Correction.TIME_OFFSET] = focal_error, 0.038
    correction = Correction(values, np.full(13, 0.005))
    attitude = replace(tiny.clean_attitudes()[0], status=Status.TRACKING, correction=correction)
    return replace(attitude, stamp_ns=seconds * 10**9, **changes)


def test_what_is_learnt_is_remembered_for_that_phone_and_lens(bench, bridge):
    guess = bridge.calibration.camera
    do(bench, bridge.add_attitude, learnt_attitude(2, 0.1))
    assert bridge.origin == "learnt"
    assert bridge.learning.overlay_camera.fx == pytest.approx(1.1 * guess.fx, rel=0.01)
    do(bench, bridge.disconnect)
    found, origin = bench.calibrations.find(DEVICE, 64, 48)
    assert (origin, found.camera.is_rough, found.mounting.time_offset) == ("learnt", False, 0.038)
    assert found.camera == bridge.learning.latest.camera
    assert bench.calibrations.find(DEVICE._replace(lens="wide"), 64, 48)[1] == "typical"

    do(bench, bridge.connect, DEVICE)
    do(bench, bridge.reset)
    wait_until(lambda: bench.starts[-1].camera == found.camera)
    do(bench, bridge.add_attitude, learnt_attitude(4, 0.3))
    do(bench, bridge.add_attitude, learnt_attitude(5, 0.3, status=Status.FAULT))
    do(bench, bridge.disconnect)
    assert bench.calibrations.find(DEVICE, 64, 48)[0].camera == found.camera


def test_a_measured_calibration_is_never_replaced_by_a_learnt_one(bench, bridge):
    other = Device("two", "a test")
    measured = replace(PHONE, camera=PHONE.camera.resized(64, 48))
    path = bench.calibrations.remember(other, measured)
    saved, bridge.notice = path.read_bytes(), "Calibration failed"
    do(bench, bridge.connect, other)
    assert bridge.notice == ""
    do(bench, bridge.add_frame, 2, GREY)
    do(bench, bridge.add_attitude, learnt_attitude(2, 0.1))
    do(bench, bridge.disconnect)
    assert (bridge.origin, list(path.parent.iterdir())) == ("remembered", [path])
    assert path.read_bytes() == saved
