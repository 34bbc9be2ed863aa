import json
import runpy
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from gyroless_ros.cli import main
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import UP
from gyroless_ros.evaluation.metrics import compare, score
from gyroless_ros.evaluation.plots import upright_axes
from gyroless_ros.io.trajectory import (
    CovarianceWriter,
    Trajectory,
    read_trajectory,
    write_trajectory,
)

SECONDS = np.arange(400) / 20
STAMPS = 1_400_000_000 * 10**9 + np.arange(400) * 50_000_000
X_UP = Rotation.from_euler("y", -90, degrees=True)
ANGLES = np.column_stack([0.2 * np.sin(SECONDS), 0.2 * np.cos(2 * SECONDS), SECONDS / 2])
TRUE = Rotation.from_euler("xyz", ANGLES) * X_UP
TRUTH = Trajectory(STAMPS, TRUE.as_matrix(), np.outer(SECONDS, (0.6, 0.8, 0)))


def estimate(degrees, heading=0.0):
    """The truth in a world turned by `heading`, less errors about that world's axes."""
    error = Rotation.from_rotvec(np.radians(np.broadcast_to(degrees, (400, 3))))
    return replace(
        TRUTH, rotations=(error.inv() * Rotation.from_rotvec(heading * UP) * TRUE).as_matrix()
    )


def part(trajectory, kept):
    return Trajectory(
        trajectory.stamps_ns[kept], trajectory.rotations[kept], trajectory.positions[kept]
    )


@given(st.floats(-np.pi, np.pi), st.floats(0, 40))
def test_heading_is_aligned_away_but_tilt_never_is(heading, tilt):
    comparison = compare(estimate((tilt, 0, 0), heading), TRUTH)
    assert comparison.score()[:4] == pytest.approx((tilt, tilt, 0, tilt), abs=1e-5)
    np.testing.assert_allclose(np.degrees(comparison.axis_errors()[7]), (tilt, 0, 0), atol=1e-6)


def test_a_steady_drift_in_yaw():
    comparison = compare(estimate(np.outer(SECONDS, (0, 0, 0.1)), 3.1), TRUTH)
    assert comparison.score().yaw == pytest.approx(0.1 * SECONDS.std())
    assert comparison.relative_errors() == pytest.approx({1: 0.1, 2: 0.2, 5: 0.5}, abs=0.006)
    # A variance that starts at zero and grows with the drift is right: yaw counts from the start.
    assert comparison.consistency(np.radians(np.outer(SECONDS, (1, 1, 0.04)))).inside == (1, 1, 1)
    assert comparison.consistency(np.radians(np.outer(SECONDS, (1, 1, 0.03)))).inside[2] < 0.01


def test_consistency_is_judged_about_the_estimates_own_axes():
    errors = np.random.default_rng(0).normal(size=(400, 3)) * (2, 0.1, 0)
    comparison = compare(estimate(errors, np.pi / 2), TRUTH)
    honest = comparison.consistency(np.radians(np.tile((2, 0.1, 0.1), (400, 1))))
    swapped = comparison.consistency(np.radians(np.tile((0.1, 2, 0.1), (400, 1))))
    assert min(honest.inside) > 0.98
    assert honest.median_tilt_sigma == pytest.approx(np.hypot(2, 0.1))
    assert swapped.inside[0] < 0.2


def test_poses_outside_the_truth_or_in_its_gaps_are_left_out():
    result = score(estimate((0, 0, 0)), part(TRUTH, np.r_[10:100, 200:390]))
    assert (result.poses, result.scored) == (400, 279)
    assert result.total < 1e-6


def test_what_cannot_be_compared_is_refused():
    with pytest.raises(GyrolessError, match="no time span"):
        score(part(TRUTH, slice(100)), part(TRUTH, slice(200, None)))
    with pytest.raises(GyrolessError, match="too few"):
        score(TRUTH, part(TRUTH, slice(1)))
    with pytest.raises(GyrolessError, match="--frame camera"):
        score(replace(TRUTH, frame="imu"), replace(TRUTH, frame="camera"))
    with pytest.raises(GyrolessError, match="no covariance"):
        compare(TRUTH, TRUTH).sigmas(STAMPS[::2], np.tile(np.eye(3), (200, 1, 1)))


@pytest.mark.parametrize("name", ["euroc_MH_05", "tum_fr1_rpy"])
@pytest.mark.parametrize("spread", [0.01, 0.6])
def test_agrees_with_the_independent_scorer(shared, tmp_path, name, spread):
    folder, reference = shared(f"data/{name}"), runpy.run_path(str(shared("tools/score.py")))
    true = part(truth := read_trajectory(folder), slice(3, None, 7))
    noise = np.random.default_rng(1).normal(size=(len(true), 3)) * spread + (0.02, 0, 2.5)
    rotations = Rotation.from_rotvec(noise).as_matrix() @ true.rotations
    path = tmp_path / "estimate.tum"
    write_trajectory(path, Trajectory(true.stamps_ns + 1_700_000, rotations, true.positions))
    ours = score(read_trajectory(path), truth)._asdict()
    theirs = reference["score"](path, folder)
    assert ours == pytest.approx({key: theirs[key] for key in ours}, abs=1e-3)


def test_plotted_angles_avoid_gimbal_lock_when_x_is_up():
    body, names = upright_axes(TRUE)
    assert names.endswith(" x up")
    assert np.abs((TRUE * Rotation.from_matrix(body)).as_euler("xyz")[:, :2]).max() < 0.3


def test_the_command_prints_and_plots(tmp_path, capsys):
    write_trajectory(tmp_path / "out.tum", estimate((1.5, 0, 0), 1))
    write_trajectory(tmp_path / "truth.tum", TRUTH)
    with CovarianceWriter(tmp_path / "out.csv") as writer:
        for stamp_ns in STAMPS:
            writer.write(stamp_ns, np.radians(0.4) ** 2 * np.eye(3))
    command = ["evaluate", str(tmp_path / "out.tum"), str(tmp_path / "truth.tum")]
    assert main([*command, "--covariance", str(tmp_path / "out.csv")]) == 0
    printed = capsys.readouterr().out
    assert "total 1.50°, tilt 1.50°, yaw 0.00°" in printed
    assert "x 0.0%, y 100.0%, yaw 100.0%" in printed
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")

    assert main([*command, "--json", "--no-plot"]) == 0
    assert json.loads(capsys.readouterr().out)["total"] == pytest.approx(1.5)
    assert main([*command, "--plot", str(tmp_path / "truth.tum")]) == 1
    assert len(read_trajectory(tmp_path / "truth.tum")) == 400
