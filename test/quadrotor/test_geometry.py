import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.core.geometry.rotations import GRAVITY, UP, cross, exp, unit
from gyroless_ros.quadrotor import manifold
from gyroless_ros.quadrotor.heading import known_tilt_yaw, plausible
from gyroless_ros.quadrotor.model import Rotors, observability_matrix, predicted_reading

vectors = st.tuples(*[st.floats(-1.5, 1.5)] * 3).map(np.array)
COEFFICIENTS = [GRAVITY, 0.45, 0.15]


@given(vectors, vectors)
def test_the_sphere_s_maps_are_inverses_and_transport_is_parallel(place, step):
    frame = exp(place)
    point = manifold.sphere_exp(frame, step[None, :2])
    assert np.allclose(manifold.sphere_log(frame, point), step[:2])
    carried = frame @ manifold.tilt_rotation(point[0] @ frame)
    assert np.allclose(carried[:, 2], point[0])
    assert np.allclose(manifold.sphere_log(carried, frame[None, :, 2]), -step[:2])


@given(vectors, vectors, st.floats(-3, 3))
def test_yaw_and_tilt_follow_the_rotation_matrix(place, turn, yaw):
    tilt = exp(place / 2)[:, 2]
    change, after = manifold.yaw_change(tilt, turn / 2), manifold.turned(tilt, turn / 2)
    expected = exp(yaw * UP) @ manifold.tilt_rotation(tilt) @ exp(turn / 2)
    assert np.allclose(exp((yaw + change) * UP) @ manifold.tilt_rotation(after), expected)
    assert np.allclose(manifold.up_in_body(after), expected[2])


def rank(state, rate):
    matrix = observability_matrix(np.array(state, float), np.array(rate, float), Rotors(1.0, 1.0))
    return np.linalg.matrix_rank(matrix, tol=1e-8)


def test_all_eleven_states_are_observable_in_general_but_not_in_hover():
    for motion in np.random.default_rng(0).standard_normal((10, 11)):
        assert rank([*0.2 * motion[:2], *motion[2:8], *COEFFICIENTS], motion[8:]) == 11
    assert rank([0] * 8 + COEFFICIENTS, [0, 0, 0]) == 7
    assert rank([0] * 8 + COEFFICIENTS, [0, 0, 1]) < 11


def test_the_observability_matrix_differentiates_the_filter_s_own_model():
    state = np.array([0.1, -0.2, 1, 2, -0.5, 0.1, 0, 0.2, *COEFFICIENTS])
    rate, rotors = np.array([0.3, -0.5, 0.8]), Rotors(1.1, 1.25)

    def specific_force_rate(x):
        tilt = np.r_[2 * x[:2], 1 - x[:2] @ x[:2]] / (1 + x[:2] @ x[:2])
        specific_force = predicted_reading(x[2:5], x[8:], rotors)
        change = specific_force - GRAVITY * manifold.tilt_rotation(tilt)[2] - cross(rate, x[2:5])
        return predicted_reading(x[2:5] + change, x[8:], rotors) - specific_force

    numeric = np.array(
        [specific_force_rate(state + e) - specific_force_rate(state - e) for e in 1e-6 * np.eye(11)]
    )
    assert np.allclose(observability_matrix(state, rate, rotors)[6:9], numeric.T / 2e-6, atol=1e-6)


@pytest.mark.parametrize("relief", [0, 1])
@pytest.mark.parametrize("baseline", [(0.4, -0.2, 0.1), (0.4, 0, 0), (0, 0, -0.4), (0, 0, 0)])
@pytest.mark.parametrize("yaw", [-1.2, 0.03])
def test_the_known_tilt_solver_is_exact_even_over_a_flat_floor(relief, baseline, yaw):
    points = np.random.default_rng(0).uniform((-2, -2, -3), (2, 2, relief - 3), (30, 3))
    second = unit((points - baseline) @ exp(yaw * UP))
    assert known_tilt_yaw(unit(points), second) == pytest.approx(yaw, abs=1e-6)


def test_the_filter_s_guess_of_the_motion_exposes_false_matches():
    rng, baseline = np.random.default_rng(0), np.array([0.5, 0.1, 0])
    points = rng.uniform((-2, -2, -3), (2, 2, -2), (100, 3))
    second = unit((points - baseline) @ exp(np.array([0.003, -0.002, 0.004])))
    second[:20] = np.roll(second[:20], 1, axis=0)
    kept = plausible(unit(points), second, np.array([0.52, 0.12, -0.01]), 0.005)
    assert kept[20:].all()
    assert kept[:20].sum() <= 2
