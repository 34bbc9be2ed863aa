import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import UP, exp
from gyroless_ros.core.values import Mounting
from gyroless_ros.evaluation.bodies import in_body
from gyroless_ros.evaluation.metrics import compare
from gyroless_ros.io.trajectory import Trajectory, write_trajectory

SECONDS = np.arange(401) / 20
ANGLES = SECONDS * np.pi / 10
# One lap of a circle of 3 m, less its first point again.
TRUTH = Trajectory(
    10**18 + np.arange(400) * 50_000_000,
    Rotation.from_rotvec(np.outer(ANGLES[:-1], UP)).as_matrix(),
    3 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES])[:-1],
    "imu",
)
SPEED = 0.3 * np.pi


def moved(scale=1.0, heading=0.0, shift=0.0):
    turn = exp(heading * UP)
    positions = scale * TRUTH.positions @ turn.T + shift
    return replace(TRUTH, rotations=turn @ TRUTH.rotations, positions=positions)


@given(st.floats(0.5, 2), st.floats(-3, 3), st.floats(-50, 50))
def test_heading_and_origin_are_aligned_away_and_scale_is_not(scale, heading, shift):
    figures, error = compare(moved(scale, heading, shift), TRUTH).odometry(), abs(scale - 1)
    assert figures["ate"] == pytest.approx(3 * error, abs=1e-6)
    assert figures["velocity"] == pytest.approx(SPEED * error, rel=1e-3, abs=1e-6)
    assert figures["relative_translation"][1] == pytest.approx(100 * error, rel=0.05, abs=1e-4)
    assert list(figures["relative_translation"]) == [1, 2, 5]


def test_a_velocity_is_compared_along_the_estimates_axes():
    comparison = compare(moved(heading=2.0), TRUTH)
    velocities = SPEED * comparison.estimate.apply([0, 1, 0])
    errors = comparison.paths.velocity_errors(velocities, comparison.true_yaws())
    assert np.isnan(errors[[0, -1]]).all()
    assert np.abs(errors[1:-1]).max() < 1e-3


@pytest.mark.parametrize("places", [0.0, np.nan])
def test_a_file_without_positions_is_scored_on_attitude_alone(places):
    blank = replace(TRUTH, positions=np.full((400, 3), places))
    assert compare(blank, TRUTH).odometry() == compare(TRUTH, blank).odometry() == {}


def test_the_lever_arm_takes_a_path_to_the_other_body():
    mounting = Mounting(exp(np.array([0.3, 1.0, -0.5])), np.array([0.2, -0.4, 1.0]))
    camera = in_body(TRUTH, "camera", mounting)
    imu = camera.positions + camera.rotations @ mounting.imu_in_camera
    assert imu == pytest.approx(TRUTH.positions)
    assert in_body(camera, "imu", mounting).positions == pytest.approx(TRUTH.positions)
    assert not in_body(moved(scale=0), "camera", mounting).positions.any()


def test_evaluate_prints_the_errors_of_a_path(tmp_path, capsys):
    files = [str(tmp_path / name) for name in ("estimate.tum", "truth.tum")]
    write_trajectory(files[0], moved(1.1, 1.0))
    write_trajectory(files[1], TRUTH)
    assert main(["evaluate", *files]) == 0
    assert "0.300 m, on a path of 18.8 m" in capsys.readouterr().out
    assert main(["evaluate", *files, "--json", "--no-plot"]) == 0
    assert json.loads(capsys.readouterr().out)["ate"] == pytest.approx(0.3, abs=1e-4)
