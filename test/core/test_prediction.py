"""Poses between and after the frames, on motions whose every pose is known."""

from dataclasses import replace

import numpy as np
import pytest

from gyroless_ros import Attitude, Localisation, Status
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, angle_of, exp, length
from gyroless_ros.core.prediction import MAX_AHEAD_NS, Predictor

FRAME_NS = 40_000_000
TILT, IMU_FROM_CAMERA = exp(np.array([0.4, -0.9, 0.2])), exp(np.array([1.0, 1.0, -0.3]))
RATE, VELOCITY, ARM = np.array([0.5, -1.0, 0.7]), np.array([1.0, 2.0, -0.5]), np.array([0.1, 0, 0])
SMALL = 1e-6 * np.eye(3)


def attitude_of(stamp_ns, rotation, rate, felt=0.0):
    position = VELOCITY * stamp_ns * 1e-9
    return Attitude(
        *(stamp_ns, Status.TRACKING, rotation, rotation @ IMU_FROM_CAMERA, SMALL, rate, SMALL),
        *(GRAVITY * rotation[2] + felt, np.zeros(3), SMALL, position),
        velocity=VELOCITY,
        position_covariance=SMALL,
        velocity_covariance=SMALL,
        camera_position=position + rotation @ ARM,
        localisation=Localisation(True, exp(UP), np.ones(3), 1e-6 * np.eye(4)),
    )


def steady(stamp_ns):
    return attitude_of(stamp_ns, TILT @ exp(RATE * stamp_ns * 1e-9), RATE)


def fed(attitudes, **options):
    predictor = Predictor(**options)
    for attitude in attitudes:
        predictor.add(attitude)
    return predictor


def shaken(count, lever):
    """A random turn about one axis, which an accelerometer on a lever feels a frame sooner."""
    rng, rate, angle, dt = np.random.default_rng(0), 0.0, 0.0, FRAME_NS * 1e-9
    for index in range(count):
        change = 0.3 * rng.standard_normal() - 0.1 * rate
        felt = np.array([lever * change / dt, 0, 0])
        yield attitude_of(index * FRAME_NS, TILT @ exp(angle * UP), rate * UP, felt)
        rate += change
        angle += rate * dt


@pytest.mark.parametrize("after_ms", [-500, -13, 1, 50, 170, 1000])
def test_a_steady_motion_is_followed_exactly(after_ms):
    predictor = fed(steady(index * FRAME_NS) for index in range(40))
    stamp_ns = predictor.newest.stamp_ns + after_ms * 10**6
    found, true = predictor.at(stamp_ns), steady(stamp_ns)
    assert found.stamp_ns == stamp_ns
    for name in ("world_from_imu", "world_from_camera", "position", "velocity", "angular_velocity"):
        assert np.allclose(getattr(found, name), getattr(true, name), atol=1e-9), name
    assert np.allclose(found.in_map().camera_position, true.in_map().camera_position, atol=1e-4)


def test_there_is_no_pose_where_nothing_is_known():
    assert Predictor().at(0) is None
    frames = [steady(index * FRAME_NS) for index in (*range(20), 60, 61)]
    predictor = fed(frames, history=2.0)
    assert predictor.at(frames[12].stamp_ns) is frames[12]
    assert predictor.at(frames[9].stamp_ns) is None
    assert predictor.at(40 * FRAME_NS) is None
    assert predictor.at(frames[-1].stamp_ns + MAX_AHEAD_NS + 1) is None
    predictor.add(frames[0])  # the clock has looped
    assert predictor.newest is frames[0]
    assert predictor.at(frames[-1].stamp_ns) is None


def test_every_covariance_grows_from_that_of_the_frame():
    predictor = fed(shaken(60, 0.2))
    poses = [predictor.at(predictor.newest.stamp_ns + ns) for ns in (0, 1, 10**7, 10**8, 10**9)]
    for name in ("covariance", "position_covariance", "velocity_covariance"):
        traces = [getattr(pose, name).trace() for pose in poses]
        assert traces[1] == pytest.approx(traces[0])
        assert np.diff(traces[1:]).min() > 0
    assert np.diff([pose.in_map().position_covariance.trace() for pose in poses[1:]]).min() > 0


def test_it_learns_what_the_accelerometer_foretells_and_knows_its_error():
    errors = {}
    for lever in (0.0, 0.2):
        frames, predictor, pairs = list(shaken(350, lever)), Predictor(), []
        for frame, later in zip(frames, frames[2:], strict=False):
            predictor.add(frame)
            ahead = predictor.at(later.stamp_ns)
            missed = angle_of(ahead.world_from_imu.T @ later.world_from_imu)
            pairs.append((missed**2, (ahead.covariance - frame.covariance).trace()))
        errors[lever], sigma = np.sqrt(np.mean(pairs[100:], axis=0))
        assert 0.8 < sigma / errors[lever] < 1.3
    assert errors[0.2] < 0.6 * errors[0.0]

    knocked = replace(frames[-2], acceleration=np.array([150.0, 0, 0]))
    predictor.add(knocked)
    rate = predictor.at(knocked.stamp_ns + 10**7).angular_velocity
    assert length(rate - knocked.angular_velocity) < 1.5

    # Without vision, it goes by the estimator's own rate and that rate's uncertainty.
    blind = replace(frames[-1], status=Status.VISION_LOST, angular_velocity_covariance=np.eye(3))
    predictor.add(blind)
    ahead = predictor.at(blind.stamp_ns + 10**8)
    assert np.allclose(ahead.angular_velocity, blind.angular_velocity)
    assert ahead.covariance[0, 0] > 0.1**2


def test_a_method_without_odometry_gets_none():
    bare = dict.fromkeys(("position", "velocity", "camera_position", "position_covariance"))
    predictor = fed(replace(steady(index * FRAME_NS), **bare) for index in range(15))
    for stamp_ns in (FRAME_NS // 2, 20 * FRAME_NS):
        assert predictor.at(stamp_ns).position is None
        assert np.allclose(predictor.at(stamp_ns).world_from_imu, steady(stamp_ns).world_from_imu)
