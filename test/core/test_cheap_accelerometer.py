"""Accelerometers that read wrongly, too seldom or too late, on projected points."""

import numpy as np
import pytest
from helpers.point_world import ROAMING, UNREVEALING, PointWorld, moving

from gyroless_ros.core.geometry.lens import rays_of, stereographic
from gyroless_ros.core.geometry.rotations import angle_of, exp
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.learnt import learnt_calibration
from gyroless_ros.core.notices import DepartureNotices
from gyroless_ros.simulation import EUROC

pytestmark = pytest.mark.slow


def roaming(spoil=np.asarray, **options):
    world = PointWorld(ROAMING, points=500, **options)
    world.spoil_forces = spoil
    return world


def said(world):
    """The messages by kind, as a pipeline reports them."""
    problems = Problems(log=False)
    notices = DepartureNotices(EUROC, problems)
    for attitude in world.attitudes:
        if attitude.diagnosis:
            problems.report_diagnosis(attitude.diagnosis)
        notices.step(attitude)
    return problems.messages


def speed_error(world, frames=20):
    _, ours, _, true = world.odometry()
    return np.linalg.norm(ours - true, axis=1)[-frames:].max()


def top_speed(world):
    return np.linalg.norm(world.odometry()[1], axis=1).max()


@pytest.mark.parametrize(
    ("gains", "bias", "kind", "words"),
    [
        ((2, 2, 2), (0, 0, 0), "range learnt", "reads 2 times the true force"),
        ((1.3, 1.3, 1.3), (0, 0, 0), "gain learnt", "times the true force"),
        ((1, 1, 1), (0, -2.5, 0), "bias learnt", "-2.5"),
    ],
)
def test_a_gross_error_is_learnt_named_and_exported(gains, bias, kind, words):
    world = roaming(lambda forces: forces * gains + bias).run(9)
    messages = said(world)
    assert set(messages) == {kind}
    assert words in messages[kind]
    assert world.tilt_error() < 0.5
    assert speed_error(world) < 0.1
    learnt = learnt_calibration(EUROC, world.attitudes[-1].correction).mounting.intrinsics
    assert learnt.matrix.diagonal() * gains == pytest.approx(1, abs=0.02)
    assert learnt.bias == pytest.approx(bias, abs=0.15)


def test_a_cheap_part_is_learnt_in_silence_and_a_later_run_starts_from_that():
    def spoil(forces):
        return forces * [1.04, 0.97, 1.02] + [0.3, -0.6, 0.5]

    first = roaming(spoil).run(7)
    assert said(first) == {}
    assert first.tilt_error() < 1
    learnt = learnt_calibration(EUROC, first.attitudes[-1].correction).mounting
    second = roaming(spoil, given=learnt).run(1)
    assert second.tilt_error() < first.tilt_error(19) / 2


def test_a_range_that_changes_in_mid_run_is_relearnt_at_the_same_scale():
    world = roaming().run(4)
    world.spoil_forces = lambda forces: forces / 2
    assert set(said(world.run(8))) == {"range learnt"}
    assert world.tilt_error() < 0.5
    assert speed_error(world) < 0.1
    assert top_speed(world) < 4


@pytest.mark.parametrize("turn", [(0, 0, 0.21), (0, 0.14, 0)], ids=["roll", "yaw"])
def test_a_knock_is_relearnt_and_the_accelerometers_attitude_comes_back(turn):
    world = roaming().run(4)

    def offset(index):
        true = world.truths[index] @ world.mounting.camera_from_imu
        return world.attitudes[index].world_from_imu @ true.T

    world.spoil_rays = lambda rays: rays @ exp(np.array(turn))
    (message,) = said(world.run(6)).values()
    assert f"turned on its mount by {np.degrees(max(turn)):.0f}°" in message
    assert np.degrees(angle_of(offset(-1) @ offset(79).T)) < 1


def test_a_ride_in_a_lift_raises_no_alarm_and_moves_nothing():
    world = PointWorld(moving(), points=500).run(3)
    for gain, seconds in ((1.1, 2), (1, 2), (0.9, 2), (1, 2)):
        world.spoil_forces = lambda forces, gain=gain: gain * forces
        world.run(seconds)
    assert said(world) == {}
    assert np.abs(world.odometry()[0]).max() < 0.05


def test_a_bias_does_not_speed_up_a_robot_that_cannot_know_its_scale():
    path, options = UNREVEALING["straight"]
    world = PointWorld(path, points=500, bias=(0.7, -0.35, 0.35)).run(6, **options)
    assert top_speed(world) < 4  # twice the true one


def test_the_position_follows_vision_at_the_last_good_scale_during_an_alarm():
    world = roaming().run(4)
    world.spoil_forces = lambda forces: forces * [1, 1, -1] * [1, -1, 1]
    assert world.run(9).attitudes[-1].diagnosis.is_error
    _, ours, _, true = world.odometry()
    ours, true = (np.linalg.norm(one[-40:], axis=1).mean() for one in (ours, true))
    assert ours == pytest.approx(true, rel=0.3)


@pytest.mark.parametrize("gap", [(0, 0.55), (3, 5)])
def test_a_gap_in_the_samples_is_bridged_by_vision(gap):
    world = roaming().run(gap[0])
    world.spoil_forces = lambda forces: forces[:0]
    world.run(gap[1] - gap[0]).spoil_forces = np.asarray
    assert said(world.run(3)) == {}
    assert world.tilt_error() < 0.5
    assert top_speed(world) < 2


@pytest.mark.parametrize(
    ("change", "kind"),
    [
        (lambda points, k: points + 0.04 * np.sin([0.5 * k, 0.37 * k]), "image stabilised"),
        (lambda points, k: points * (1 + 0.01 * np.sin(0.3 * k)), "focal length varies"),
    ],
)
def test_a_lens_that_changes_between_pictures_is_named(change, kind):
    world = roaming()
    world.spoil_rays = lambda rays: rays_of(change(stereographic(rays), len(world.poses)))
    assert set(said(world.run(6))) == {kind}
    assert world.attitudes[-1].correction is None
