import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.rotations import (
    cross,
    exp,
    from_quaternion,
    level,
    log,
    nearest_rotation,
    skew,
    to_quaternion,
    to_rpy,
    unit,
    yaw_of,
)

vectors = st.tuples(*[st.floats(-3, 3)] * 3).map(np.array)


@given(vectors)
@example(np.array([np.pi, 0, 0]))
@example(np.array([1e-9, 0, 0]))
def test_conversions_agree_with_scipy(vector):
    rotation = exp(vector)
    assert rotation == pytest.approx(Rotation.from_rotvec(vector).as_matrix(), abs=1e-12)
    assert exp(log(rotation)) == pytest.approx(rotation, abs=1e-9)
    assert from_quaternion(to_quaternion(rotation)) == pytest.approx(rotation, abs=1e-12)


@given(st.floats(-3, 3), st.floats(-1, 1), st.floats(-1, 1))
def test_a_tilt_leaves_the_yaw_of_a_rotation_alone(yaw, x, y):
    assert yaw_of(exp(np.array([0, 0, yaw])) @ exp(np.array([x, y, 0]))) == pytest.approx(yaw)


def test_a_stack_of_matrices_gives_a_stack_of_quaternions():
    rotations = Rotation.random(50, random_state=0)
    expected = rotations.as_quat() * np.sign(rotations.as_quat()[:, 3:])
    assert to_quaternion(rotations.as_matrix()) == pytest.approx(expected)


@given(vectors, vectors)
def test_cross_products(a, b):
    assert cross(a, b) == pytest.approx(np.cross(a, b))
    assert skew(a) @ b == pytest.approx(np.cross(a, b), abs=1e-12)


@given(vectors)
def test_two_directions_give_back_their_rotation_and_not_a_mirror(vector):
    source = np.array([[1.0, 0, 0], [0.6, 0.8, 0]])
    assert nearest_rotation((source @ exp(vector).T).T @ source) == pytest.approx(
        exp(vector), abs=1e-9
    )


@given(vectors.filter(lambda up: np.linalg.norm(up) > 0.1))
def test_levelling_puts_up_on_z_with_no_yaw(up):
    assert level(up) @ unit(up) == pytest.approx([0, 0, 1], abs=1e-9)
    assert level(up)[1, 0] == pytest.approx(0, abs=1e-12)


turns = st.floats(-3.14, 3.14)


@given(turns, st.floats(-1.57, 1.57), turns)
def test_roll_pitch_and_yaw_turn_about_fixed_x_y_and_z(roll, pitch, yaw):
    rotation = Rotation.from_euler("xyz", [roll, pitch, yaw]).as_matrix()
    assert to_rpy(rotation) == pytest.approx((roll, pitch, yaw), abs=1e-9)


@given(turns, st.sampled_from([-1, 1]), turns)
@pytest.mark.parametrize("short", [0, 1e-15, 1e-12, 1e-9, 1e-6])
def test_at_gimbal_lock_the_angles_are_still_the_rotation(short, roll, sign, yaw):
    rotation = Rotation.from_euler("xyz", [roll, sign * (np.pi / 2 - short), yaw]).as_matrix()
    angles = to_rpy(rotation)
    assert Rotation.from_euler("xyz", angles).as_matrix() == pytest.approx(rotation, abs=1e-11)
    assert short or angles[2] == 0
