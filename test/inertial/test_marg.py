import numpy as np
import pytest
from helpers.inertial_cases import EARTH, tumble
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros.cli import main
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, angle_of, exp, from_quaternion, log
from gyroless_ros.core.values import ImuSample
from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.inertial import ekf
from gyroless_ros.inertial.iron import fit_iron, load_iron
from gyroless_ros.inertial.marg import MargFilter
from gyroless_ros.io.table import Table
from gyroless_ros.io.trajectory import Trajectory, read_trajectory

HARD = np.array([-160.0, 140.0, 210.0])
SOFT = np.array([[1.1, 0.05, -0.03], [0.05, 0.95, 0.04], [-0.03, 0.04, 0.95]])
HEADING = "t,gx,gy,gz,ax,ay,az,mx,my,mz"


def run(rows, alter=lambda seconds, field: field):
    """The filter, and its error vectors in degrees about the world's axes."""
    marg, errors = MargFilter(), []
    for sample, field, truth in rows:
        attitude = marg.step(sample, alter(sample.stamp_ns * 1e-9 - 1, field))
        errors.append(np.degrees(log(truth @ attitude.world_from_imu.T)))
    return marg, np.array(errors)


def write(path, rows, heading=HEADING, alter=lambda field: field):
    table = [[s.stamp_ns * 1e-9, *s[2], *s[1], *alter(field)] for s, field, _ in rows]
    np.savetxt(path, table, "%.9f", ",", header=heading, comments="")
    return str(path)


@given(st.tuples(*[st.floats(-2, 2)] * 3))
def test_triad_recovers_any_attitude(turn):
    truth = exp(np.array(turn))
    assert np.allclose(ekf.triad(GRAVITY * truth[2], EARTH @ truth), truth)


def test_the_transition_is_the_jacobian_of_a_step():
    rotation, specific_force, elapsed = exp(np.array([0.4, -1, 2])), np.array([1.0, -2, 9]), 1e-3

    def step(error):
        turned = exp(error[ekf.ATTITUDE]) @ rotation @ exp(error[ekf.RATE] * elapsed)
        after = error.copy()
        after[ekf.ATTITUDE] = log(turned @ rotation.T)
        after[ekf.VELOCITY] += (
            turned @ (specific_force - error[ekf.ACCELEROMETER_BIAS]) - GRAVITY * UP
        ) * elapsed
        return after

    numeric = np.array([step(e) - step(-e) for e in 1e-5 * np.eye(18)]).T / 2e-5
    assert np.allclose(
        numeric, ekf.transition(rotation, rotation @ specific_force, elapsed), atol=2e-5
    )


def test_it_finds_north_and_the_gyro_s_bias():
    marg, errors = run(tumble(20, gyro_bias=(0.02, -0.01, 0.03)))
    assert np.abs(errors[-200:]).max() < 1
    assert np.allclose(marg.ekf.state[ekf.GYRO_BIAS], (0.02, -0.01, 0.03), atol=0.003)
    assert not marg.problems.counts


def test_without_a_magnetometer_tilt_holds_and_yaw_is_uncertain():
    rows = tumble(8, speed=0, gyro_bias=(0.02, -0.01, 0.03))
    marg, _ = run(rows, lambda *_: None)
    attitude = marg.attitude(rows[-1][0].stamp_ns)
    assert np.allclose(attitude.world_from_imu[2], rows[-1][2][2], atol=0.01)
    assert abs(attitude.world_from_imu[1, 0]) < 0.02  # rest has undone the drift of yaw
    assert not marg.has_heading


def test_a_step_in_the_readings_is_subtracted_until_it_goes():
    step = np.array([15.0, -10.0, 5.0])
    marg, errors = run(tumble(10), lambda seconds, field: field + step * (seconds > 4))
    assert np.allclose(marg.jump_filter.offset, step, atol=1.5)
    assert np.abs(errors[250:]).max() < 1.5
    marg, _ = run(tumble(8), lambda seconds, field: field + step * (4 < seconds < 6))
    assert not marg.jump_filter.offset.any()


def test_fast_motion_with_a_late_magnetometer_makes_no_false_jumps():
    rows = tumble(8, speed=8, hertz=100, rest=2)
    late = [(now[0], before[1], now[2]) for before, now in zip(rows, rows[2:], strict=False)]
    marg, errors = run(late)
    assert marg.jump_filter.jumps == 0
    assert np.abs(errors[-200:]).max() < 2


def test_a_magnet_that_comes_slowly_is_refused():
    magnet = np.array([40.0, 0, -20]) @ tumble(1, speed=0)[0][2]
    marg, errors = run(tumble(10, speed=0), lambda t, field: field + magnet * np.clip(t - 6, 0, 1))
    assert "field disturbed" in marg.problems.counts or marg.jump_filter.jumps
    assert np.abs(errors[-1]).max() < 3  # the magnet turns the field by 63°


def test_a_new_field_is_adopted_once_it_has_borne_motion():
    _, errors = run(tumble(16), lambda seconds, field: field + 25 * max(0, 1 - seconds / 2))
    assert np.abs(errors[100, 2]) > 10
    assert np.abs(errors[-1]).max() < 2


def test_bad_samples_are_dropped_or_bridged_and_a_loop_starts_afresh():
    rows, marg = tumble(4), MargFilter()
    for index, (sample, field, _) in enumerate(rows + rows):
        assert marg.step(sample._replace(acceleration=(np.nan, 0, 0))) is None
        if index % 40 == 39:
            sample, field = sample._replace(angular_velocity=(np.nan, 0, 0)), field * np.inf
        attitude = marg.step(sample, field)
        assert marg.step(sample) is None
    assert np.degrees(angle_of(attitude.world_from_imu @ rows[-1][2].T)) < 2
    assert marg.problems.counts["time jumps"] == 1


def test_iron_is_recovered_and_turns_about_one_axis_are_refused():
    rows = tumble(20)
    fields, rotations = (np.array(column) for column in list(zip(*rows, strict=True))[1:])
    readings, seconds = fields @ np.linalg.inv(SOFT) + HARD, np.arange(len(rows)) / 50
    readings[300:330] += 30
    iron = fit_iron(seconds, rotations, readings)
    assert np.allclose(iron.hard, HARD, atol=0.5)
    assert np.allclose(iron.soft, SOFT, atol=0.01)
    with pytest.raises(GyrolessError, match="gyro's axes"):
        fit_iron(seconds, rotations, readings[:, [1, 0, 2]])
    flat = np.array([exp(second * UP) for second in seconds])
    with pytest.raises(GyrolessError, match="turns too little"):
        fit_iron(seconds, flat, EARTH @ flat + HARD)


def test_the_command_calibrates_and_reuses_the_file(tmp_path, capsys):
    rows, out, iron = tumble(10), str(tmp_path / "out.tum"), str(tmp_path / "iron.yaml")
    raw = write(tmp_path / "log.csv", rows, alter=lambda field: np.linalg.solve(SOFT, field) + HARD)
    assert main(["marg", raw, "-o", out]) == 0
    assert "gyro alone" in capsys.readouterr().err
    assert main(["marg", raw, "--fit-iron", iron]) == 0
    assert np.allclose(load_iron(iron).hard, HARD, atol=2)
    assert main(["marg", raw, "--iron", iron, "-o", out]) == 0
    assert np.degrees(angle_of(read_trajectory(out).rotations[-1] @ rows[-1][2].T)) < 3


def test_the_command_reads_tesla_and_refuses_what_it_cannot_use(tmp_path, capsys):
    rows, out, path = tumble(1), str(tmp_path / "out.tum"), tmp_path / "log.csv"
    tesla = write(path, rows, HEADING.replace("mx", "mx [T]"), lambda field: field * 1e-6)
    assert main(["marg", tesla, "-o", out]) == 0
    assert "magnetic east" in capsys.readouterr().err
    (tmp_path / "iron.yaml").write_text("hard_iron: [1, 2]")
    assert main(["marg", tesla, "-o", out, "--iron", str(tmp_path / "iron.yaml")]) == 1
    assert main(["marg", tesla, "-o", tesla]) == 1
    assert main(["marg", write(path, rows, HEADING.replace("g", "x")), "-o", out]) == 1
    degrees = [(s._replace(angular_velocity=np.degrees(s[2])), *rest) for s, *rest in rows]
    assert main(["marg", write(path, degrees), "-o", out]) == 1
    assert main(["marg", write(path, rows[:1] * 20), "-o", out]) == 1
    said = capsys.readouterr().err
    assert all(text in said for text in ("three numbers", "twice", "for the gyro", "in degrees"))


@pytest.mark.parametrize(
    ("name", "limit"),
    [("02_undisturbed_slow_rotation_B", 2), ("28_disturbed_stationary_magnet_A", 5)],
)
def test_broad(shared, name, limit):
    rows = np.loadtxt(shared(f"data/broad/{name}.csv"), delimiter=",", skiprows=1)[9000:44000]
    marg, attitudes = MargFilter(), []
    for index, row in enumerate(rows.tolist()):
        marg.advance(ImuSample(stamp_ns := round(row[0] * 1e9), row[4:7], row[1:4]), row[7:])
        if index % 20 == 0:
            attitudes.append(marg.attitude(stamp_ns))
    truth = read_trajectory(shared(f"data/broad/{name}.truth.tum"))
    assert score(as_trajectory(attitudes), truth).total < limit


def test_the_iphone_log_is_read_with_apple_s_sign(shared, tmp_path):
    path = shared("data/iphone5/sensorLog.csv")
    assert main(["marg", str(path), "-o", str(tmp_path / "out.tum")]) == 0
    stamps, phones = Table(path).arrays([f"DMAttitude{axis}" for axis in "XYZW"])
    own = Trajectory(stamps, from_quaternion(phones), phones[:, :3])
    assert score(read_trajectory(tmp_path / "out.tum"), own).tilt < 4
