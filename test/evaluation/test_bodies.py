from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gyroless_ros import GyrolessError, Mounting
from gyroless_ros.core.geometry.rotations import UP, exp
from gyroless_ros.evaluation.bodies import compare_bodies
from gyroless_ros.evaluation.metrics import score
from gyroless_ros.io.trajectory import Trajectory

SECONDS = np.arange(100) / 10
SWAY = np.column_stack([0.6 * np.sin(SECONDS), 0.6 * np.cos(2 * SECONDS), SECONDS / 2])
IMU = Rotation.from_euler("xyz", SWAY).as_matrix()
ERROR = exp(2.0 * UP) @ exp(np.radians([1.5, 0, 0]))
OPTICAL = Mounting(np.array([[0.0, -1, 0], [0, 0, -1], [1, 0, 0]]))

vectors = st.tuples(*[st.floats(-1.8, 1.8)] * 3).map(np.array)
bodies = st.sampled_from(["imu", "camera"])


def poses(rotations, frame=None):
    return Trajectory(np.arange(100) * 10**8, rotations, np.zeros((100, 3)), frame)


def of(body, mounting):
    return IMU if body == "imu" else IMU @ mounting.camera_from_imu.T


@given(vectors, bodies, bodies)
def test_a_distinct_body_is_found_and_the_error_kept(turn, estimated, true):
    assume(np.linalg.norm(turn) > 1)
    mounting = Mounting(exp(turn))
    estimate, truth = poses(ERROR @ of(estimated, mounting)), poses(of(true, mounting), true)
    comparison, found = compare_bodies(estimate, truth, mounting)
    assert found == (estimated, true, "inferred")
    assert comparison.score().total == pytest.approx(1.5)


@given(vectors, bodies)
def test_a_nearly_equal_body_never_flatters_the_score(turn, true):
    """The estimate's error happens to be just what the other reading would remove."""
    mounting = Mounting(exp(turn / 20))
    other = "imu" if true == "camera" else "camera"
    estimate, truth = poses(of(other, mounting)), poses(of(true, mounting), true)
    comparison, found = compare_bodies(estimate, truth, mounting)
    assert found == (None, true, "unclear")
    assert comparison.score() == score(estimate, truth)
    stated, _ = compare_bodies(replace(estimate, frame=other), truth, mounting)
    assert stated.score().total < 1e-6


def test_a_drifting_yaw_does_not_hide_the_body():
    drifted = Rotation.from_rotvec(np.outer(SECONDS / 2, UP)).as_matrix() @ IMU
    truth = poses(of("camera", OPTICAL), "camera")
    comparison, found = compare_bodies(poses(drifted), truth, OPTICAL)
    assert found.estimate == "imu"
    assert comparison.score().total == pytest.approx(np.degrees(SECONDS.std() / 2))


def test_a_failed_estimate_is_not_given_its_better_reading():
    estimate, truth = (
        poses(exp(np.radians([50, 0, 0])) @ IMU),
        poses(of("camera", OPTICAL), "camera"),
    )
    comparison, found = compare_bodies(estimate, truth, OPTICAL)
    assert found.basis == "unclear"
    assert comparison.score() == score(estimate, truth)


def test_with_neither_body_known_a_half_turn_does_not_tell_its_direction():
    comparison, found = compare_bodies(poses(ERROR @ IMU), poses(of("camera", OPTICAL)), OPTICAL)
    assert (*found, comparison.score().total) == ("imu", "camera", "inferred", pytest.approx(1.5))
    half = Mounting(exp(np.radians([178, 0, 0])))
    estimate, truth = poses(ERROR @ IMU), poses(of("camera", half))
    assert compare_bodies(estimate, truth, half)[1] == (None, None, "unclear")
    comparison, _ = compare_bodies(replace(estimate, frame="imu"), truth, half)
    assert comparison.score().total == pytest.approx(1.5)


def test_without_a_calibration_nothing_is_turned():
    estimate, truth = poses(IMU), poses(of("camera", OPTICAL), "camera")
    comparison, found = compare_bodies(estimate, truth, None)
    assert (found.basis, comparison.score()) == ("uncalibrated", score(estimate, truth))
    with pytest.raises(GyrolessError, match="--calibration"):
        compare_bodies(replace(estimate, frame="imu"), truth, None)
