"""Pose, map and filter together, on projected points."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from helpers.point_world import ROAMING, PointWorld, moving
from scipy.spatial.transform import Rotation

from gyroless_ros.core.geometry.rotations import angle_of, unit
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.values import PoseSource, Status
from gyroless_ros.simulation import EUROC

METHODS = pytest.mark.parametrize("method", ["full", "paper"])


def yaw_error(world):
    """Degrees of drift about gravity between the first frame and the last."""
    first, last = (world.truths[k] @ world.attitudes[k].world_from_camera.T for k in (0, -1))
    drift = last @ first.T
    return abs(np.degrees(np.arctan2(drift[1, 0] - drift[0, 1], drift[0, 0] + drift[1, 1])))


@METHODS
def test_a_slow_pan_is_not_swallowed(method):
    world = PointWorld(moving(yaw=lambda t: np.radians(0.5) * t), method).run(6)
    assert yaw_error(world) < 0.1


@pytest.mark.slow
@METHODS
def test_a_full_turn_on_the_spot_needs_no_baseline(method):
    world = PointWorld(moving(yaw=lambda t: t * 2 * np.pi / 6), method).run(6)
    assert yaw_error(world) < 0.4


@pytest.mark.slow
def test_the_papers_map_initialises_slides_and_falls_back():
    stopping = moving(
        yaw=lambda t: np.maximum(t - 5, 0), place=lambda t: (0 * t, 2.5 * np.tanh(t / 2) - 1, 0 * t)
    )
    world = PointWorld(stopping, "paper", points=2500).run(8)
    sources, maps = [pose.source for pose in world.poses], world.maps[1:]
    assert sources.index(PoseSource.FIVE_POINT) < sources.index(PoseSource.P3P)
    assert sources[-1] == PoseSource.TWO_POINT
    assert {len(each.map_from_keyframes) for each in maps} == {1, 2, 3, 4}
    assert all(each.initialised == (len(each.map_from_keyframes) > 1) for each in maps)
    assert not maps[-1].initialised
    assert maps[-1].drift.trace() > maps[len(maps) // 2].drift.trace() > 0
    assert world.visual_error() < 1


def test_two_points_mistake_travel_for_turning_and_five_do_not():
    sideways = moving(place=lambda t: (0 * t, t, 0 * t))
    assert PointWorld(sideways, "2pt").run(1).visual_error() > 5
    assert PointWorld(sideways, "5pt").run(1).visual_error() < 2


@pytest.mark.slow
def test_tilt_and_bias_converge_from_a_moving_start():
    bias = (0.15, -0.2, 0.15)
    world = PointWorld(lambda t: ROAMING(t + 1), bias=bias).run(12)
    assert world.tilt_error(0) > 5
    assert world.tilt_error() < 0.3
    assert world.attitudes[-1].bias == pytest.approx(bias, abs=0.06)
    assert world.visual_error() < 0.3


def test_angular_velocity_is_given_in_the_accelerometers_frame():
    world = PointWorld(moving(yaw=lambda t: 0.5 * t)).run(1)
    attitude = world.attitudes[-1]
    true = 0.5 * (world.truths[-1] @ EUROC.mounting.camera_from_imu)[2]
    sigmas = np.sqrt(attitude.angular_velocity_covariance.diagonal())
    assert (np.abs(attitude.angular_velocity - true) < 4 * sigmas).all()
    assert sigmas.max() < 0.02


def test_without_vision_tilt_is_held_and_yaw_grows_uncertain():
    world = PointWorld(moving(pitch=lambda t: 0.4 * np.sin(t))).run(2).run(2, blind=True)
    lost = world.attitudes[40:]
    assert {attitude.status for attitude in lost} == {Status.VISION_LOST}
    assert all(b.covariance[2, 2] > a.covariance[2, 2] for a, b in pairwise(lost))
    assert world.tilt_error() < 5
    assert world.run(2).attitudes[-1].status == Status.TRACKING
    assert world.tilt_error() < 1


@pytest.mark.slow
def test_a_collision_that_the_accelerometer_missed_harms_nothing():
    def bouncing(t):
        rotations, places = ROAMING(t)
        return rotations, places + np.outer(np.maximum(t - 4.02, 0), [-1, 1, 0])

    world = PointWorld(bouncing, points=500, depths=(6, 12))
    world.spoil_forces = lambda forces: np.where(
        np.abs(forces - np.median(forces, axis=0)) < 1, forces, np.median(forces, axis=0)
    )
    world.run(7)
    assert max(map(world.tilt_error, range(70, 140))) < 1.5
    assert not any(attitude.diagnosis for attitude in world.attitudes)


@pytest.mark.slow
def test_five_tracks_carry_a_turn_past_a_bare_wall():
    def past_the_wall(preset):
        world = PointWorld(moving(yaw=lambda t: 0.3 * np.maximum(t - 1, 0)), preset).run(1)
        central = np.argsort(-unit(world.points)[:, 0])[:5]
        bare = np.where(np.isin(np.arange(len(world.points)), central)[:, None], world.points, -1)
        return world.run(1.4, disturb=lambda time, points: bare).run(1)

    world = past_the_wall(PRESETS["full"])
    # Vision is never lost. But so narrow a view cannot rule out a step sideways, and says so.
    assert {attitude.status for attitude in world.attitudes} == {Status.TRACKING, Status.UNCERTAIN}
    assert yaw_error(world) < min(1, 3 * np.degrees(world.attitudes[-1].covariance[2, 2] ** 0.5))
    stricter = past_the_wall(replace(PRESETS["full"], fewest_tracks=8))
    assert Status.VISION_LOST in {attitude.status for attitude in stricter.attitudes}
    assert yaw_error(stricter) > 10


@pytest.mark.slow
def test_a_steady_turn_is_carried_through_frames_that_keep_failing():
    world = PointWorld(moving(yaw=lambda t: t)).run(1)
    for _ in range(3):
        world.run(0.05, blind=True).run(0.1)
    assert yaw_error(world.run(0.5)) < 4


@pytest.mark.slow
def test_a_cluster_of_moving_points_is_outweighed():
    def error(preset):
        world = PointWorld(moving(place=lambda t: (0.5 * np.sin(t), 0 * t, 0 * t)), preset, 500)
        world.points[:120] = world.random.normal((4, 0.5, 0), 0.12, (120, 3))
        carried = (np.arange(500) < 120)[:, None] * np.array([0, -0.15, 0.1])
        return world.run(4, disturb=lambda time, points: points + time * carried).visual_error()

    assert error(PRESETS["full"]) < 0.3
    assert error(replace(PRESETS["full"], robust_weights=False)) > 1


@pytest.mark.slow
@pytest.mark.parametrize("stage", ["poser", "mapper", "filter"])
def test_a_restarted_stage_causes_no_jump(stage):
    world = PointWorld(ROAMING).run(5)
    state = world.filter.state
    setattr(world, stage, getattr(PointWorld(ROAMING), stage))
    if stage == "filter":
        world.filter.resume(state)
    world.run(2)
    assert max(world.tilt_error(k) for k in range(100, 140)) < 1.5
    assert yaw_error(world) < 2


def test_a_correction_of_the_map_reaches_the_output_smoothly():
    world = PointWorld(moving()).run(2)
    pose, state = world.poses[-1], world.filter.state
    up_in_map, outputs = state.world_from_map[2], [world.attitudes[-1].world_from_camera]
    turned = Rotation.from_rotvec(0.2 * up_in_map).as_matrix() @ pose.map_from_camera
    for k in range(1, 40):
        stamp_ns, correction = pose.stamp_ns + k * 50_000_000, 0.2 * up_in_map * (k == 1)
        later = replace(pose, stamp_ns=stamp_ns, map_from_camera=turned, correction=correction)
        outputs.append(world.filter.step(later, None, None).world_from_camera)
    assert max(angle_of(a.T @ b) for a, b in pairwise(outputs)) < 0.04
    assert angle_of(outputs[0].T @ outputs[-1]) == pytest.approx(0.2, abs=0.005)
