"""What each kind of motion and of fault leads to, on projected points."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.exact_tracks import DEVICE, ERRORS, degrees_off, evidence_along, swaying

from gyroless_ros.calibrate import Calibrator, calibrator, solve
from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.core.values import Frame, ImuSample
from gyroless_ros.simulation.sensors import imu_poses

MOUNT = DEVICE.mounting.camera_from_imu


@pytest.fixture(scope="module")
def waving():
    return evidence_along(swaying())


@pytest.fixture(scope="module")
def upright():
    """Hardly turning, and moving along one line."""
    return evidence_along(swaying((0.05, 0, 0), (0.25, 0, 0)))


def test_waving_gives_everything_within_its_sigma_and_ignores_gyro_and_hint(waving):
    imu = Imu(waving.imu.times, waving.imu.forces, -waving.imu.rates)
    result = solve(replace(waving, imu=imu, hint=np.eye(3)))
    mounting, sigmas = result.calibration.mounting, result.sigmas
    assert degrees_off(result) < 0.5 and not result.hinted
    assert abs(mounting.time_offset - 0.04) < 3 * sigmas.time_offset < 0.005
    assert (np.abs(result.bias - ERRORS.accelerometer_bias) < 3 * sigmas.bias).all()
    assert mounting.imu_in_camera == pytest.approx(DEVICE.mounting.imu_in_camera, abs=0.02)
    assert result.calibration.readout_time == pytest.approx(0.025, abs=0.002)
    assert result.calibration.camera == DEVICE.camera


def test_an_unknown_lens_is_found_from_a_poor_guess(waving):
    guess = replace(DEVICE.camera, fx=800.0, fy=800.0, cx=310.0, distortion=())
    camera = solve(replace(waving, camera=guess, camera_is_known=False)).calibration.camera
    assert camera.fx == pytest.approx(500, rel=0.01)
    assert camera.cx == pytest.approx(DEVICE.camera.cx, abs=2)
    assert camera.distortion[0] == pytest.approx(0.06, abs=0.02)


def test_gaps_in_both_streams_are_bridged():
    evidence = evidence_along(swaying(), 8)
    frames = evidence.frames[:70] + evidence.frames[85:]
    kept = np.abs(evidence.imu.times - 6) > 0.2
    imu = Imu(evidence.imu.times[kept], evidence.imu.forces[kept])
    assert degrees_off(solve(replace(evidence, frames=frames, imu=imu))) < 0.5


def test_a_gyro_adds_its_bias_and_the_initial_state(waving):
    result = solve(replace(waving, use_gyro=True))
    start = result.initial
    times = start.stamp_ns * 1e-9 + np.array([0, -1e-4, 1e-4])
    (attitude, *_), (_, before, after) = imu_poses(swaying(), DEVICE.mounting, times)
    assert degrees_off(result) < 0.1
    assert result.gyro_bias == pytest.approx(ERRORS.gyro_bias, abs=1e-3)
    assert np.linalg.norm(start.world_from_imu[2] - attitude[2]) < 4 * start.tilt_sigma < 0.03
    error = start.velocity - (after - before) / 2e-4 @ attitude
    assert (np.abs(error) < 4 * start.velocity_sigma).all() and start.velocity_sigma.max() < 0.02


@pytest.mark.slow
def test_the_maps_acceleration_tells_up_from_down_for_an_upright_device():
    assert degrees_off(solve(evidence_along(swaying((0.8, 0, 0), (0.3, 0.3, 0))))) < 1


@pytest.mark.slow
def test_a_weak_solution_is_refused_unless_a_hint_that_fits_settles_it(upright):
    result = solve(replace(upright, hint=exp(np.radians([0.5, 0.5, 0.5])) @ MOUNT))
    assert result.hinted and degrees_off(result) < 2
    refusal = solve(replace(upright, hint=MOUNT @ np.diag([-1, -1, 1])))
    assert set(refusal.missing) == {"tilt", "roll"}


@pytest.mark.slow
def test_mirrored_axes_are_refused(waving):
    refusal = solve(replace(waving, imu=Imu(waving.imu.times, waving.imu.forces * (1, 1, -1))))
    assert "mirrored" in refusal.message


def test_a_gyro_in_degrees_is_refused(waving):
    imu = Imu(waving.imu.times, waving.imu.forces, np.degrees(waving.imu.rates))
    assert solve(replace(waving, imu=imu, use_gyro=True)).missing == ("agreement",)


def test_plain_lacks_are_named_at_once(waving, upright):
    turning = evidence_along(swaying((1, 0, 0), (0, 0, 0)))
    blind = tuple(frame._replace(ids=frame.ids[:0]) for frame in waving.frames)
    no_gyro = Imu(waving.imu.times, waving.imu.forces)
    assert solve(turning).missing == ("tilt", "roll")
    assert solve(replace(waving, frames=waving.frames[:40])).missing == ("time",)
    assert solve(replace(waving, frames=blind)).missing == ("texture",)
    assert "one axis" in solve(replace(upright, use_gyro=True)).message
    assert "no gyro" in solve(replace(waving, imu=no_gyro, use_gyro=True)).message
    assert "no accelerometer" in solve(replace(waving, imu=None)).message
    assert "no images" in Calibrator().solve().message


def test_the_calibrator_keeps_only_its_window_and_starts_afresh_when_time_jumps():
    live, image = Calibrator(), np.zeros((48, 64), np.uint8)
    for tick in range(1, 500):
        live.add_sample(ImuSample(tick * 10**8, (0.0, 0.0, 9.8)))
        live.add_frame(Frame(tick * 10**8, image))
    assert live.is_full and live.seconds == pytest.approx(calibrator.WINDOW)
    assert np.ptp(live.evidence().imu.times) == pytest.approx(calibrator.WINDOW)
    live.add_frame(Frame(10**8, image))
    assert live.seconds == 0
