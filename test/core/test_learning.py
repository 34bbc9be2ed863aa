"""Learning the calibration while running, on tracks without images."""

from dataclasses import replace

import numpy as np
import pytest
from helpers.point_world import ROAMING, UNREVEALING, PointWorld, moving
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros import Calibration, Camera, Parameters, Status, learnt_calibration
from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.rotations import angle_of, exp, norms
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.learnt import learnt_figures
from gyroless_ros.core.notices import DepartureNotices
from gyroless_ros.core.values import Correction
from gyroless_ros.simulation import EUROC, PHONE

TRUE = EUROC.mounting
GUESSED = Calibration(
    replace(EUROC.camera, fx=1.07 * EUROC.camera.fx, fy=1.07 * EUROC.camera.fy, distortion=()),
    replace(
        TRUE, camera_from_imu=exp(np.radians([3, 0, 4])) @ TRUE.camera_from_imu, time_offset=-0.06
    ),
)


def world_with(calibration, **options):
    world = PointWorld(ROAMING, points=600, given=calibration.mounting, **options)
    world.spoil_rays = lambda rays: calibration.camera.rays(EUROC.camera.project(rays))
    return world


def notices_of(world, calibration):
    problems = Problems(log=False)
    notices = DepartureNotices(calibration, problems)
    for attitude in world.attitudes:
        notices.step(attitude)
    return problems.counts


@pytest.mark.slow
def test_a_data_sheet_and_a_ruler_are_enough_and_each_departure_is_said_once():
    world = world_with(GUESSED).run(14)
    correction = world.attitudes[-1].correction
    learnt = learnt_calibration(GUESSED, correction)
    assert learnt.camera.fx == pytest.approx(EUROC.camera.fx, rel=0.01)
    across = np.column_stack([np.linspace(100, 640, 10), np.full(10, 248)])  # what was seen
    found, true = (camera.rays(across) for camera in (learnt.camera, EUROC.camera))
    assert norms(np.diff(found, axis=0)) == pytest.approx(norms(np.diff(true, axis=0)), rel=0.012)
    assert angle_of(learnt.mounting.camera_from_imu @ TRUE.camera_from_imu.T) < np.radians(0.7)
    assert abs(learnt.mounting.time_offset) < 3 * correction.sigmas[Correction.TIME_OFFSET] < 0.01
    assert world.tilt_error() < 0.7
    kinds = "focal length", "distortion", "extrinsic", "time offset"
    assert notices_of(world, GUESSED) == {f"{kind} learnt": 1 for kind in kinds}
    value, sigma = map(float, learnt_figures(GUESSED, correction)["focal length (px)"].split("±"))
    assert abs(value - EUROC.camera.fx) < 3 * sigma < 15


@pytest.mark.slow
def test_a_learnt_extrinsic_turns_no_yaw_when_the_filter_resumes():
    turned = replace(TRUE, camera_from_imu=exp(np.radians([0, 5, 0])) @ TRUE.camera_from_imu)
    world = PointWorld(ROAMING, points=600, given=replace(turned, is_rough=True)).run(5)
    assert angle_of(world.maps[-1].inertial.extrinsic_error) > np.radians(3)
    state, world.filter = world.filter.state, PointWorld(ROAMING).filter
    world.filter.resume(state)
    world.run(0.05)
    before, after = (
        world.attitudes[k].world_from_imu @ (world.truths[k] @ TRUE.camera_from_imu).T
        for k in (-2, -1)
    )
    assert angle_of(after @ before.T) < np.radians(0.3)


def test_a_good_calibration_stays_and_nothing_is_said():
    world = world_with(EUROC).run(6)
    learnt = learnt_calibration(EUROC, world.attitudes[-1].correction)
    assert learnt.camera == EUROC.camera
    assert angle_of(learnt.mounting.camera_from_imu @ TRUE.camera_from_imu.T) < np.radians(0.4)
    assert not notices_of(world, EUROC)


@pytest.mark.slow
def test_learning_can_be_switched_off():
    world = world_with(GUESSED, parameters=Parameters(learn_calibration=False)).run(3)
    assert world.attitudes[-1].correction is None
    assert np.abs(world.maps[-1].lens_error).max() < 1e-4
    assert angle_of(world.maps[-1].inertial.extrinsic_error) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("motion", UNREVEALING)
def test_what_the_motion_does_not_reveal_stays_put_and_uncertain(motion):
    path, options = UNREVEALING[motion]
    world = PointWorld(path, points=600, given=replace(TRUE, is_rough=True), is_lens_rough=True)
    attitude = world.run(15, **options).attitudes[-1]
    values, sigmas = attitude.correction.values, attitude.correction.sigmas
    assert abs(values[Correction.LENS][0]) < 0.003
    assert (sigmas[Correction.LENS][0] > 0.09) == (motion != "turning")
    assert abs(values[Correction.TIME_OFFSET]) < 0.001 < 0.04 < sigmas[Correction.TIME_OFFSET]
    assert norms(values[Correction.LEVER_ARM]) < 0.002
    assert norms(values[Correction.EXTRINSIC]) < np.radians(0.1)
    assert sigmas[Correction.EXTRINSIC].min() > np.radians(1)


def test_a_rough_mounting_is_in_the_covariance():
    good, rough = (
        PointWorld(moving(), given=replace(TRUE, is_rough=is_rough)).run(1).attitudes[-1]
        for is_rough in (False, True)
    )
    assert rough.covariance[0, 0] - good.covariance[0, 0] > np.radians(1) ** 2


@pytest.mark.slow
def test_a_time_offset_too_large_for_the_solver_is_named_and_then_corrected():
    world = PointWorld(ROAMING, points=500)
    world.sample_delay = -0.7
    *_, named = (one for one in world.run(15).attitudes if one.diagnosis)
    assert (named.status, named.diagnosis.kind) == (Status.FAULT, "clocks differ")
    assert "0.70 s earlier" in named.diagnosis.message
    assert named.correction is None
    last = world.attitudes[-1]
    assert last.status == Status.TRACKING
    assert last.correction.values[Correction.TIME_OFFSET] == pytest.approx(-0.7, abs=0.01)
    assert world.tilt_error() < 1


@settings(max_examples=15)
@given(st.integers(0, 10_000))
def test_a_learnt_calibration_sees_what_the_estimator_does(seed):
    random = np.random.default_rng(seed)
    fisheye = Camera(512, 512, 190.0, 190.0, 255.0, 257.0, "equidistant", (0.01, 0.0, 0.0, 0.0))
    device = replace(EUROC, camera=(EUROC.camera, PHONE.camera, fisheye)[seed % 3])
    bounds = np.r_[[0.05] * 3, [0.03] * 5, 0.1, 0.01, 0.002, 0.005, 0.005]
    values = random.uniform(-bounds, bounds)
    learnt = learnt_calibration(device, Correction(values, bounds))
    size = device.camera.width, device.camera.height
    pixels = random.uniform(0.2, 0.8, (30, 2)) * size
    corrected = true_rays(device.camera.rays(pixels), values[Correction.LENS])
    expected = corrected @ exp(values[Correction.EXTRINSIC]) @ TRUE.camera_from_imu
    found = learnt.camera.rays(pixels) @ learnt.mounting.camera_from_imu
    assert norms(found - expected).max() * device.camera.focal < 1
