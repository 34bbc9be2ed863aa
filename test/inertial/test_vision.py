import subprocess
import sys
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inertial_cases import localisation_errors, position_error

from gyroless_ros.errors import GyrolessError
from gyroless_ros.evaluation.metrics import as_trajectory, score
from gyroless_ros.geometry.camera import Camera
from gyroless_ros.geometry.rotations import angle_of, exp, norms, unit
from gyroless_ros.inertial.eight_point import eight_point
from gyroless_ros.inertial.tracker import HybridTracker
from gyroless_ros.inputs.ordering import paired
from gyroless_ros.io.recording import open_recording
from gyroless_ros.methods import create, track
from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import Preset
from gyroless_ros.simulation import SCENES, ImuErrors, Simulation, resized
from gyroless_ros.stages.matching import common
from gyroless_ros.values import Frame, ImuSample, Status

CAMERA = Camera(320, 240, 250.0, 250.0, 159.5, 119.5)
WALL = replace(CAMERA, width=900, height=900, cx=450.0, cy=450.0)
NOISE = cv2.GaussianBlur(np.random.default_rng(0).random((900, 900)), (0, 0), 2.5)
TEXTURE = cv2.normalize(NOISE, None, 0, 255, cv2.NORM_MINMAX, cv2.CV_8U)


def view(index, rotation, gain=1.0):
    warp = CAMERA.matrix @ rotation.T @ np.linalg.inv(WALL.matrix)
    image = cv2.warpPerspective(TEXTURE, warp, (CAMERA.width, CAMERA.height))
    return Frame(10**9 + index * 50_000_000, (gain * image).astype(np.uint8))


def new_tracker():
    return HybridTracker(CAMERA, 0.0, Parameters(), Preset())


def pixel_errors(first, last, rotation):
    before, now = common(first.ids, last.ids)
    return norms(first.rays[before] - last.rays[now] @ rotation.T) * CAMERA.focal


def test_warped_templates_follow_a_quarter_turn_of_roll_by_vision_alone():
    tracker = new_tracker()
    turns = [exp(np.array([0, 0, np.pi / 2 * (step / 24) ** 2])) for step in range(25)]
    first, *_, last = (
        tracker.step(view(step, turn, 1 - step / 50)) for step, turn in enumerate(turns)
    )
    errors = pixel_errors(first, last, turns[-1])
    assert len(errors) > 0.4 * len(first.ids)
    assert np.quantile(errors, 0.95) < 0.3
    assert (np.diff(last.ids) > 0).all()


def test_a_gyro_carries_lost_features_through_the_dark_to_their_old_ids():
    tracker, turn, rotation = new_tracker(), exp(np.array([0.02, 0.05, 0.15])), np.eye(3)
    first = tracker.step(view(0, rotation))
    for step in range(1, 6):
        rotation = rotation @ turn
        last = tracker.step(view(step, rotation, gain=step == 5), turn)
        assert step == 5 or len(last.ids) == 0
    errors = pixel_errors(first, last, rotation)
    assert len(errors) > 0.4 * len(first.ids)
    assert errors.max() < 1


def test_features_lost_for_long_are_given_up():
    tracker = new_tracker()
    first, *_, last = (tracker.step(view(n, np.eye(3), gain=n % 13 == 0)) for n in range(14))
    assert last.ids.min() > first.ids.max()


@given(st.integers(0, 1000))
def test_eight_point_survives_a_quarter_of_false_matches(seed):
    rng = np.random.default_rng(seed)
    points = rng.uniform((-3, -2, 3), (3, 2, 8), (80, 3))
    rotation, position = exp(0.1 * rng.standard_normal(3)), unit(rng.standard_normal(3))
    second = unit((points - position) @ rotation)
    second[:20] = np.roll(second[:20], 1, axis=0)
    found = eight_point(unit(points), second, 1e-4)
    assert angle_of(found.rotation @ rotation.T) < 0.005
    assert found.position @ position > 0.999
    assert found.inliers[20:].all()


def test_false_matches_at_most_double_the_error_of_localisation():
    clean, spoilt = localisation_errors(0, 40), localisation_errors(0.3, 40)
    assert (clean < (0.04, 0.4)).all()
    assert (spoilt < 2 * clean).all()


def test_a_rendered_room_with_a_biased_gyro_and_a_blackout():
    scene = replace(SCENES["room"], duration=8, imu=ImuErrors(gyro_bias=(0.02, -0.03, 0.05)))
    recording = Simulation(resized(scene, 376))
    estimator, attitudes = create(recording.calibration, "inertial"), []
    for index, (frame, samples) in enumerate(paired(recording.frames(), recording.imu_samples())):
        is_dark = 100 <= index < 104
        attitudes.append(estimator.step(frame._replace(image=frame.image * (not is_dark)), samples))
        assert (attitudes[-1].status == Status.VISION_LOST) == is_dark
    assert score(as_trajectory(attitudes), recording.ground_truth()).total < 1.5
    assert position_error(attitudes, recording.ground_truth()) < 0.02
    with pytest.raises(GyrolessError, match="needs a gyro"):
        later = frame.stamp_ns + 50_000_000
        estimator.step(frame._replace(stamp_ns=later), [ImuSample(later, (9.8, 0, 0))])


def test_the_euroc_clip(shared):
    recording = open_recording(shared("data/euroc_MH_05"))
    attitudes = list(track(recording, "inertial"))
    assert score(as_trajectory(attitudes), recording.ground_truth()).total < 1.5
    assert position_error(attitudes, recording.ground_truth()) < 0.02


def test_only_the_hybrid_preset_brings_this_package_into_the_gyro_free_path(tmp_path):
    Simulation(resized(replace(SCENES["room"], duration=0.3), 376)).write(tmp_path / "room")
    script = """
import sys
from gyroless_ros.cli import main
for method in ("full", "paper", "hybrid"):
    assert main(["run", sys.argv[1], "-o", sys.argv[1] + ".tum", "--method", method]) == 0
    print(*sorted(m[13:] for m in sys.modules if m.startswith(FOLDERS)))
""".replace("FOLDERS", '("gyroless_ros.inertial", "gyroless_ros.quadrotor")')
    said = subprocess.check_output([sys.executable, "-c", script, tmp_path / "room"], text=True)
    assert said.splitlines() == ["", "", "inertial inertial.templates inertial.tracker"]
