"""`gyroless run` makes a map, localises in it and extends it."""

import re
import shutil
import signal
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, interface
from helpers import tiny_recording as tiny

from gyroless_ros import Pipeline, load_map, methods
from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import angle_of, norms, to_rpy
from gyroless_ros.core.mapping.places import Places
from gyroless_ros.io.euroc_writer import EurocWriter
from gyroless_ros.io.trajectory import read_covariances, read_trajectory
from gyroless_ros.simulation import SCENES, Simulation, resized

pytestmark = pytest.mark.slow

SCENE = resized(replace(SCENES["wave"], duration=6.3, frame_rate=10), 256)
# The frames at which each visit starts and ends, and at which the light goes out in the second.
START, END, LATER, DARK, LAST = 10, 38, 24, 55, 63


def gyroless(*arguments):
    return main([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    """Recordings, and the map and the poses of the first."""
    folder, simulation = tmp_path_factory.mktemp("maps"), Simulation(SCENE)
    frames, samples = list(simulation.frames()), list(simulation.imu_samples())
    dark = [frame._replace(image=0 * frame.image) for frame in frames]
    for name, images in {
        "first_visit": frames[START:END],
        "second_visit": frames[LATER:DARK] + dark[DARK:],
        "dark": dark[:5],
    }.items():
        with EurocWriter(folder / name, simulation.calibration) as writer:
            for frame in images:
                writer.add_frame(frame)
            for sample in samples:
                writer.add_sample(sample)
    tiny.write(folder / "elsewhere")
    options = "--world", "map", "--save-map", folder / "room.map"
    assert gyroless("run", folder / "first_visit", "-o", folder / "first.tum", *options) == 0
    return folder


@pytest.fixture(autouse=True)
def here(made, tmp_path, monkeypatch):
    """A working folder with a copy of the map."""
    monkeypatch.chdir(tmp_path)
    shutil.copy(made / "room.map", "room.map")


def assert_nothing_changed(made):
    assert [path.name for path in Path().iterdir()] == ["room.map"]
    assert Path("room.map").read_bytes() == (made / "room.map").read_bytes()


def interrupt_in(monkeypatch, owner, name, call):
    """Ctrl-C comes as this method is called for that time."""
    method, calls = getattr(owner, name), []

    def interrupted(*arguments):
        calls.append(arguments)
        if len(calls) == call:
            signal.raise_signal(signal.SIGINT)
        return method(*arguments)

    monkeypatch.setattr(owner, name, interrupted)


def test_a_second_visit_is_placed_in_the_map_of_the_first(made, capsys):
    options = "--map room.map --save-map room.map --frame camera --covariance c.csv --rpy a.csv"
    assert gyroless("run", made / "second_visit", "-o", "out.tum", *options.split()) == 0
    first, second = read_trajectory(made / "first.tum"), read_trajectory("out.tum")
    fix = LAST - len(second)
    assert len(first) == END - START
    assert LATER < fix < END - 5
    assert second.stamps_ns[0] == first.stamps_ns[fix - START]

    # The second odometry starts elsewhere, with another yaw, so it would fail these.
    assert norms(first.positions)[LATER - START] > 0.15
    assert np.degrees(angle_of(first.rotations[0].T @ first.rotations[LATER - START])) > 10
    for row in range(END - fix):
        pose = first.rotations[fix - START + row], first.positions[fix - START + row]
        rotation, position = SCENE.calibration.mounting.camera_pose(*pose)
        assert np.degrees(angle_of(rotation.T @ second.rotations[row])) < 3
        assert np.linalg.norm(position - second.positions[row]) < 0.08
    angles = np.loadtxt("a.csv", delimiter=",")[:, 1:]
    np.testing.assert_allclose(angles, [to_rpy(one) for one in second.rotations], atol=1e-6)
    stamps, covariances = read_covariances("c.csv")
    assert stamps.tolist() == second.stamps_ns.tolist()
    assert covariances[-1, 2, 2] > 10 * covariances[DARK - fix - 1, 2, 2] > 0

    old, new = load_map(made / "room.map"), load_map("room.map")
    assert len(new) > len(old)
    np.testing.assert_array_equal(new.poses[: len(old)], old.poses)
    summary = re.fullmatch(
        rf"map: {len(new)} places \({len(new) - len(old)} new\), \d+ fix(?:es)?, 0 loops; first "
        rf"fix after {(fix - LATER) / 10:.1f} s, then localised in (\d+)% of the frames; "
        rf"wrote {Path('room.map').stat().st_size / 1e6:.2f} MB to room.map",
        capsys.readouterr().err.splitlines()[-1],
    )
    assert 100 * (DARK - fix) // len(second) <= int(summary[1]) < 100


def test_the_rows_stay_in_odom_unless_the_map_is_asked_for(made):
    rows = []
    for options in ("--save-map new.map", "--map room.map --world odom"):
        assert gyroless("run", made / "first_visit", "-o", "out.tum", *options.split()) == 0
        rows.append(Path("out.tum").read_text())
    assert rows[0] == rows[1] != (made / "first.tum").read_text()


def test_with_no_fix_it_fails_and_writes_nothing(made, capsys):
    options = "-o out.tum --rpy a.csv --map room.map --save-map room.map"
    assert gyroless("run", made / "elsewhere", *options.split()) == 1
    assert "no place of room.map was recognised" in capsys.readouterr().err
    assert_nothing_changed(made)


def test_an_empty_map_replaces_none_but_the_poses_are_kept(made, capsys):
    assert gyroless("run", made / "dark", "-o", "out.tum", "--save-map", "room.map") == 1
    assert "the map is empty" in capsys.readouterr().err
    assert len(read_trajectory("out.tum")) == 5
    Path("out.tum").unlink()
    assert_nothing_changed(made)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--save-map out.tum", "named twice"),
        ("--save-map a.csv --rpy a.csv", "named twice"),
        ("--map room.map --rpy room.map", "named twice"),
        ("--save-map {recording}", "is a folder"),
        ("--save-map {recording}/mav0/imu0/data.csv", "exists and is not a map"),
        ("--save-map room.map/new.map", "cannot write"),
        ("--map {recording}/calibration.yaml --save-map new/a.map", "not a gyroless map"),
        ("--map none.map", "does not exist"),
        ("--save-map new.map --method paper", "needs positions in metres"),
        ("--world map --method inertial", "needs positions in metres"),
        ("--map room.map --method mahony", "needs positions in metres"),
    ],
)
def test_a_mistake_is_refused_before_the_run(made, capsys, monkeypatch, options, cause):
    monkeypatch.setattr(methods, "follow", None)
    words = [word.format(recording=made / "dark") for word in options.split()]
    assert gyroless("run", made / "dark", "-o", "out.tum", *words) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line
    assert_nothing_changed(made)


def test_ctrl_c_keeps_a_whole_map_beside_the_old_one(made, monkeypatch):
    monkeypatch.setattr(methods, "_BATCH_FRAMES", 1)
    interrupt_in(monkeypatch, Places, "add", 2)  # the graph has this place already
    assert gyroless("run", made / "first_visit", "-o", "out.tum", "--save-map", "room.map") == 130
    assert len(load_map("room.interrupted.map")) == 2
    assert 0 < len(read_trajectory("out.interrupted.tum")) < END - START
    assert Path("room.map").read_bytes() == (made / "room.map").read_bytes()


def test_ctrl_c_before_the_first_fix_keeps_nothing(made, monkeypatch):
    interrupt_in(monkeypatch, Pipeline, "step_many", 1)
    options = "-o out.tum --map room.map --save-map new.map"
    assert gyroless("run", made / "dark", *options.split()) == 130
    assert_nothing_changed(made)


def test_older_flags_keep_their_abbreviations():
    parse = interface.parser_of("run").parse_args
    for flag, shortest in (("--wheel-topic", 3), ("--mask", 4), ("--save-calibration", 4)):
        for length in range(shortest, len(flag)):
            assert parse(["a", "-ob", flag[:length], "c"]) == parse(["a", "-ob", flag, "c"])


def test_the_examples_of_the_guide_run(made):
    for name in ("first_visit", "second_visit"):
        Path(name).symlink_to(made / name)
    names, page = {}, (ROOT / "docs/guides/maps.md").read_text(encoding="utf-8")
    for example in re.findall(r"```python\n(.*?)```", page, re.S):
        exec(example, names)
    np.testing.assert_array_equal(load_map("hall.map").poses, load_map("room.map").poses)
    assert names["attitude"].localisation.fix_count > 0
