"""A phone's recording: it survives any end of its process, and no take goes unnoticed."""

import logging
import shutil
import signal
import subprocess
import sys

import pytest
from helpers import ROOT
from helpers import tiny_recording as tiny
from helpers.handset import jpeg_of
from helpers.releases import each_release

from gyroless_ros import GyrolessError, open_recording
from gyroless_ros.cli import main
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.phone.takes import Takes

# One recording has a single frame, and one meets a limit of the file's size within a row.
RECORD_AND_DIE = """
import os, pathlib, resource, signal, sys
from helpers import tiny_recording as tiny
import cv2
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.phone.takes import Takes

def record(name, count):
    takes = Takes(pathlib.Path(name))
    for frame, samples in paired(tiny.frames(count), tiny.samples()):
        for sample in samples:
            takes.add_sample(sample)
        takes.add_frame(frame.stamp_ns, cv2.imencode(".jpg", frame.image)[1], tiny.CALIBRATION)
    return takes

kept = record("walk", 10), record("blink", 1), record("full", 3)
limit = os.path.getsize("full/mav0/imu0/data.csv") + 20
resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
kept[2].add_sample(tiny.samples()[-1])
print(kept[2].fault, flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


def run(recording, output):
    return main(["run", str(recording), "-o", str(output)])


def test_a_killed_recorder_and_a_full_disk_leave_recordings_that_run(tmp_path):
    script = f"import sys; sys.path[:0] = {[str(ROOT), str(ROOT / 'test')]}\n{RECORD_AND_DIE}"
    child = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert child.returncode == -signal.SIGKILL, child.stderr
    assert b"the recording has stopped" in child.stdout
    assert sorted(path.name for path in tmp_path.iterdir()) == ["blink", "full", "walk"]
    for name, count in (("walk", 10), ("blink", 1), ("full", 3)):
        assert run(tmp_path / name, tmp_path / "out.tum") == 0
        assert len(read_trajectory(tmp_path / "out.tum")) == count
        assert open_recording(tmp_path / name).calibration.camera == tiny.CAMERA
        assert (tmp_path / name / "mav0/imu0/data.csv").read_text().endswith("\n")

    table = tmp_path / "walk/mav0/imu0/data.csv"
    whole, given = (
        table.read_text(),
        [s for _, some in paired(tiny.frames(10), tiny.samples()) for s in some],
    )
    for cut in ("", "-", "1.5e-"):
        table.write_text(whole + (cut and f"{given[-1].stamp_ns + 1},0.0,0.0,0.0,1.0,2.0,{cut}"))
        assert list(open_recording(tmp_path / "walk").imu_samples()) == given


def test_frames_with_no_samples_begin_no_take_and_nothing_is_overwritten(tmp_path):
    takes, (frame, *_) = Takes(tmp_path / "later" / "walk"), tiny.frames()
    takes.add_frame(frame.stamp_ns, jpeg_of(frame.image), tiny.CALIBRATION)
    assert (takes.fault, list(tmp_path.iterdir())) == (None, [])
    (tmp_path / "later").write_text("in the way")
    takes.add_sample(tiny.samples()[0])
    takes.add_frame(frame.stamp_ns, jpeg_of(frame.image), tiny.CALIBRATION)
    assert "the recording has stopped" in takes.fault
    for path, cause in (("", "not empty"), ("later", "is a file"), ("later/walk", "cannot write")):
        with pytest.raises(GyrolessError, match=cause):
            Takes(tmp_path / path)


@each_release
def test_run_names_the_takes_that_it_leaves_out(release, tmp_path, caplog, capsys):
    walk, out = tmp_path / "walk", tmp_path / "out.tum"
    shutil.copytree(release / "stored" / "phone_recording", walk)
    shutil.copytree(walk / "take2", walk / "take10")
    (walk / "take3").mkdir()
    with caplog.at_level(logging.WARNING):
        assert run(walk, out) == run(walk / "take2", out) == 0
    assert [line.split("leaves out ")[1] for line in caplog.messages if "3 takes" in line] == [
        f"{walk}/take2, {walk}/take10",
        f"{walk}, {walk}/take10",
    ]

    # As a release stored it when a laptop had connected before the phone.
    table = walk / "mav0/imu0/data.csv"
    heading, *rows = table.read_text().splitlines()
    late = [f"{int(row[:19]) + 20 * 10**9}{row[19:]}" for row in rows]
    table.write_text("\n".join([heading, *late]))
    assert run(walk, out) == 1
    assert f"a laptop; use another take, such as {walk}/take2" in capsys.readouterr().err
