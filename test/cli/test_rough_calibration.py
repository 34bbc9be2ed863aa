"""`gyroless run` from a rough calibration, and the file that it saves."""

from dataclasses import replace

import pytest
import yaml

from gyroless_ros import GyrolessError, load_calibration, open_recording, save_calibration
from gyroless_ros.cli import main
from gyroless_ros.evaluation.metrics import score
from gyroless_ros.io.phone_defaults import typical_calibration
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.simulation import PHONE, SCENES, Simulation, resized


@pytest.fixture(scope="module")
def waved(tmp_path_factory):
    """A phone with an 80° view, whose accelerometer's stamps are 38 ms early."""
    device = replace(
        PHONE,
        camera=replace(PHONE.camera, fx=381.0, fy=381.0),
        mounting=replace(PHONE.mounting, time_offset=-0.038),
    )
    folder = tmp_path_factory.mktemp("learning") / "waved"
    Simulation(resized(replace(SCENES["wave"], duration=7, calibration=device), 320)).write(folder)
    return folder


@pytest.mark.slow
def test_a_typical_phone_becomes_this_one(waved, tmp_path, capsys):
    out, saved = tmp_path / "out.tum", tmp_path / "learnt.yaml"
    command = ["run", str(waved), "-o", str(out), "--save-calibration", str(saved)]
    assert main([*command, "--calibration", "phone"]) == 0
    printed = capsys.readouterr()
    assert "focal length (px)" in printed.out
    assert all(line.startswith("wrote ") for line in printed.err.splitlines())
    assert score(read_trajectory(out), open_recording(waved).ground_truth()).total < 1.5
    learnt, keys = load_calibration(saved), yaml.safe_load(saved.read_text())["cam0"]
    assert abs(learnt.camera.fx - 190.5) < 3 * keys["focal_length_std"] < 8
    assert learnt.mounting.time_offset == pytest.approx(-0.038, abs=0.005)
    assert learnt.readout_time == pytest.approx(0.025, abs=0.005)
    assert not learnt.camera.is_rough

    before = saved.read_bytes()
    assert main(command) == main([*command, "--calibration", str(saved)]) == 1
    assert saved.read_bytes() == before


@pytest.mark.slow
def test_with_learning_off_there_is_nothing_to_save(waved, tmp_path, capsys):
    command = ["run", str(waved), "-o", f"{tmp_path}/out.tum", "--s", "learn_calibration=false"]
    assert main([*command, "--save-calibration", f"{tmp_path}/new.yaml"]) == 1
    assert "no calibration has been learnt" in capsys.readouterr().err
    assert [path.name for path in tmp_path.iterdir()] == ["out.tum"]


@pytest.mark.slow
def test_a_file_named_phone_keeps_its_meaning(waved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert open_recording(waved, "phone").calibration.camera == typical_calibration(320, 240).camera
    save_calibration("phone", PHONE)
    assert open_recording(waved, "phone").calibration.camera == PHONE.camera


def test_a_file_says_which_of_its_parts_are_rough(tmp_path):
    path = tmp_path / "rough.yaml"
    save_calibration(path, replace(PHONE, camera=typical_calibration(640, 480).camera))
    loaded = load_calibration(path)
    assert (loaded.camera.is_rough, loaded.mounting.is_rough) == (True, False)
    path.write_text(path.read_text().replace("[intrinsics]", "[lens]"))
    with pytest.raises(GyrolessError, match="rough must list"):
        load_calibration(path)
