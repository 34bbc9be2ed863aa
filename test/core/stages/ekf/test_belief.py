from copy import deepcopy

import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian
from scipy.linalg import null_space

from gyroless_ros.core.geometry.rotations import GRAVITY, exp, log
from gyroless_ros.core.stages.ekf.belief import (
    BIAS,
    CAMERA,
    MAP,
    MAP_YAW,
    SIZE,
    Belief,
)
from gyroless_ros.core.stages.ekf.gravity import gravity_measurement, observe_gravity

CAMERA_FROM_IMU = exp(np.array([0.3, -1.0, 0.5]))


@pytest.fixture
def belief():
    random, belief = np.random.default_rng(0), Belief()
    belief.correct(random.normal(0, 0.5, SIZE))
    root = random.normal(0, 0.02, (SIZE, SIZE))
    belief.covariance = root @ root.T
    return belief


def nudged(belief, error):
    other = deepcopy(belief)
    other.correct(error)
    return other


def gravity_seen_by(belief):
    return gravity_measurement(belief.world_from_camera @ CAMERA_FROM_IMU, belief.mean[BIAS])


def test_the_jacobian_of_gravity(belief):
    expected = numerical_jacobian(lambda error: gravity_seen_by(nudged(belief, error))[0], SIZE)
    assert gravity_seen_by(belief)[1] == pytest.approx(expected, abs=1e-7)


def test_levelling_takes_tilt_and_bias_and_leaves_yaw(belief):
    before, tilt = deepcopy(belief), exp(np.array([0.02, -0.03, 0]))
    up = (tilt @ belief.world_from_map)[2]
    belief.level(up, np.ones(3), 1e-4 * np.eye(6))
    assert belief.world_from_map == pytest.approx(tilt @ before.world_from_map)
    assert belief.mean[BIAS] == pytest.approx(1)
    assert belief.tilt_variance == pytest.approx(2e-4)
    assert belief.covariance[MAP_YAW, MAP_YAW] == before.covariance[MAP_YAW, MAP_YAW]


def unobservable(turns):
    """Directions of the map's attitude and the bias that gravity, seen at `turns`, leaves open."""
    belief, rows = Belief(), []
    belief.correct(np.r_[0.4, -0.7, 1.0, np.zeros(SIZE - 3)])
    for turn in turns:

        def reading(error, turn=turn):
            other = nudged(belief, np.r_[error[:3], np.zeros(3), error[3:]])
            other.clone_camera(exp(np.array(turn)), np.zeros((3, 3)))
            return gravity_seen_by(other)[0]

        rows.append(numerical_jacobian(reading, 6))
    return null_space(np.vstack(rows), 1e-7)


def test_yaw_is_the_only_unobservable_direction():
    directions = unobservable([(0.0, 0, 0), (0.5, 0, 0), (0, 0.5, 0)])
    assert np.abs(directions.T) == pytest.approx(np.array([[0, 0, 1, 0, 0, 0]]), abs=1e-6)
    assert unobservable([(0.0, 0, 0)] * 3).shape[1] == 3  # without turning, bias hides tilt


def test_the_cameras_error_is_the_maps_plus_the_fits(belief):
    before, fit = belief.covariance.copy(), np.diag([1e-4, 2e-4, 3e-4])
    belief.clone_camera(np.eye(3), fit)
    in_world = belief.world_from_map @ fit @ belief.world_from_map.T
    assert belief.covariance[CAMERA, CAMERA] == pytest.approx(before[MAP, MAP] + in_world)
    assert belief.covariance[CAMERA, BIAS] == pytest.approx(before[MAP, BIAS])


def test_a_change_of_anchor_adds_to_the_maps_variance_and_keeps_its_tie_to_the_bias(belief):
    before = belief.covariance.copy()
    belief.add_drift(1e-4 * np.eye(3))
    assert belief.covariance[MAP, MAP] == pytest.approx(before[MAP, MAP] + 1e-4 * np.eye(3))
    assert belief.covariance[MAP, BIAS] == pytest.approx(before[MAP, BIAS])


@pytest.mark.parametrize("static", [True, False])
def test_only_a_static_update_touches_the_bias(belief, static):
    before, world_from_imu = deepcopy(belief), belief.world_from_camera @ CAMERA_FROM_IMU
    observe_gravity(belief, world_from_imu, gravity_seen_by(belief)[0] + 0.2, 0.01, static)
    assert np.allclose(belief.mean[BIAS], before.mean[BIAS]) != static
    assert np.allclose(belief.covariance[BIAS, BIAS], before.covariance[BIAS, BIAS]) != static
    assert belief.tilt_variance < before.tilt_variance
    assert np.linalg.eigvalsh(belief.covariance).min() > 0


def test_gravity_rights_a_filter_that_is_nearly_upside_down():
    belief = Belief()
    belief.correct(np.r_[3.0, np.zeros(SIZE - 1)])
    belief.add_noise(MAP, 9.0)
    belief.clone_camera(np.eye(3), np.zeros((3, 3)))
    observe_gravity(belief, belief.world_from_camera, np.array([0, 0, GRAVITY]), 0.01, False)
    assert log(belief.world_from_camera) == pytest.approx([0, 0, 0], abs=1e-3)
