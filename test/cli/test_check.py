from itertools import islice

import cv2
import numpy as np
import pytest
from helpers import tiny_recording as tiny

import gyroless_ros
from gyroless_ros import Calibration, Mounting
from gyroless_ros.cli import main
from gyroless_ros.core.diagnoses import FROZEN_CAMERA
from gyroless_ros.core.geometry.rotations import exp


def check(folder):
    return main(["check", str(folder)])


def test_check_passes_a_sound_recording(tmp_path, capsys):
    assert check(tiny.write(tmp_path / "r")) == 0
    report = capsys.readouterr().out
    for fact in ("256x192", "20.0 Hz", "200.0 Hz", "9.81 m/s²", "corners", "Nothing to fix"):
        assert fact in report


FAULTS = {
    "reads in g": (0, {"readings": tiny.scaled(tiny.samples(), 0.1)}),
    "gravity has been removed": (1, {"readings": tiny.scaled(tiny.samples(), 0.01)}),
    "1.0 hours": (1, {"readings": tiny.shifted(tiny.samples(), 3601 * 10**9)}),
    "both starts and ends late": (0, {"readings": tiny.shifted(tiny.samples(), 8 * 10**8)}),
    "camera has gaps (1, the longest 0.55 s)": (
        0,
        {"images": tiny.frames()[:5] + tiny.frames()[15:]},
    ),
    "too little texture": (0, {"images": [f._replace(image=f.image * 0) for f in tiny.frames()]}),
    "256x100": (1, {"images": [f._replace(image=f.image[:100]) for f in tiny.frames()]}),
    "no camera calibration": (1, {"calibration": None}),
}


@pytest.mark.parametrize("words", FAULTS)
def test_check_says_what_to_fix(tmp_path, capsys, words):
    status, changes = FAULTS[words]
    assert check(tiny.write(tmp_path / "r", **changes)) == status
    facts, findings = capsys.readouterr().out.split("\n\n")
    assert words in findings
    assert "accelerometer  " in facts


def test_check_notices_a_wrong_mounting(shared, tmp_path, capsys):
    recording = gyroless_ros.open_recording(shared("data/tum_fr1_rpy"))
    turned = exp(np.array([0, 0, np.pi / 2])) @ recording.calibration.mounting.camera_from_imu
    wrong = Calibration(recording.calibration.camera, Mounting(turned))
    frames = list(islice(recording.frames(), 0, 150, 2))
    folder = tiny.write(tmp_path / "r", frames, recording.imu_samples(), wrong)
    assert check(folder) == 0
    assert "the extrinsic or an axis is wrong" in capsys.readouterr().out


def test_run_and_check_name_a_frozen_camera_in_the_same_words(tmp_path, capsys, caplog):
    images = [
        one._replace(image=tiny.frames()[min(k, 5)].image) for k, one in enumerate(tiny.frames(40))
    ]
    folder = tiny.write(tmp_path / "r", images, tiny.samples(count=40))
    assert check(folder) == 0
    assert FROZEN_CAMERA.message in capsys.readouterr().out
    assert main(["run", str(folder), "-o", str(tmp_path / "out.tum")]) == 0
    assert FROZEN_CAMERA.message in caplog.text + capsys.readouterr().err


@pytest.mark.parametrize("command", [["check"], ["run", "-o", "out.tum"]])
def test_a_mask_is_read_or_refused(tmp_path, capsys, monkeypatch, command):
    monkeypatch.chdir(tmp_path)
    arguments = [*command, str(tiny.write(tmp_path / "r")), "--mask", "mask.png"]
    (tmp_path / "mask.png").write_text("no picture")
    assert main(arguments) == 1
    assert "cannot read the mask" in capsys.readouterr().err
    cv2.imwrite("mask.png", np.zeros((96, 128), np.uint8))
    assert main(arguments) == 1
    assert "the mask hides the whole image" in "".join(capsys.readouterr())
    cv2.imwrite("mask.png", 255 * np.tri(96, 128, 60, np.uint8))
    assert main(arguments) == 0


def test_check_reports_a_guessed_camera_and_an_unreadable_gyro(tmp_path, capsys):
    folder, chain = tiny.write(tmp_path / "r"), tmp_path / "chain.yaml"
    gyroless_ros.save_calibration(chain, tiny.CALIBRATION)
    chain.write_text(chain.read_text() + chain.read_text().replace("cam0", "cam1"))
    with (folder / "mav0/imu0/data.csv").open("a") as table:
        table.write(f"{tiny.samples()[-1].stamp_ns + 5 * 10**6},#DIV/0!,0,0,0,0,9.8\n")
    assert main(["check", str(folder), "--calibration", str(chain)]) == 0
    report = capsys.readouterr().out
    assert "warning: using cam0, of the cameras in" in report
    assert "warning: methods that read the gyro will refuse this recording" in report
