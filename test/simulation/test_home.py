from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import label

from gyroless_ros.simulation import SCENES, ImuErrors, Simulation, resized

STEP = 0.02
TIMES = np.arange(0, SCENES["home"].duration, STEP)


@pytest.fixture(scope="module", params=[0, 1])  # one drives clockwise, and the other does not
def home(request):
    scene = replace(SCENES["home"], seed=request.param)
    return scene, *scene.chassis().poses(scene.camera_path(), TIMES)


def spells(condition, seconds):
    """How many times a condition holds for at least this long."""
    return np.count_nonzero(np.bincount(label(condition)[0])[1:] * STEP >= seconds)


def floor_under(places, world):
    heights = np.zeros(len(places))
    for face in (face for face in world.faces if face.kind == "ramp"):
        edges = np.array([face.across, face.down])
        shares = (places - face.corner)[:, :2] @ np.linalg.inv(edges[:, :2])
        is_over = ((shares >= 0) & (shares <= 1)).all(axis=1)
        heights[is_over] = (face.corner + shares @ edges)[is_over, 2]
    return heights


def test_it_drives_laps_with_turns_on_the_spot_reversing_and_stops(home):
    scene, rotations, places = home
    speed, yaw_rate = scene.chassis().twists(scene.camera_path(), TIMES).T
    round_the_island = np.unwrap(np.arctan2(places[:, 1], places[:, 0]))
    assert np.ptp(round_the_island) > 2.5 * 2 * np.pi
    is_standing = np.abs(speed) < 1e-4
    assert spells(is_standing & (np.abs(yaw_rate) > 0.5), 1) >= 7
    assert spells(is_standing & (np.abs(yaw_rate) < 1e-4), 1.9) >= 2
    assert spells(speed < -0.15, 1) >= 3
    sideways = (np.gradient(places, STEP, axis=0) * rotations[:, :, 1]).sum(axis=1)
    assert np.abs(sideways).max() < 1e-4


def test_the_base_rolls_on_the_floor_that_is_drawn(home):
    scene, rotations, places = home
    world, pitch = scene.world(), np.degrees(np.arcsin(rotations[:, 2, 0]))
    is_north = places[:, 1] > 0
    caster = places - 0.16 * rotations[:, :, 0]
    for contact in (places, caster):
        gaps = contact[:, 2] - floor_under(contact, world)
        assert np.abs(gaps[~is_north]).max() < 1e-3
        # A round wheel meets the threshold before its centre does.
        assert np.abs(gaps[np.abs(contact[:, 0]) > 0.11]).max() < 1e-3
    assert places[is_north, 2].max() == pytest.approx(0.015, abs=2e-4)
    for sign in (-1, 1):
        assert spells(~is_north & (np.abs(sign * pitch - 5) < 0.05), 0.8) >= 3
        assert spells(is_north & (sign * pitch > 4), 0.1) >= 3
    heights = scene.camera_path()(TIMES)[1][np.abs(places[:, 0]) > 1.5, 2]
    np.testing.assert_allclose(heights, 0.12, atol=1e-6)


def test_the_accelerometer_feels_the_threshold_and_no_jolt(home):
    scene = replace(home[0], duration=45, imu=ImuErrors((0, 0, 0), 0))
    readings = np.array([sample.acceleration for sample in Simulation(scene).imu_samples()])
    assert 1 < np.abs(readings - readings[0]).max() < 4
    assert np.abs(np.diff(readings, axis=0)).max() < 0.7


@pytest.mark.parametrize("seed", range(6))
def test_the_robot_stays_clear_of_walls_and_furniture(seed):
    scene = replace(SCENES["home"], seed=seed)
    places = scene.chassis().poses(scene.camera_path(), TIMES[::10])[1] + (0, 0, 0.1)
    for face in (face for face in scene.world().faces if face.kind not in ("boards", "ramp")):
        edges = np.array([face.across, face.down])
        shares = np.clip((places - face.corner) @ edges.T / np.square(face.size), 0, 1)
        assert np.linalg.norm(face.corner + shares @ edges - places, axis=1).min() > 0.3


def test_the_seed_varies_it_and_the_duration_does_not():
    first, shorter, other = (
        Simulation(resized(replace(SCENES["home"], **changes), 48)).image(6.0)
        for changes in ({}, {"duration": 7}, {"seed": 1})
    )
    np.testing.assert_array_equal(first, shorter)
    assert np.abs(first.astype(int) - other).mean() > 10
    assert first[-8:].std() > 5  # the floor
