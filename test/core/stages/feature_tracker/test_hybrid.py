from dataclasses import replace

import cv2
import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import exp, norms
from gyroless_ros.core.matching import common
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker.hybrid import HybridTracker
from gyroless_ros.core.values import Frame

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
