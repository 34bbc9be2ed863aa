"""Accuracy on the real recordings, through the command, by the independent score."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from gyroless_ros.cli import main
from gyroless_ros.evaluation.metrics import compare
from gyroless_ros.io.trajectory import read_covariances, read_trajectory


@pytest.mark.parametrize(
    ("method", "name", "frame", "total", "yaw", "ate"),
    [
        ("full", "euroc_MH_05", "imu", 1.0, 0.4, 0.2),
        ("full", "euroc_MH_03_start", "imu", 0.9, 0.4, 0.03),
        ("full", "kitti_07", "imu", 1.0, 0.4, 2.0),
        ("full", "tum_fr1_rpy", "camera", 2.2, 2.2, 0.15),
        ("full", "euroc_V1_01_rest", "imu", 0.8, 0.05, 0.01),
        ("paper", "euroc_MH_05", "imu", 1.6, 1.6, 0),
        ("paper", "tum_fr1_rpy", "camera", 4.0, 4.0, 0),
        ("paper", "euroc_V1_01_rest", "imu", 0.8, 0.05, 0),
    ],
)
def test_accuracy_and_consistency(shared, tmp_path, method, name, frame, total, yaw, ate):
    recording, scorer = str(shared(f"data/{name}")), shared("tools/score.py")
    output, covariance = str(tmp_path / "out.tum"), str(tmp_path / "covariance.csv")
    options = ["--method", method, "--frame", frame, "--covariance", covariance]
    assert main(["run", recording, "-o", output, *options]) == 0
    score = json.loads(subprocess.check_output([sys.executable, scorer, output, recording]))
    assert score["total"] <= total
    assert score["yaw"] <= yaw
    if method == "full":
        comparison = compare(read_trajectory(output), read_trajectory(recording))
        assert score["ate"] <= ate
        # The scorer's stamps are floats, so it can lose a pose that lies on an end of the truth.
        inner = tmp_path / "inner.tum"
        rows = [row for row in Path(output).read_text().splitlines(True) if row[0] != "#"]
        inner.write_text("".join(rows[1:-1]))
        theirs = json.loads(subprocess.check_output([sys.executable, scorer, inner, recording]))
        ours = compare(read_trajectory(inner), read_trajectory(recording)).odometry()
        assert ours["ate"] == pytest.approx(theirs["ate"], abs=2e-3)
        consistency = comparison.consistency(comparison.sigmas(*read_covariances(covariance)))
        assert min(consistency.inside) >= 0.95
        assert consistency.median_tilt_sigma <= 3 * score["tilt"]
