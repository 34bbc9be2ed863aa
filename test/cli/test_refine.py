"""`gyroless refine`: its arguments, its folder and its summary. Most tests skip the smoothing."""

import errno
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, dotted
from helpers import tiny_recording as tiny
from helpers.interface import parser_of

from gyroless_ros import load_calibration, load_map
from gyroless_ros.cli import main
from gyroless_ros.cli import refine as command
from gyroless_ros.io.trajectory import read_covariances, read_trajectory

FILES = "calibration.yaml images points.ply points_1.ply sparse trajectory.tum".split()  # noqa: SIM905
FILES += ["transforms.json", "transforms_1.json", "view.html"]
MAP = min((ROOT / "test" / "releases" / "maps").glob("*.map"))
SIDE_OUTPUTS = "--rpy rpy.csv --covariance out/more/covariance.csv --save-map a.map"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    return tiny.write(tmp_path_factory.mktemp("refine") / "recording")


@pytest.fixture(scope="module")
def result():
    refined = dotted.calibration_of(replace(tiny.CAMERA, fx=222.0))
    return replace(dotted.reconstruction(refined), map=load_map(MAP))


@pytest.fixture
def gyroless(recording, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda options, name="refine": main([name, str(recording), *options.split()])


@pytest.fixture
def smoother(monkeypatch, result):
    """Stands in for the smoothing. It keeps its arguments, and can do something meanwhile."""

    def refine(recording, *options):
        refine.calls.append(options)
        options[-1]("smoothing", 1, None)
        refine.meanwhile()
        return refine.result

    refine.calls, refine.result, refine.meanwhile = [], result, lambda: None
    monkeypatch.setattr(command, "refine", refine)
    return refine


def listing(folder="."):
    return sorted(path.name for path in Path(folder).iterdir())


def test_it_writes_the_folder_and_says_what_is_in_it(gyroless, smoother, result, capsys):
    assert gyroless("-o new/out --frame camera") == 0
    assert (listing("new"), listing("new/out")) == (["out"], FILES)
    positions = [attitude.camera_position for attitude in result.attitudes]
    written = read_trajectory("new/out/trajectory.tum")
    np.testing.assert_allclose(written.positions, positions, atol=1e-6)
    assert load_calibration("new/out/calibration.yaml").camera == result.calibration.camera
    figures, summary = capsys.readouterr()
    assert "focal length (px)" in figures
    assert all(name in summary.splitlines()[0] for name in FILES)
    assert "20 poses, 6 keyframes" in summary and "1 loop closure\n" in summary
    assert "mean reprojection error 0.2" in summary and "scale" not in summary
    assert "vision was lost from 0.5 to 0.8 s" in summary and "2 parts" in summary
    assert "sparse/1, from 0.8 to 1.0 s: 2 keyframes" in summary


def test_it_takes_every_option_of_run(gyroless, smoother, monkeypatch, capsys):
    assert set(parser_of("refine")._option_string_actions) == set(
        parser_of("run")._option_string_actions
    )
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    options = f"--method hybrid --compass --set max_features=90 --planar --world map --map {MAP}"
    sides = "--rpy rpy.csv --covariance out/more/covariance.csv --save-map out/a.map"
    assert gyroless(f"-o out {options} {sides} --save-calibration learnt.yaml") == 0
    ((method, parameters, compass, mask, saved_map, _),) = smoother.calls
    assert (method, compass, mask, len(saved_map)) == ("hybrid", True, None, len(load_map(MAP)))
    assert parameters.planar and parameters.max_features == 90
    assert listing() == ["learnt.yaml", "out", "rpy.csv"]
    assert listing("out") == sorted([*FILES, "a.map", "more"])
    assert len(read_covariances("out/more/covariance.csv")[0]) == 20
    assert len(load_map("out/a.map")) == len(saved_map)
    shown = capsys.readouterr().err
    assert "smoothing: 1" in shown and "writing the images" in shown and "wrote rpy.csv" in shown


def test_with_no_points_and_no_map_it_gives_the_rest(gyroless, smoother, result, capsys):
    smoother.result = replace(dotted.without_points(result), map=None)
    assert gyroless("-o out --save-map a.map") == 1
    assert listing() == ["out"]
    assert listing("out") == [name for name in FILES if not name.endswith(".ply")]
    summary = capsys.readouterr().err
    assert "there are no points" in summary and "the scale is unknown" in summary
    assert "a.map was not written" in summary and "wrote a.map" not in summary


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-o empty", "empty exists"),
        ("-o file", "file exists"),
        ("-o dangling", "dangling exists"),
        ("-o missing/../empty", "exists"),
        ("-o file/out", "cannot write file/out"),
        ("-o out --world odom", "not in the odom frame"),
        ("-o out --set max_feature=3", "did you mean"),
        ("-o out --mask absent.png", "absent.png does not exist"),
        ("-o out --map file", "not a gyroless map"),
        ("-o out --save-map file", "is not a map"),
        ("-o out --save-calibration file", "a calibration file is never overwritten"),
        ("-o out --rpy file/rpy.csv", "cannot write file/rpy.csv"),
        ("-o out --rpy out", "named twice"),
        ("-o new/out --rpy new", "is a folder"),
        ("-o out --rpy out/a --covariance out/a/b", "within the file out/a"),
        ("-o out --rpy out/trajectory.tum", "its own trajectory.tum"),
        ("-o out --save-map out/sparse/0/a.map", "its own sparse"),
    ],
)
def test_a_wrong_argument_is_refused_before_the_work(gyroless, smoother, capsys, options, reason):
    Path("empty").mkdir()
    Path("file").write_text("mine")
    Path("dangling").symlink_to("nowhere")
    assert gyroless(options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert reason in line and not smoother.calls
    assert (listing(), listing("empty")) == (["dangling", "empty", "file"], [])


@pytest.mark.parametrize("make", [Path.mkdir, Path.touch, lambda path: path.symlink_to("nowhere")])
def test_what_takes_the_name_during_the_run_is_not_replaced(gyroless, smoother, capsys, make):
    Path("rpy.csv").write_text("earlier")
    smoother.meanwhile = lambda: make(Path("out"))
    assert gyroless(f"-o out {SIDE_OUTPUTS}") == 1
    assert "another program created that path" in capsys.readouterr().err
    assert listing() == ["out", "rpy.csv"] and not Path("out/view.html").exists()
    assert Path("rpy.csv").read_text() == "earlier"


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM, "a full disk"])
def test_a_run_that_stops_at_its_last_file_leaves_nothing(
    gyroless, smoother, monkeypatch, capsys, caplog, ending
):
    def fsync(_descriptor):
        assert all(name.startswith(".") for name in listing())  # as SIGKILL would leave it
        if isinstance(ending, str):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        signal.raise_signal(ending)

    monkeypatch.setattr(os, "fsync", fsync)  # which only saving the map calls
    assert gyroless(f"-o out {SIDE_OUTPUTS}") == (1 if isinstance(ending, str) else 130)
    assert listing() == []
    assert "wrote" not in capsys.readouterr().err and not caplog.text


def test_run_points_to_refine_for_the_name_of_a_3d_file(gyroless, capsys, caplog):
    for name in ("transforms.json", "points.ply", "hall/view.html"):
        assert gyroless(f"-o {name}", "run") == 1
        assert "gyroless refine" in capsys.readouterr().err and listing() == []
    assert gyroless("-o poses.json --method mahony", "run") == 0
    assert "gyroless refine" in caplog.text
    assert len(read_trajectory("poses.json")) == tiny.FRAME_COUNT
