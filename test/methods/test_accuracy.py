"""Accuracy on the real recordings, through the command, by the independent score."""

import runpy
from dataclasses import replace
from pathlib import Path

import pytest

from gyroless_ros import Parameters, Pipeline, open_recording
from gyroless_ros.cli import main
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.evaluation.benchmark import STARTS, run_methods
from gyroless_ros.evaluation.metrics import as_trajectory, compare
from gyroless_ros.io.phone_defaults import typical_calibration
from gyroless_ros.io.trajectory import read_covariances, read_trajectory
from gyroless_ros.simulation import SCENES, Simulation


@pytest.fixture(scope="module")
def scorer(shared):
    """The figures that the independent tool prints, without starting Python for each."""
    tool = runpy.run_path(str(shared("tools/score.py")))

    def figures(*paths):
        return tool["score"](*map(Path, paths)) | tool["score_position"](*map(Path, paths))

    return figures


@pytest.mark.parametrize(
    ("method", "name", "frame", "total", "yaw", "ate"),
    [
        ("full", "euroc_MH_05", "imu", 0.7, 0.4, 0.2),
        ("full", "euroc_MH_03_flight", "imu", 0.9, 0.5, 0.2),
        ("full", "euroc_MH_03_start", "imu", 0.9, 0.4, 0.03),
        ("full", "kitti_00", "imu", 1.2, 0.9, 2.5),
        ("full", "kitti_07", "imu", 1.0, 0.4, 1.5),
        ("full", "tum_fr1_rpy", "camera", 2.2, 1.3, 0.1),
        ("full", "euroc_V1_01_rest", "imu", 0.8, 0.05, 0.01),
        ("paper", "euroc_MH_05", "imu", 1.6, 1.6, 0),
        ("paper", "tum_fr1_rpy", "camera", 4.0, 4.0, 0),
        ("paper", "euroc_V1_01_rest", "imu", 0.8, 0.05, 0),
    ],
)
def test_accuracy_and_consistency(
    shared, scorer, tmp_path, caplog, method, name, frame, total, yaw, ate
):
    recording = str(shared(f"data/{name}"))
    output, covariance = str(tmp_path / "out.tum"), str(tmp_path / "covariance.csv")
    options = ["--method", method, "--frame", frame, "--covariance", covariance]
    assert main(["run", recording, "-o", output, *options]) == 0
    score = scorer(output, recording)
    assert score["total"] <= total
    assert score["yaw"] <= yaw
    if method == "full":
        assert not caplog.records  # the calibration is good, so there is nothing to say
        assert score["jump"] <= 0.2 or not name.startswith("euroc")
        comparison = compare(read_trajectory(output), read_trajectory(recording))
        assert score["ate"] <= ate
        # The scorer's stamps are floats, so it can lose a pose that lies on an end of the truth.
        inner = tmp_path / "inner.tum"
        rows = [row for row in Path(output).read_text().splitlines(True) if row[0] != "#"]
        inner.write_text("".join(rows[1:-1]))
        theirs = scorer(inner, recording)
        ours = compare(read_trajectory(inner), read_trajectory(recording)).odometry()
        assert ours["ate"] == pytest.approx(theirs["ate"], abs=2e-3)
        consistency = comparison.consistency(comparison.sigmas(*read_covariances(covariance)))
        assert min(consistency.inside) >= 0.95
        assert consistency.median_tilt_sigma <= 3 * score["tilt"]


def test_a_fast_hand_held_sweep_is_tracked_from_every_start(shared):
    """Its truth is turned by more than a degree against the camera, so σ is not checked here."""
    recording = open_recording(shared("data/tum_fr1_desk"))
    first = run_methods(recording, {"full": "full"}, starts=STARTS)["full"]
    runs = [first, *first.later_starts]
    assert len(runs) == 5
    assert max(run.comparison.score().total for run in runs) <= 2.4
    assert max(run.comparison.odometry()["ate"] for run in runs) <= 0.06


def test_full_resolution_gives_a_better_position(shared):
    recording = open_recording(shared("data/euroc_MH_05"))
    run = run_methods(recording, {"full": "full"}, Parameters(full_resolution=True))["full"]
    assert run.comparison.score().total <= 0.6
    assert run.comparison.odometry()["ate"] <= 0.11


def test_the_velocity_of_a_camera_that_mostly_turns_is_inside_three_sigma(shared):
    run = run_methods(open_recording(shared("data/tum_fr1_rpy")), {"full": "full"})["full"]
    assert run.velocity[1] >= 0.95


@pytest.mark.slow
@pytest.mark.parametrize("scene", ["look", "slow"])
def test_a_rendered_walk_with_an_uncalibrated_phone(scene):
    simulation = Simulation(replace(SCENES[scene], duration=10, seed=8))
    pairs = paired(simulation.frames(), simulation.imu_samples())
    attitudes = Pipeline(typical_calibration(640, 480)).step_many(pairs)
    assert compare(as_trajectory(attitudes), simulation.ground_truth()).score().total <= 1.5
