"""A rendered camera goes round a room, and looks at its walls."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from gyroless_ros import Pipeline
from gyroless_ros.core.geometry.rotations import angle_of, length
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.simulation import SCENES, Simulation, looking, resized

pytestmark = pytest.mark.slow
RATE, LAP_S = 12, 9


def laps(times):
    """It bobs, which reveals the scale."""
    angles = 2 * np.pi * times / LAP_S
    heights = 1.3 + 0.08 * np.sin(8 * angles)
    return looking(angles), np.column_stack([0.8 * np.cos(angles), 0.8 * np.sin(angles), heights])


@cache
def rendered(seconds, style="furnished", seed=0, camera="room"):
    scene = replace(SCENES["room"], path=laps, duration=seconds, frame_rate=RATE)
    scene = replace(scene, style=style, seed=seed, calibration=SCENES[camera].calibration)
    simulation = Simulation(resized(scene, 376))
    pairs = list(paired(simulation.frames(), simulation.imu_samples(), 0))
    return simulation.calibration, pairs


def run(recording, start=0.0, end=99.0, dark=(0, 0), hint=None, **options):
    """The pipeline, the attitudes, and their times."""
    calibration, pairs = recording
    pipeline, attitudes, times = Pipeline(calibration, **options), [], []
    if hint:
        pipeline.hint(*hint)
    for index, (frame, samples) in enumerate(pairs):
        if start <= (time := index / RATE) < end:
            image = frame.image * (not dark[0] <= time < dark[1])
            if attitude := pipeline.step(frame._replace(image=image), samples):
                attitudes.append(attitude)
                times.append(time)
    return pipeline, attitudes, np.array(times)


def localised(attitudes):
    return np.array([one.localisation.is_localised for one in attitudes])


@cache
def mapped(style):
    pipeline, attitudes, times = run(rendered(LAP_S + 7, style), mapping=True)
    return pipeline.current_map(), attitudes, times


def true_poses(times, style):
    """In the map's frame, as the last frame of the run that made the map ties it to the room."""
    _, attitudes, map_times = mapped(style)
    last, ((rotation,), (position,)) = attitudes[-1].in_map(), laps(map_times[-1:])
    turn, (rotations, positions) = last.world_from_camera @ rotation.T, laps(times)
    return turn @ rotations, last.camera_position + (positions - position) @ turn.T


def assert_placed(attitudes, times, since, style="furnished"):
    later = np.array(attitudes)[times > since]
    assert len(later) > 3
    assert localised(later).all()
    for one, rotation, position in zip(
        later, *true_poses(times[times > since], style), strict=True
    ):
        assert length(one.in_map().camera_position - position) < 0.15
        assert np.degrees(angle_of(one.in_map().world_from_camera.T @ rotation)) < 3


@pytest.mark.parametrize("style", ["furnished", "repetitive"])
def test_a_second_lap_is_recognised_and_adds_few_places(style):
    saved, attitudes, times = mapped(style)
    lap, end = attitudes[LAP_S * RATE].localisation, attitudes[-1].localisation
    assert localised(attitudes).all()
    assert end.fix_count >= lap.fix_count + 5
    assert len(saved) <= lap.place_count + 2
    assert_placed(attitudes, times, LAP_S + 1, style)
    # The start is where it was, although the odometry took seconds to find the scale.
    start = true_poses(times[:1], style)[1][0]
    assert length(attitudes[0].camera_position - start) < 0.15


def test_the_odometry_is_the_same_without_a_map():
    _, plain, _ = run(rendered(LAP_S + 7, "furnished"), end=3)
    for one, other in zip(plain, mapped("furnished")[1], strict=False):
        assert one.localisation is None
        assert np.array_equal(one.world_from_imu, other.world_from_imu)
        assert np.array_equal(one.position, other.position)


def test_a_camera_that_was_carried_in_the_dark_is_lost_and_then_found():
    saved, recording = mapped("furnished")[0], rendered(LAP_S + 7, "furnished")
    pipeline, attitudes, times = run(recording, 7, dark=(10.5, 13.5), saved_map=saved)
    assert localised(attitudes)[(times > 9) & (times < 10.5)].all()
    assert not localised(attitudes)[(times > 11.2) & (times < 13.5)].any()
    assert attitudes[5 * RATE].in_map().position_covariance[0, 0] > 100
    assert_placed(attitudes, times, 15.5)
    assert np.array_equal(pipeline.current_map().poses[: len(saved)], saved.poses)


def test_a_map_serves_another_camera():
    recording = rendered(LAP_S, camera="walk")
    assert_placed(*run(recording, 3, 7, saved_map=mapped("furnished")[0])[1:], 6)


def test_another_room_gives_no_fix_and_does_not_get_into_the_map():
    saved = mapped("furnished")[0]
    pipeline, attitudes, _ = run(rendered(5, seed=1), saved_map=saved)
    assert not localised(attitudes).any()
    assert attitudes[-1].localisation.place_count > len(saved) == len(pipeline.current_map())


def test_among_walls_that_are_alike_only_a_hint_gives_a_fix():
    saved, recording = mapped("repetitive")[0], rendered(LAP_S + 7, "repetitive")
    assert not localised(run(recording, 12, 14, saved_map=saved)[1]).any()
    (rotation,), (position,) = true_poses(np.array([12.0]), "repetitive")
    hint = position + 0.2, np.arctan2(rotation[1, 2], rotation[0, 2]) + 0.2
    assert_placed(*run(recording, 12, hint=hint, saved_map=saved)[1:], 15, "repetitive")
