"""Wide lenses through the commands, and back into a file."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import tiny_recording as tiny
from helpers.wide_lenses import WIDE_LENSES

from gyroless_ros import load_calibration, open_recording, save_calibration
from gyroless_ros.cli import main
from gyroless_ros.evaluation.metrics import score
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.simulation import SCENES, Simulation


@pytest.mark.parametrize("camera", WIDE_LENSES.values(), ids=WIDE_LENSES)
def test_a_saved_lens_reads_back_exactly(tmp_path, camera):
    camera = camera.resized(333, 333)
    save_calibration(tmp_path / "a.yaml", replace(tiny.CALIBRATION, camera=camera))
    assert load_calibration(tmp_path / "a.yaml").camera == camera


@pytest.mark.slow
def test_a_run_follows_a_double_sphere_and_saves_it_again(tmp_path):
    camera, scene = WIDE_LENSES["ds"].resized(256, 256), SCENES["wave"]
    device = replace(scene.calibration, camera=camera)
    Simulation(replace(scene, calibration=device, duration=2, frame_rate=15)).write(tmp_path / "r")
    command = f"run {tmp_path}/r -o {tmp_path}/a.tum --save-calibration {tmp_path}/new.yaml"
    assert main(command.split()) == 0
    assert score(read_trajectory(tmp_path / "a.tum"), read_trajectory(tmp_path / "r")).total < 3
    saved, pixels = load_calibration(tmp_path / "new.yaml").camera, np.eye(2) * 100 + 128
    assert saved.projection == "ds"
    assert saved.rays(pixels) == pytest.approx(camera.rays(pixels), abs=0.01)


def test_a_bag_keeps_a_wide_lens_in_its_file_and_not_as_a_pinhole(tmp_path, caplog):
    camera = WIDE_LENSES["omni"].resized(256, 192)
    folder = tiny.write(tmp_path / "r", calibration=replace(tiny.CALIBRATION, camera=camera))
    assert main(f"convert {folder} -o {tmp_path}/bag".split()) == 0
    assert "CameraInfo cannot hold the camera model omni" in caplog.text
    assert open_recording(tmp_path / "bag").calibration.camera == camera
    (tmp_path / "bag/calibration.yaml").unlink()
    assert open_recording(tmp_path / "bag").partial_calibration.camera is None
