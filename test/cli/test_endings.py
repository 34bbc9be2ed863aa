"""A command that is stopped, or cannot write, leaves no debris and no mix of old and new."""

import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from helpers import tiny_recording as tiny

import gyroless_ros
from gyroless_ros import GyrolessError
from gyroless_ros.cli import common, main, simulate
from gyroless_ros.evaluation import plots  # noqa: F401  (its font cache must meet no limit)
from gyroless_ros.io.output import safe_output, together
from gyroless_ros.io.signals import terminate_as_interrupt, uninterrupted
from gyroless_ros.io.trajectory import AttitudeWriter


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tiny.write(tmp_path_factory.mktemp("endings") / "recording")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    """An empty working folder, and signals as a terminal leaves them."""
    monkeypatch.chdir(tmp_path)
    old = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, old)


def gyroless(*arguments):
    return main([str(argument) for argument in arguments])


def contents(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def earlier(folder, *names):
    for name in names:
        (folder / name).write_text("earlier")
    return contents(folder)


@contextmanager
def file_size_limit(size):
    """As `ulimit -f`. Python would save a cut .pyc file under it."""
    old, had_bytecode_off = resource.getrlimit(resource.RLIMIT_FSIZE), sys.dont_write_bytecode
    sys.dont_write_bytecode = True
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, old[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, old)
        sys.dont_write_bytecode = had_bytecode_off


def signal_midway(monkeypatch, number):
    def progress(items, *_):
        for index, item in enumerate(items):
            if index == 2:
                signal.raise_signal(number)
            yield item

    monkeypatch.setattr(common, "progress", progress)
    monkeypatch.setattr(simulate, "progress", progress)


@pytest.mark.parametrize(("limit", "failing"), [(1600, "out.tum"), (8000, "out.svg")])
def test_a_run_that_cannot_write_one_output_replaces_none(folder, tmp_path, capsys, limit, failing):
    before = earlier(tmp_path, "out.tum", "rpy.csv", "out.svg")
    options = "-o", "out.tum", "--rpy", "rpy.csv", "--plot", "out.svg", "--method", "mahony"
    with file_size_limit(limit):
        assert gyroless("run", folder, *options) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert f"cannot write {failing}: File too large" in line
    assert contents(tmp_path) == before


@pytest.mark.parametrize("storage", ["sqlite3", "mcap"])
def test_a_bag_that_cannot_be_written_is_one_line(folder, tmp_path, capsys, storage):
    with file_size_limit(100_000):
        assert main(f"convert {folder} -o new/bag --storage {storage}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot write new/bag" in line
    assert not contents(tmp_path)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGHUP])
def test_a_stopped_run_puts_all_its_rows_beside_an_earlier_run(
    folder, tmp_path, monkeypatch, number
):
    earlier(tmp_path, "out.tum")
    signal_midway(monkeypatch, number)
    assert gyroless("run", folder, "-o", "out.tum", "--rpy", "rpy.csv", "--method=mahony") == 130
    rows = {name: len(text.splitlines()) for name, text in contents(tmp_path).items()}
    assert rows == {"out.tum": 1, "out.interrupted.tum": 2, "rpy.interrupted.csv": 3}


def test_a_stopped_simulation_leaves_nothing(tmp_path, monkeypatch):
    signal_midway(monkeypatch, signal.SIGHUP)
    assert gyroless("simulate", "-o", "room", "--width", 32, "--duration", 0.2) == 130
    assert not contents(tmp_path)


def test_a_run_under_nohup_ignores_the_hangup(folder, tmp_path, monkeypatch):
    signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal_midway(monkeypatch, signal.SIGHUP)
    assert gyroless("run", folder, "-o", "out.tum", "--method", "mahony") == 0
    assert len(contents(tmp_path)["out.tum"].splitlines()) == tiny.FRAME_COUNT


def test_a_signal_waits_until_the_outputs_are_in_place():
    steps = []
    with pytest.raises(KeyboardInterrupt), terminate_as_interrupt(), uninterrupted():
        signal.raise_signal(signal.SIGTERM)
        steps.append("placed")
    assert steps == ["placed"]


def test_an_output_that_cannot_take_its_place_brings_back_the_others(tmp_path):
    before = earlier(tmp_path, "a")
    with pytest.raises(GyrolessError, match="cannot write c"), together():
        for name in "abc":
            with safe_output(name) as path:
                path.write_text("new")
        (tmp_path / "c").mkdir()
    assert contents(tmp_path) == before | {"c": False}


def test_a_writer_of_several_files_replaces_all_or_none_without_a_command(tmp_path):
    before = earlier(tmp_path, "out.tum", "rpy.csv")
    writer = AttitudeWriter("out.tum", rpy_path="rpy.csv")
    for attitude in tiny.clean_attitudes():
        writer.write(attitude)
    with pytest.raises(GyrolessError, match=r"cannot write out\.tum"), file_size_limit(1600):
        writer.close()
    assert contents(tmp_path) == before


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
def test_a_full_standard_output_is_one_line(tmp_path):
    np.savetxt("a.tum", [[t, 0, 0, 0, 0, 0, 0, 1] for t in (0.1, 0.2, 0.3)], "%g")
    script = "import sys; from gyroless_ros.cli import main; sys.exit(main())"
    with Path("/dev/full").open("w") as full:
        command = sys.executable, "-c", script, "evaluate", tmp_path / "a.tum", "--no-plot"
        package = Path(gyroless_ros.__file__).parents[1]
        done = subprocess.run(command, cwd=package, stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.stderr == "gyroless: cannot print the result: No space left on device\n"
    assert done.returncode == 1
