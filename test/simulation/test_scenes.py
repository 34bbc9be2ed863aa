from dataclasses import replace

import cv2
import numpy as np
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from gyroless_ros.cli import main
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, angle_of, exp
from gyroless_ros.core.values import Mounting
from gyroless_ros.io.recording import open_recording
from gyroless_ros.simulation import SCENES, Effects, ImuErrors, Scene, Simulation, flight, resized

PERFECT = ImuErrors((0, 0, 0), 0, (0, 0, 0), 0)


def small(name="room", width=160, **changes):
    return Simulation(resized(replace(SCENES[name], **changes), width))


def mounted(mounting):
    return replace(SCENES["room"].calibration, mounting=mounting)


def columns(simulation):
    return [np.array(column) for column in zip(*simulation.imu_samples(), strict=True)]


@pytest.mark.parametrize("name", ["wave", "walk", "circle", "robot", "home", "car"])
def test_the_imu_integrates_to_the_truth(name):
    mounting = Mounting(exp(np.array([0.3, -1.0, 2.0])), np.array([0.1, -0.2, 0.05]), 0.04)
    simulation = small(name, duration=4, imu=PERFECT, imu_rate=200, calibration=mounted(mounting))
    (stamps, specific_forces, rates), truth = columns(simulation), simulation.ground_truth()
    np.testing.assert_array_equal(stamps, truth.stamps_ns + 40_000_000)

    attitude = truth.rotations[0]
    for rate in (rates[1:] + rates[:-1]) / 2:
        attitude = attitude @ exp(rate * 0.005)
    assert angle_of(attitude.T @ truth.rotations[-1]) < 1e-3

    accelerations = np.einsum("nij,nj->ni", truth.rotations, specific_forces) - GRAVITY * UP
    gained = cumulative_trapezoid(accelerations[1:-1], dx=0.005, axis=0, initial=0)
    velocities = (truth.positions[2:] - truth.positions[:-2]) / 0.01
    np.testing.assert_allclose(velocities - velocities[0], gained, atol=5e-3)


@pytest.mark.parametrize(("name", "cruise"), [("robot", 0.8), ("car", 11.0)])
def test_a_vehicle_starts_under_way_cruises_stops_and_never_slides(name, cruise):
    rotations, positions = SCENES[name].camera_path()(np.arange(0, 90, 0.05))
    velocities = np.einsum("nji,nj->ni", rotations[1:], np.diff(positions, axis=0) / 0.05)
    ahead = velocities[:, 2]
    assert ahead[0] == pytest.approx(cruise, rel=1e-3)
    assert np.mean(ahead > 0.99 * cruise) > 0.15
    assert 2 < np.count_nonzero(np.abs(ahead) < 1e-3) * 0.05 < 15
    assert np.abs(velocities[:, 0]).max() < 0.25 * cruise  # the camera swings out in a corner


def test_a_street_is_rendered():
    assert small("car", 310, duration=1).image(0.5).std() > 20


def test_bias_and_noise_are_as_asked():
    errors = ImuErrors(accelerometer_bias=(0.3, 0, -0.2), accelerometer_noise=0.1)
    excess = columns(small(imu=errors))[1] - columns(small(imu=PERFECT))[1]
    np.testing.assert_allclose(excess.mean(axis=0), (0.3, 0, -0.2), atol=0.01)
    np.testing.assert_allclose(excess.std(axis=0), 0.1, atol=0.01)


def test_images_turn_as_the_truth_and_the_calibration_say():
    simulation = small("spin", width=376)
    camera, mounting = simulation.calibration.camera, simulation.calibration.mounting
    first, second = simulation.image(8.0), simulation.image(8.1)
    corners = cv2.goodFeaturesToTrack(first, 100, 0.05, 8)
    tracked = cv2.calcOpticalFlowPyrLK(first, second, corners, None)[0]
    truth = simulation.ground_truth()
    at = np.searchsorted(truth.stamps_ns, simulation.start_ns + np.array([80, 81]) * 10**8)
    before, after = truth.rotations[at] @ mounting.camera_from_imu.T
    expected = camera.project(camera.rays(corners[:, 0]) @ before.T @ after)
    assert np.median(np.linalg.norm(expected - corners[:, 0], axis=1)) > 10
    assert np.median(np.linalg.norm(expected - tracked[:, 0], axis=1)) < 0.2


@pytest.mark.parametrize(("name", "degrees"), [("pan", 30), ("spin", 360)])
def test_turns_on_the_spot(name, degrees):
    rotations = Rotation.from_matrix(small(name).ground_truth().rotations)
    turned = (rotations[1:] * rotations[:-1].inv()).as_rotvec().sum(axis=0)
    np.testing.assert_allclose(np.degrees(turned), (0, 0, degrees), atol=0.11)


@pytest.mark.parametrize(
    "scene",
    [
        *(scene for scene in SCENES.values() if scene.name != "home"),  # see test_home.py
        replace(SCENES["walk"], seed=5),
        replace(SCENES["corridors"], wing_angle=0.78),
        replace(SCENES["corridors"], wing_angle=-0.78),
    ],
    ids=lambda scene: scene.name,
)
def test_the_camera_stays_clear_of_every_face(scene):
    places = scene.camera_path()(np.arange(0, scene.duration, 0.1))[1]
    for face in scene.world().faces:
        edges = np.array([face.across, face.down])
        shares = np.clip((places - face.corner) @ edges.T / np.square(face.size), 0, 1)
        assert np.linalg.norm(face.corner + shares @ edges - places, axis=1).min() > 0.2


def test_corridors_never_return_and_their_wing_is_turned():
    scene = replace(SCENES["corridors"], wing_angle=np.radians(30))
    places = scene.camera_path()(np.arange(0, 300, 10.0))[1]
    apart = np.linalg.norm(places - places[:, None], axis=2) + 99 * np.eye(30)
    assert apart.min() > 4
    walls = [face.across for face in scene.world().faces if face.kind == "wall"]
    assert {round(np.degrees(np.arctan2(y, x))) % 90 for x, y, _ in walls} == {0, 30}


def test_only_the_organic_style_lacks_lines():
    def line_count(style):
        edges = cv2.Canny(small(width=376, style=style).image(0), 40, 100)
        lines = cv2.HoughLinesP(edges, 1, np.pi / 360, 40, minLineLength=40, maxLineGap=1)
        return 0 if lines is None else len(lines)

    assert 5 * line_count("organic") < min(line_count("furnished"), line_count("repetitive"))


def test_the_seed_decides_everything():
    first, again, other = (small(seed=seed).image(2.0) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first, again)
    assert np.abs(first.astype(int) - other).mean() > 10


@pytest.mark.parametrize(
    "effect",
    [
        {"exposure": 0.05},
        {"noise": 3},
        {"vignetting": 0.3},
        {"exposure_steps": True},
        {"dim_light": True},
        {"moving_object": True},
    ],
    ids=lambda effect: next(iter(effect)),
)
def test_each_effect_shows(effect):
    clean, affected = (small("spin", effects=each) for each in (Effects(), Effects(**effect)))
    changes = [np.abs(clean.image(t) - affected.image(t).astype(int)).mean() for t in (5, 11, 12.5)]
    assert max(changes) > 1


def test_the_command_writes_what_is_in_memory(tmp_path):
    arguments = ["walk", "--duration", "0.2", "--width", "128", "--format", "png"]
    assert main(["simulate", *arguments, "-o", str(tmp_path / "walk")]) == 0
    written, simulation = open_recording(tmp_path / "walk"), small("walk", 128, duration=0.2)
    assert written.frame_count == 6
    for stored, rendered in zip(written.frames(), simulation.frames(), strict=True):
        assert stored.stamp_ns == rendered.stamp_ns
        np.testing.assert_array_equal(stored.image, rendered.image)
    assert list(written.imu_samples()) == list(simulation.imu_samples())
    assert written.calibration.readout_time == 0.025
    np.testing.assert_allclose(written.calibration.mounting.imu_in_camera, (0.03, 0.015, -0.005))
    truths = written.ground_truth(), simulation.ground_truth()
    np.testing.assert_allclose(truths[0].rotations, truths[1].rotations, atol=1e-7)


def test_a_flight_keeps_its_imu_and_carries_the_camera_along_its_truth(tmp_path):
    source = small("wave", 32, duration=3, frame_rate=1)
    source.write(tmp_path / "source")
    scene = flight(tmp_path / "source")
    copy = Simulation(resized(scene, 64))
    assert list(copy.imu_samples()) == list(source.imu_samples())
    assert next(copy.frames()).image.std() > 5
    times = np.array([1.512, 2.733])
    (rotations, places), (true_rotations, true_places) = (
        scene.camera_path()(times + 0.1),
        source.scene.camera_path()(times),
    )
    np.testing.assert_allclose(rotations, true_rotations, atol=1e-6)
    np.testing.assert_allclose(places[:, :2], true_places[:, :2], atol=1e-6)
    with pytest.raises(GyrolessError, match="lasts only"):
        replace(scene, duration=60)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["kitchen"], "neither a scene nor"),
        (["--duration", "0"], "positive"),
        (["--duration", "1e12"], "at most"),
        (["--rate", "nan"], "positive"),
        (["--width", "0"], "from 16"),
        (["--seed", "-1"], "negative"),
        (["--wing-angle", "30"], "only to the scene 'corridors'"),
        (["walk", "--style", "organic"], "another scene"),
        (["--wheels"], "scene room has no wheels"),
        (["corridors", "--slip"], "scene corridors has no wheels"),
        (["corridors", "--duration", "2000"], "too large"),
    ],
)
def test_bad_arguments_end_with_one_line_and_no_output(arguments, words, tmp_path, capsys):
    assert main(["simulate", *arguments, "-o", str(tmp_path / "out")]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not any(tmp_path.iterdir())


def test_a_path_through_the_floor_is_refused():
    def buried(times):
        return SCENES["pan"].path(times)[0], np.zeros((len(times), 3))

    with pytest.raises(GyrolessError, match="floor"):
        Simulation(Scene(path=buried)).frames()
