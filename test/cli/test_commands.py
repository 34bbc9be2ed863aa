import os
import shutil
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT
from helpers import tiny_recording as tiny
from scipy.spatial.transform import Rotation

from gyroless_ros import kernels
from gyroless_ros.cli import main
from gyroless_ros.io.trajectory import read_covariances, read_trajectory
from gyroless_ros.methods import METHODS


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tiny.write(tmp_path_factory.mktemp("commands") / "recording")


def gyroless(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.mark.parametrize("method", ["full", "paper", "2pt", "5pt", "mahony"])
def test_run_writes_a_row_for_each_image(folder, tmp_path, method):
    out, sigma = tmp_path / "out.tum", tmp_path / "sigma.csv"
    assert gyroless("run", folder, "-o", out, "--method", method, "--covariance", sigma) == 0
    estimate, truth = read_trajectory(out), read_trajectory(folder)
    assert estimate.stamps_ns.tolist() == truth.stamps_ns.tolist()
    assert np.degrees(np.abs(estimate.rotations - truth.rotations).max()) < 1.5
    assert estimate.positions.any() == (method == "full")
    assert len(read_covariances(sigma)[0]) == tiny.FRAME_COUNT


def test_run_writes_the_angles_of_the_chosen_body_and_a_plot(folder, tmp_path):
    out, rpy, plot = (tmp_path / name for name in ("out.tum", "rpy.csv", "out.png"))
    assert gyroless("run", folder, "-o", out, "--frame=camera", "--rpy", rpy, "--plot", plot) == 0
    heading, *rows = (row.split(",") for row in rpy.read_text().splitlines())
    assert heading == ["#timestamp [ns]", "roll [rad]", "pitch [rad]", "yaw [rad]"]
    estimate = read_trajectory(out)
    assert [int(row[0]) for row in rows] == estimate.stamps_ns.tolist()
    rotations = Rotation.from_euler("xyz", np.array(rows, float)[:, 1:]).as_matrix()
    np.testing.assert_allclose(rotations, estimate.rotations, atol=1e-8)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_view_s_angles_are_offered_where_the_body_lies_on_its_side(folder, tmp_path, caplog):
    out, rpy = tmp_path / "out.tum", tmp_path / "rpy.csv"
    assert gyroless("run", folder, "-o", out, "--rp", rpy) == 0
    level = np.loadtxt(rpy, delimiter=",")[:, 1:]  # this accelerometer has the view's axes
    assert (
        gyroless("run", folder, "-o", out, "--rpy", rpy, "--frame=camera", "--rpy-frame=view") == 0
    )
    assert "--rpy-frame" not in caplog.text
    assert rpy.read_text().startswith("#timestamp [ns],view roll [rad],view pitch [rad],view yaw")
    view = np.loadtxt(rpy, delimiter=",")[:, 1:]
    np.testing.assert_allclose(view, np.c_[level, np.zeros(len(level))], atol=2e-3)
    assert gyroless("run", folder, "-o", out, "--rpy", rpy, "--frame=camera") == 0
    assert "angles of the optical frame" in caplog.text and "add --rpy-frame view" in caplog.text


def test_the_version_is_that_of_the_ros_package(capsys):
    with pytest.raises(SystemExit, match="0"):
        gyroless("--version")
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert capsys.readouterr().out == f"gyroless {version}\nkernels: {kernels.IN_USE}\n"


def test_neither_the_gyro_nor_the_truth_changes_the_output(folder, tmp_path):
    samples = [sample._replace(angular_velocity=None) for sample in tiny.samples()]
    bare = tiny.write(tmp_path / "bare", readings=samples)
    shutil.rmtree(bare / "mav0/state_groundtruth_estimate0")
    gyroless("run", folder, "-o", tmp_path / "a")
    gyroless("run", bare, "-o", tmp_path / "b")
    gyroless("run", bare, "-o", tmp_path / "c", "--set", "max_features=60")
    a, b, c = ((tmp_path / name).read_text() for name in "abc")
    assert a == b != c
    assert gyroless("run", bare, "-o", tmp_path / "a", "--method", "mahony") == 1


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--set", "max_feature=99"], "did you mean 'max_features'"),
        (["--set", "max_features=many"], "a whole number"),
        (["--set", "bias_sigma=-1"], "between"),
        (["--method", "ful"], "use full, paper"),
        (["--calibration", "absent.yaml"], "absent.yaml does not exist"),
        (["--covariance", "."], "is a folder"),
        (["--rpy-frame", "view"], "give --rpy FILE.csv too"),
        (["--rpy", "a.csv", "--covariance", "a.csv"], "named twice"),
        (["--plot", "a.txt"], "end its name in .png"),
    ],
)
def test_a_failed_run_is_one_line_and_spares_the_output(folder, tmp_path, capsys, options, words):
    (out := tmp_path / "out.tum").write_text("earlier")
    assert gyroless("run", folder, "-o", out, *options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert out.read_text() == "earlier"


def test_a_run_that_fails_midway_spares_the_output(tmp_path):
    folder = tiny.write(tmp_path / "r", tiny.frames() * 5, tiny.samples() * 5)
    with (folder / "mav0/imu0/data.csv").open("a") as samples:
        samples.write(f"{tiny.START_NS},0,0,0,oops,0,0\n")
    (out := tmp_path / "out.tum").write_text("earlier")
    assert gyroless("run", folder, "-o", out, "--method", "mahony") == 1
    assert out.read_text() == "earlier"
    assert set(tmp_path.iterdir()) == {folder, out}


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGHUP])
def test_an_interrupted_run_leaves_a_readable_output(tmp_path, stop):
    folder = tiny.write(tmp_path / "r", readings=tiny.samples() * 100)
    index = folder / "mav0/cam0/data.csv"
    index.write_text(index.read_text() * 100)
    script = (
        "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "signal.signal(signal.SIGHUP, signal.SIG_DFL); "  # under nohup it would stay ignored
        "from gyroless_ros.cli import main; sys.exit(main())"
    )
    command = [sys.executable, "-c", script, "run", folder, "-o", tmp_path / "out.tum"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while process.poll() is None and not any(map(os.path.getsize, tmp_path.glob(".*/out.tum"))):
            time.sleep(0.02)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    assert len(read_trajectory(tmp_path / "out.tum")) == tiny.FRAME_COUNT
    assert {len(row.split()) for row in (tmp_path / "out.tum").read_text().splitlines()} == {8}


def test_help_lists_methods_and_parameters(capsys):
    with pytest.raises(SystemExit):
        gyroless("run", "--help")
    shown = capsys.readouterr().out
    assert all(name in shown for name in [*METHODS, "max_features"])


def test_importing_the_package_loads_no_numpy_and_run_loads_nothing_heavy():
    script = (
        "import sys, gyroless_ros.cli; assert 'numpy' not in sys.modules; "
        "import gyroless_ros.cli.run; assert not {'matplotlib', 'rosbags'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["full", "paper", "hybrid"])
def test_the_gyro_free_methods_load_none_of_those_with_a_gyro(folder, tmp_path, method):
    script = "import sys, gyroless_ros.cli as cli; assert cli.main() == 0; print(*sys.modules)"
    command = sys.executable, "-c", script, "run", folder, "-o", tmp_path / "a", "--method", method
    loaded = set(subprocess.check_output(command, text=True).split())
    assert "gyroless_ros.core.pipeline" in loaded
    assert not loaded & {"gyroless_ros.inertial", "gyroless_ros.quadrotor"}
