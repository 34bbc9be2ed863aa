import csv
import shutil
from dataclasses import replace

import pytest

from gyroless_ros import methods
from gyroless_ros.cli import main
from gyroless_ros.core.presets import ABLATIONS
from gyroless_ros.evaluation.benchmark import Run, find_recordings, run_methods
from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.io.trajectory import Trajectory, read_trajectory, write_trajectory
from gyroless_ros.simulation import SCENES, Simulation, resized


@pytest.fixture(scope="module")
def simulation():
    return Simulation(resized(replace(SCENES["wave"], duration=2, frame_rate=10), 240))


@pytest.fixture(scope="module")
def download(simulation, tmp_path_factory):
    """A whole recording, one with no gyro and the camera's truth, and two that cannot be scored."""
    folder = tmp_path_factory.mktemp("download")
    simulation.write(folder / "hall" / "whole")
    for name in ("camera_truth", "no_images", "no_truth"):
        shutil.copytree(folder / "hall" / "whole", folder / name)
    shutil.rmtree(folder / "no_images/mav0/cam0")
    for name in ("camera_truth", "no_truth"):
        shutil.rmtree(folder / name / "mav0/state_groundtruth_estimate0")
    truth = simulation.ground_truth()
    rotations = truth.rotations @ simulation.calibration.mounting.camera_from_imu.T
    of_camera = Trajectory(truth.stamps_ns, rotations, truth.positions)
    write_trajectory(folder / "camera_truth/groundtruth.txt", of_camera)
    rows = (",".join(map(str, (s.stamp_ns, *s.acceleration))) for s in simulation.imu_samples())
    (folder / "camera_truth/mav0/imu0/data.csv").write_text("\n".join(rows) + "\n")
    return folder


def read_results(folder):
    with (folder / "results.csv").open() as file:
        return {(row["recording"], row["method"]): row for row in csv.DictReader(file)}


def test_scores_what_it_can_and_says_what_it_skipped(download, tmp_path, capsys):
    assert main(["benchmark", str(download), "--methods", "full,mahony", "-o", str(tmp_path)]) == 0
    printed, rows = capsys.readouterr().out, read_results(tmp_path)
    assert printed.strip() == (tmp_path / "results.md").read_text(encoding="utf-8").strip()
    for words in (
        "camera_truth, mahony: the recording has no gyro",
        "no_truth: it has no ground truth",
        "- no_images: ",
        "mahony (1 of 2)",
    ):
        assert words in printed
    whole = rows["whole", "full"]
    for name in ("camera_truth", "mean", "median"):
        assert float(rows[name, "full"]["total"]) == pytest.approx(float(whole["total"]), abs=1e-3)
    saved = score(
        read_trajectory(tmp_path / "runs/whole/full.tum"), read_trajectory(download / "hall/whole")
    )
    assert saved.total == pytest.approx(float(whole["total"]), abs=1e-3)
    assert 0 < float(whole["ms_feature_tracker"]) < float(whole["ms"])
    assert 0 < float(whole["nees_tilt"]) < 3
    assert 0 < float(whole["nis_preintegration"]) < 3
    assert rows["whole", "mahony"]["nis_preintegration"] == ""
    assert "Mean NIS of the preintegration update" in printed
    for plot in ("rmse", "timing", "runs/whole/errors", "runs/whole/full"):
        assert (tmp_path / f"{plot}.png").stat().st_size > 5000


@pytest.mark.slow
def test_ablation_runs_full_and_each_removal(download, tmp_path):
    assert (
        main(
            [
                "benchmark",
                str(download / "hall"),
                "--ablation",
                "--first-frames",
                "0",
                "-o",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert [m for name, m in read_results(tmp_path) if name == "whole"] == ["full", *ABLATIONS]


def test_methods_run_together_give_what_they_give_alone(simulation):
    together = run_methods(simulation, {"paper": "paper", "full": "full"})["full"]
    alone = as_trajectory(methods.track(simulation, "full"))
    assert together.estimate.rotations == pytest.approx(alone.rotations, abs=1e-9)


def test_each_start_equals_a_run_on_the_recording_without_its_first_frames(download, tmp_path):
    cut = shutil.copytree(download / "hall" / "whole", tmp_path / "cut")
    heading, _, _, *rest = (cut / "mav0/cam0/data.csv").read_text().splitlines(keepends=True)
    (cut / "mav0/cam0/data.csv").write_text("".join([heading, *rest]))
    figures = []
    for recording, starts in ((download / "hall" / "whole", "0,2,900"), (cut, "0")):
        out, options = tmp_path / f"out{starts}", ("--methods", "full", "--first-frames", starts)
        assert main(["benchmark", str(recording), *options, "-o", str(out)]) == 0
        figures.append(read_results(out)[recording.name, "full"])
    first, later = (float(row["total"]) for row in figures)
    assert first != later
    assert float(figures[0]["total_worst"]) == max(first, later)
    assert float(figures[0]["total_median"]) == pytest.approx((first + later) / 2, rel=1e-4)


class Failing:
    def __init__(self, calibration, parameters):
        pass

    def step(self, frame, samples):
        raise ZeroDivisionError


def test_a_method_that_crashes_does_not_stop_the_others(simulation, monkeypatch):
    monkeypatch.setattr(methods, "Failing", Failing, raising=False)
    monkeypatch.setitem(
        methods.METHODS, "failing", methods.Method("", f"{methods.__name__}:Failing")
    )
    outcomes = run_methods(simulation, {"failing": "failing", "2pt": "2pt"})
    assert outcomes["failing"].crashed
    assert isinstance(outcomes["2pt"], Run)


def test_finds_each_recording_once_under_its_own_name(tmp_path):
    for name in ("real/V1/mav0", "rendered/V1/mav0", "real/__MACOSX/mav0", "real/MH/mav0"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "real" / "loop").symlink_to(tmp_path)
    (tmp_path / "flight.bag").touch()
    found = find_recordings([tmp_path, tmp_path / "real"])
    assert sorted(found) == ["MH", "flight.bag", "real-V1", "rendered-V1"]


@pytest.mark.parametrize(
    ("place", "options", "words"),
    [
        ("absent", [], "does not exist"),
        ("no_truth/mav0/imu0", [], "no recording in"),
        ("no_truth", [], "no ground truth"),
        ("hall", ["--methods", "ful"], "no method 'ful'"),
        ("hall", ["--first-frames", "0,-1"], "whole numbers"),
        ("hall", ["--first-frames", "900"], "nothing could be scored"),
    ],
)
def test_failure_names_its_cause_and_writes_nothing(
    download, tmp_path, capsys, place, options, words
):
    assert main(["benchmark", str(download / place), *options, "-o", str(tmp_path / "out")]) == 1
    assert words in capsys.readouterr().err.splitlines()[-1]
    assert not any(tmp_path.iterdir())
