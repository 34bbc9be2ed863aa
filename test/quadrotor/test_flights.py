import numpy as np
import pytest
from helpers.quadrotor_flights import fly_log, fly_simulation, log_errors, simulation_errors, spoil

from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, angle_of, from_quaternion, log, norms
from gyroless_ros.core.values import ImuSample
from gyroless_ros.quadrotor.estimator import QuadrotorEstimator
from gyroless_ros.quadrotor.motors import kind_of
from gyroless_ros.quadrotor.simulation import Lissajous
from gyroless_ros.quadrotor.ukf import YAW

FLIGHT = Lissajous(13, image_width=320)


@pytest.fixture(scope="module")
def blind():
    return fly_simulation(FLIGHT)


def test_velocity_tilt_and_drag_are_found_and_their_sigmas_hold(blind):
    _, tilt, horizontal = simulation_errors(blind[800:], FLIGHT)
    assert tilt < 1
    assert horizontal < 0.2
    assert blind[-1].coefficients[:2] == pytest.approx([GRAVITY, FLIGHT.side_drag], rel=0.06)
    rotations, velocities, _ = FLIGHT.truth(np.arange(800, len(blind)) / 100 - 0.1)
    assert 2.9 < norms(velocities).max() < 3.1
    inside = [
        np.abs(np.r_[log(rotation @ state.world_from_body.T), velocity - state.velocity])
        < 3 * np.sqrt(np.r_[np.diag(state.attitude_covariance), np.diag(state.velocity_covariance)])
        for state, rotation, velocity in zip(blind[800:], rotations, velocities, strict=True)
    ]
    assert np.mean(inside, axis=0).min() > 0.95


@pytest.mark.slow
def test_a_rendered_camera_holds_the_yaw_even_with_false_matches(blind):
    tracks, without = FLIGHT.tracks(), simulation_errors(blind, FLIGHT).yaw
    for seen in (tracks, spoil(tracks, 0.1)):
        assert simulation_errors(fly_simulation(FLIGHT, seen), FLIGHT).yaw < min(0.06, without / 3)


def test_forcing_the_yaw_to_zero_changes_neither_tilt_nor_velocity(blind):
    estimator = QuadrotorEstimator()
    for row, free in zip(FLIGHT.rows(), blind[:600], strict=False):
        state = estimator.step(*row)
        estimator.ukf.mean[YAW] = 0
        assert np.allclose(state.velocity, free.velocity, rtol=0, atol=1e-9)
        assert np.allclose(state.world_from_body[2], free.world_from_body[2], rtol=0, atol=1e-9)
    assert angle_of(state.world_from_body @ free.world_from_body.T) > 0.1


def test_corrupt_rows_and_silent_motors_hardly_matter(blind):
    estimator = QuadrotorEstimator()
    for index, (sample, motors) in zip(range(900), FLIGHT.rows(), strict=False):
        if index % 50 == 20 or 600 < index < 615:
            motors = motors * [1, 30, 1, 1]
        if index % 70 == 30:
            sample, motors = sample._replace(angular_velocity=(1e4, 0, 0)), motors * np.nan
        state = estimator.step(sample, None if 700 < index < 760 else motors)
    assert np.allclose(state.velocity, blind[899].velocity, atol=0.15)
    assert {"motor rows corrupt", "rates missing", "motors missing"} <= {*estimator.problems.counts}


def test_idling_take_off_a_flip_in_free_fall_and_landing():
    # Seconds, rotor speed, the accelerometer's z and the roll rate; then whether it ends flying.
    phases = [
        (1.5, 0, GRAVITY, 0, False),
        (1.5, 300, GRAVITY, 0, False),
        (0.5, 1000, GRAVITY, 0, False),
        (0.5, 1100, 1.21 * GRAVITY, 0, True),
        (0.5, 0, 0.01, 4 * np.pi, True),
        (0.5, 1200, 1.44 * GRAVITY, 0, True),
        (0.5, 300, GRAVITY, 0, False),
    ]
    estimator, stamp_ns, bias = QuadrotorEstimator(), 0, np.array([0.01, -0.01, 0.02])
    for seconds, speed, specific_force, roll, is_flying in phases:
        for _ in range(round(seconds * 100)):
            stamp_ns += 10_000_000
            sample = ImuSample(stamp_ns, (0, 0, specific_force), bias + np.array([roll, 0, 0]))
            state = estimator.step(sample, [speed] * 4)
        assert state.flying == is_flying
        assert state.velocity.any() == is_flying
        assert angle_of(state.world_from_body) < 0.05


def test_an_imu_with_z_down_is_reported():
    estimator = QuadrotorEstimator()
    for index in range(1, 100):
        state = estimator.step(ImuSample(index * 10**7, -GRAVITY * UP, (0.2, 0, 0)), [900] * 4)
    assert not state.flying
    assert "upside down" in estimator.problems.counts


@pytest.mark.parametrize(
    ("idle", "hover", "kind"),
    [(0, 55000, "pwm"), (0, 0.6, "pwm"), (1000, 1500, "pulse"), (0, 1500, "speed")],
)
def test_the_range_tells_the_kind_despite_wild_rows(idle, hover, kind):
    readings = np.repeat([idle, hover, 30 * hover, np.nan], [100, 900, 5, 5])
    assert kind_of(np.outer(readings, np.ones(4))) == kind


def test_the_command_writes_the_body_velocity(tmp_path, capsys, blind):
    rows = [[s.stamp_ns * 1e-9 % 1e3, *s[2], *s[1], *motors] for s, motors in FLIGHT.rows()][10:600]
    path, out = tmp_path / "log.csv", tmp_path / "out.csv"
    np.savetxt(path, rows, "%.6f", ",", header="t,gx,gy,gz,ax,ay,az,m1,m2,m3,m4", comments="")
    assert main(["quadrotor", str(path), "-o", str(out)]) == 0
    lines = out.read_text().splitlines()
    last = np.array(lines[-1].split(","), float)
    assert (lines[0], len(lines) - 1) == ("t,qx,qy,qz,qw,vx,vy,vz", len(rows))
    assert angle_of(from_quaternion(last[1:5]) @ blind[599].world_from_body.T) < 0.02
    assert np.allclose(last[5:], blind[599].velocity, atol=0.1)
    path.write_text(path.read_text().replace("m4", "battery"))
    assert main(["quadrotor", str(path), "-o", str(out)]) == 1
    assert "m1, m2, m3, m4" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["B3_figure8_fast_rep2", "B5_helix_fast_rep1"])
def test_nanobench(shared, name):
    states = fly_log(shared(f"data/nanobench/{name}.csv"))
    errors = log_errors(states, shared(f"data/nanobench/{name}.truth.csv"))
    assert errors.horizontal < 0.25
    assert errors.tilt < 2.5
    changes = np.flatnonzero(np.diff([state.flying for state in states])) / 100
    assert changes == pytest.approx([3.1, 38.8], abs=0.5)
