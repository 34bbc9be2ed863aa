import json
import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import pose_bags
from helpers import tiny_recording as tiny

from gyroless_ros import load_calibration, save_calibration
from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.evaluation.report import report
from gyroless_ros.io.trajectory import CovarianceWriter, read_trajectory, write_trajectory

EUROC_CSV = "euroc/mav0/state_groundtruth_estimate0/data.csv"
PNG = b"\x89PNG"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Estimates of the IMU and the camera, off by 2° and 3°, and the truth in every form."""
    folder = tmp_path_factory.mktemp("evaluate")
    imu = read_trajectory(tiny.write(folder / "euroc"))
    camera = replace(imu, rotations=imu.rotations @ tiny.CAMERA_FROM_IMU.T)
    for name, true, error in (("imu", imu, 2), ("camera", camera, 3)):
        rotations = exp(np.radians([error, 0, 0])) @ true.rotations
        write_trajectory(folder / f"{name}.tum", replace(true, rotations=rotations))
    write_trajectory(folder / "tum/groundtruth.txt", camera)
    save_calibration(folder / "tum/calibration.yaml", tiny.CALIBRATION)
    write_trajectory(folder / "mocap.tum", camera)
    topics = dict.fromkeys(["/mocap", "/odom"], (pose_bags.KINDS[0], pose_bags.rows(camera)))
    pose_bags.write(folder / "poses.bag", topics)
    assert main(["convert", str(folder / "euroc"), "-o", str(folder / "bag")]) == 0
    (shutil.copytree(folder / "bag", folder / "tf_only") / "calibration.yaml").unlink()
    with CovarianceWriter(folder / "sigma.csv") as writer:
        for stamp_ns in imu.stamps_ns:
            writer.write(stamp_ns, np.radians(0.8) ** 2 * np.eye(3))
    return folder


@pytest.fixture
def evaluate(files, monkeypatch, capsys):
    monkeypatch.chdir(files)

    def run(words, *more, status=0):
        capsys.readouterr()
        assert main(["evaluate", *words.split(), *map(str, more)]) == status
        return capsys.readouterr()[status]

    return run


@pytest.mark.parametrize(
    ("truth", "body"),
    [
        ("euroc", "imu"),
        (EUROC_CSV, "imu"),
        ("bag", "imu"),
        ("tf_only", "imu"),
        ("tum", "camera"),
        ("tum/groundtruth.txt", "camera"),
        ("mocap.tum --calibration tum/calibration.yaml --truth-frame camera", "camera"),
        (
            "poses.bag --truth-topic mocap --calibration tum/calibration.yaml --truth-frame camera",
            "camera",
        ),
    ],
)
def test_either_estimate_gets_its_true_figure_against_any_truth(evaluate, truth, body):
    for estimate, error in (("imu", 2), ("camera", 3)):
        figures = json.loads(evaluate(f"{estimate}.tum --json {truth} --no-plot"))
        assert figures["total"] == pytest.approx(error, abs=1e-5)
        assert figures["bodies"] == {"estimate": estimate, "truth": body, "basis": "inferred"}


def test_the_lines_say_which_body_was_compared(evaluate):
    assert evaluate("imu.tum tum --no-plot --c sigma.csv").splitlines() == [
        "RMSE         total 2.00°, tilt 2.00°, yaw 0.00°",
        "worst        2.00°",
        "scored       24 of 24 poses",
        "inside 3σ    x 100.0%, y 100.0%, yaw 100.0%",
        "tilt σ       1.13° (median)",
        "body         camera; the estimate is the imu's (inferred), converted with the calibration",
    ]
    assert "truth        /ground_truth/imu" in evaluate("imu.tum bag --no-plot")
    assert report("imu.tum", "tum").total == pytest.approx(2)


def test_a_stated_body_is_believed_and_an_unknown_one_left_as_written(evaluate, caplog):
    stated = evaluate("imu.tum tum --no-plot --frame camera")
    unknown = evaluate("imu.tum mocap.tum --no-plot")
    assert stated.splitlines()[0] == unknown.splitlines()[0]
    assert "camera, in both files (stated)" in stated
    assert "as written; there is no calibration" in unknown
    assert caplog.text.count("different bodies") == 2


def test_a_broken_calibration_does_not_stop_the_score(evaluate, tmp_path, caplog):
    (shutil.copytree("tum", tmp_path / "tum") / "calibration.yaml").write_text("cam0: 3")
    assert "total 3.00°" in evaluate("camera.tum --no-plot", tmp_path / "tum")
    assert "scoring without the calibration" in caplog.text


def test_several_estimates_share_a_table_and_a_plot(evaluate, caplog):
    heading, first, second, plot = evaluate("imu.tum camera.tum euroc").splitlines()
    assert heading.split()[:2] == ["estimate", "total"]
    assert first.split()[:8] == ["imu.tum", "2.00", "2.00", "0.00", "2.00", "24", "of", "24"]
    assert second.split()[:2] == ["camera.tum", "3.00"]
    assert plot == "plot         imu.comparison.png"
    assert Path("imu.comparison.png").read_bytes().startswith(PNG)
    assert not caplog.text

    options = "--json --no-plot --frame imu --frame camera" + " --covariance sigma.csv" * 2
    rows = json.loads(evaluate(f"imu.tum camera.tum euroc {options}"))["estimates"]
    found = [(row["estimate"], round(row["total"], 4), row["inside"][0]) for row in rows]
    assert found == [("imu.tum", 2, 1), ("camera.tum", 3, 0)]


def test_namesakes_are_told_apart_and_unequal_spans_flagged(evaluate, files, tmp_path, caplog):
    (tmp_path / "imu.tum").write_text("".join(Path("imu.tum").read_text().splitlines(True)[9:]))
    _, *rows = evaluate("--no-plot imu.tum", tmp_path / "imu.tum", "euroc").splitlines()
    assert [row.split()[0] for row in rows] == [f"{one.name}/imu.tum" for one in (files, tmp_path)]
    assert "different stamps" in caplog.text


def test_a_run_with_no_truth_is_plotted(evaluate):
    assert "none of 24 poses" in evaluate("camera.tum")
    assert Path("camera.png").read_bytes().startswith(PNG)
    figures = json.loads(evaluate("camera.tum --json --no-plot --covariance sigma.csv"))
    assert figures == {"poses": 24, "scored": 0, "seconds": 1.15}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("imu.tum poses.bag", "(/mocap, /odom); choose one with --truth-topic"),
        ("imu.tum mocap.tum --truth-topic /mocap", "not a bag"),
        ("imu.tum tum --truth-topic /mocap", "not a bag"),
        ("imu.tum absent.bag", "absent.bag does not exist"),
        ("imu.tum --truth-frame imu", "--truth-frame needs a truth"),
        ("imu.tum mocap.tum --frame imu --truth-frame camera", "with --calibration"),
        ("imu.tum euroc --calibration absent.yaml", "absent.yaml does not exist"),
        ("imu.tum imu.tum euroc", "named twice"),
        ("imu.tum absent.tum euroc", "absent.tum does not exist"),
        ("imu.tum camera.tum euroc --covariance sigma.csv", "2 estimates and 1 of --covariance"),
        ("imu.tum camera.tum euroc --plot camera.tum", "choose another output"),
    ],
)
def test_a_mistake_is_one_line_with_its_remedy(evaluate, words, message):
    (line,) = evaluate(words, status=1).splitlines()
    assert message in line


def test_the_real_tum_truth_scores_an_estimate_of_the_imu(shared, evaluate, tmp_path):
    folder, scorer = shared("data/tum_fr1_rpy"), runpy.run_path(str(shared("tools/score.py")))
    truth = read_trajectory(folder)
    camera = replace(truth, rotations=exp(np.radians([1, 1.2, 0])) @ truth.rotations)
    turn = load_calibration(folder / "calibration.yaml").mounting.camera_from_imu
    write_trajectory(tmp_path / "camera.tum", camera)
    write_trajectory(tmp_path / "imu.tum", replace(camera, rotations=camera.rotations @ turn))
    expected = scorer["score"](tmp_path / "camera.tum", folder)["total"]
    figures = json.loads(evaluate("--json --no-plot", tmp_path / "imu.tum", folder))
    assert figures["total"] == pytest.approx(expected, abs=1e-3)
