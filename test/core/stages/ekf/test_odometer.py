"""Metric position and velocity, from tracks of a point cloud."""

import numpy as np
import pytest
from helpers.point_world import ROAMING, UNREVEALING, PointWorld, moving

from gyroless_ros.core.geometry.rotations import exp, norms
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.ekf import AttitudeFilter
from gyroless_ros.core.stages.ekf.odometer import Odometer
from gyroless_ros.core.stages.ekf.position_covariance import PositionCovariance
from gyroless_ros.core.values import Translation

pytestmark = pytest.mark.slow

BIAS = 0.05, -0.08, 0.06
STRAIGHT, STREET = UNREVEALING["straight"]


def scaled(size, pace):
    return lambda t: (ROAMING(pace * t)[0], size * ROAMING(pace * t)[1])


def stopping(t):
    return ROAMING(2 * np.minimum(t, 4) - np.minimum(t, 4) ** 2 / 4)


def share_inside(errors, covariances):
    return np.mean(np.abs(errors) <= 3 * np.sqrt([one.diagonal() for one in covariances]))


def assert_is_honest_and_smooth(world):
    positions, velocities, true_positions, true_velocities = world.odometry()
    of_position, of_velocity = zip(
        *((one.position_covariance, one.velocity_covariance) for one in world.attitudes),
        strict=True,
    )
    assert share_inside(positions - true_positions, of_position) > 0.9
    assert share_inside(velocities - true_velocities, of_velocity) > 0.95
    speeds = np.maximum(norms(velocities[1:]), norms(velocities[:-1]))
    assert (norms(np.diff(positions, axis=0)) * 20 <= 1.3 * speeds + 0.15).all()


@pytest.mark.parametrize(
    ("size", "pace", "depths"), [(0.1, 2, (0.3, 0.8)), (1, 1, (3, 8)), (10, 0.5, (30, 80))]
)
def test_a_start_in_motion_finds_the_scale_of_any_world(size, pace, depths):
    world = PointWorld(scaled(size, pace), points=800, depths=depths, bias=BIAS).run(5)
    positions, velocities, true_positions, true_velocities = world.odometry()
    assert not positions[0].any()
    assert not world.attitudes[0].is_scale_known
    assert all(one.is_scale_known for one in world.attitudes[40:])
    assert norms(velocities - true_velocities)[40:].max() < 0.12 * norms(true_velocities).max()
    assert np.ptp((positions - true_positions)[50:], axis=0).max() < 0.15 * size
    assert_is_honest_and_smooth(world)


def test_a_steady_velocity_leaves_the_scale_unknown():
    world = PointWorld(STRAIGHT, points=600, bias=BIAS).run(6, **STREET)
    assert not any(one.is_scale_known for one in world.attitudes)
    assert_is_honest_and_smooth(world)


def test_a_scale_that_was_found_is_held_while_its_sigma_grows():
    path = moving(
        place=lambda t: (2 * t - 1.5 * np.exp(-t * t / 4) * np.sin(1.5 * t), 0 * t, 0 * t)
    )
    world = PointWorld(path, points=600, bias=BIAS).run(20, **STREET)
    assert norms(world.odometry()[1][120:]) == pytest.approx(2, rel=0.08)
    assert world.attitudes[-1].scale_sigma > 1.3 * world.attitudes[140].scale_sigma
    assert world.attitudes[-1].is_scale_known


def test_a_steady_circle_neither_tilts_nor_shrinks():
    path = moving(lambda t: t / 2, lambda t: (2 * np.sin(t / 2), -2 * np.cos(t / 2), 0 * t))
    world = PointWorld(path, points=800, depths=(4, 8)).run(15)
    assert max(map(world.tilt_error, range(60, 300))) < 0.5
    assert norms(world.odometry()[1][100:]) == pytest.approx(
        norms(world.odometry()[3][-1]), rel=0.15
    )


def test_at_rest_the_position_stays_exactly():
    positions, velocities, _, _ = PointWorld(stopping, points=600, bias=BIAS).run(25).odometry()
    assert norms(positions[80]) > 0.5
    assert not np.ptp(positions[150:], axis=0).any()
    assert not velocities[150:].any()


def test_a_crawl_is_not_taken_for_rest():
    world = PointWorld(moving(place=lambda t: (0 * t, 0.01 * t, 0 * t)), points=600).run(8)
    assert world.odometry()[0][-1, 1] != pytest.approx(world.odometry()[0][60, 1], abs=0.01)


def test_darkness_is_coasted_through_and_widens_the_covariance():
    world = PointWorld(ROAMING, points=800, bias=BIAS).run(4)
    lit = world.attitudes[-1]
    dark = world.run(1, blind=True).attitudes[-1]
    assert 0 < norms(dark.velocity) < norms(lit.velocity)
    assert dark.velocity_covariance.trace() > 100 * lit.velocity_covariance.trace()
    _, velocities, _, true_velocities = world.run(4).odometry()
    assert norms(velocities[-1]) == pytest.approx(norms(true_velocities[-1]), abs=0.1)
    assert world.attitudes[-1].position_covariance.trace() > lit.position_covariance.trace() + 0.5


@pytest.mark.parametrize("frames", [1, 1200])
def test_a_minute_without_an_estimate_does_not_run_away(frames):
    odometer = Odometer(Parameters())
    moving = Translation(0, np.zeros(3), np.array([1.0, 0, 0]), 1e-4 * np.eye(3), 1.0, 0.01, False)
    odometer.advance(0.1, moving, np.eye(3), np.zeros(3))
    for _ in range(frames):
        odometer.advance(60 / frames, None, np.eye(3), np.zeros(3))
    assert 1 < odometer.position[0] < 6
    assert norms(odometer.velocity) < 0.01


def test_a_lost_frame_loses_no_velocity():
    world = PointWorld(ROAMING, points=800, bias=BIAS).run(4).run(0.1, blind=True).run(0.5)
    _, velocities, _, true_velocities = world.odometry()
    assert norms(velocities - true_velocities)[84:].max() < 0.15 * norms(true_velocities)[84:].max()
    assert all(one.is_scale_known for one in world.attitudes[80:])


def test_a_restarted_filter_goes_on_from_the_same_place():
    world = PointWorld(ROAMING, points=600).run(3)
    state, before = world.filter.state, world.attitudes[-1]
    world.filter = AttitudeFilter(*world.settings)
    world.filter.resume(state)
    after = world.run(0.05).attitudes[-1]
    assert norms(after.position - before.position) < 0.1 < norms(before.position)
    assert after.position_covariance.trace() >= 0.99 * before.position_covariance.trace()


def test_a_method_without_scale_gives_no_position():
    attitude = PointWorld(ROAMING, "paper", points=400).run(0.5).attitudes[-1]
    assert attitude.position is None
    assert attitude.velocity is None


def test_the_position_covariance_is_that_of_lasting_errors():
    random, covariance = np.random.default_rng(0), PositionCovariance()
    steps, sigmas = random.normal(1, 0.5, (30, 3)), np.array([0.01, 0.02, 0.03])
    for step in steps:
        covariance.travel(step, 0.5, 0.02, sigmas**2)
    ends = [
        random.normal(1, 0.02) * exp(random.normal(0, sigmas)) @ steps.sum(axis=0)
        for _ in range(4000)
    ]
    assert covariance.matrix() == pytest.approx(np.cov(np.transpose(ends)), abs=0.1)
