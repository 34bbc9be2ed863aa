import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros.core.geometry.reprojection import linearise, tangents
from gyroless_ros.core.geometry.resection import Landmarks, resect
from gyroless_ros.core.geometry.rotations import angle_of, exp, log, norms, unit
from gyroless_ros.core.geometry.solvers import five_point, three_point, triangulate, two_point
from gyroless_ros.core.mapping.bundle import adjust

PIXEL = 1 / 450
seeds = st.integers(0, 10_000)


def scene(seed, baseline, count=100, noise=0.0, outliers=0):
    """Points before a camera at the origin, and a second camera with its rays to them."""
    random = np.random.default_rng(seed)
    first = unit(np.column_stack([random.uniform(-0.7, 0.7, (count, 2)), np.ones(count)]))
    points = first * random.uniform(2, 8, (count, 1))
    rotation, position = exp(random.normal(0, 0.08, 3)), baseline * unit(random.normal(size=3))
    second = unit((points - position) @ rotation) + random.normal(0, noise, (count, 3))
    second[:outliers] += random.normal(0, 0.1, (outliers, 3))
    return points, first, unit(second), rotation, position


@given(seeds)
def test_two_points_find_a_rotation_among_outliers(seed):
    _, first, second, rotation, _ = scene(seed, 0, outliers=40)
    found = two_point(first, second, PIXEL)
    assert angle_of(found.rotation.T @ rotation) < 0.1 * PIXEL
    assert found.inliers[40:].all()
    assert found.inliers[:40].sum() <= 1


@settings(max_examples=10)
@given(seeds)
def test_five_points_find_rotation_and_heading(seed):
    _, first, second, rotation, position = scene(seed, 0.6, outliers=20)
    found = five_point(first, second, 0.5 * PIXEL)
    assert angle_of(found.rotation.T @ rotation) < 2 * PIXEL
    assert found.position @ unit(position) > 0.999


@settings(max_examples=10)
@given(seeds)
def test_three_points_find_the_pose(seed):
    points, _, second, rotation, position = scene(seed, 0.6, outliers=20)
    found = three_point(points, second, 0.5 * PIXEL)
    assert angle_of(found.rotation.T @ rotation) < PIXEL
    assert found.position == pytest.approx(position, abs=0.01)


def test_too_few_rays_give_no_pose():
    points, first, second, *_ = scene(0, 0.5, count=2)
    assert two_point(first, second, PIXEL) is None
    assert five_point(first, second, PIXEL) is None
    assert three_point(points, second, PIXEL) is None


@given(seeds)
def test_triangulation(seed):
    points, first, second, rotation, position = scene(seed, 0.5)
    assert triangulate(first, second @ rotation.T, position) == pytest.approx(1 / norms(points))


def resected(seed, baseline, depth_sigma, **errors):
    points, first, second, rotation, _ = scene(seed, baseline, **errors)
    depths, ones = 1 / norms(points), np.ones(len(points))
    guesses = depths + np.random.default_rng(seed + 1).normal(0, depth_sigma, len(points))
    landmarks = Landmarks(0 * points, first, guesses, depth_sigma**2 * ones, ones)
    fit = resect(landmarks, second, 1.0, np.eye(3), np.zeros(3), 1.0, 0.05 * PIXEL, 20)
    return fit, log(rotation @ fit.rotation.T)


@pytest.mark.parametrize("baseline", [0, 0.01, 0.1, 0.8])
@pytest.mark.parametrize("depth_sigma", [0.001, 0.05])
def test_resection_holds_from_pure_rotation_to_wide_baseline(baseline, depth_sigma):
    fit, error = resected(3, baseline, depth_sigma, noise=0.3 * PIXEL, outliers=20)
    assert np.degrees(norms(error)) < 0.1
    assert np.median(fit.errors[:20]) > 10 * np.median(fit.errors[20:])


@pytest.mark.parametrize("noise", [0.2 * PIXEL, 2 * PIXEL])
def test_the_covariance_of_a_resection_follows_its_errors(noise):
    trials = [resected(seed, 0.3, 0.001, noise=noise) for seed in range(40)]
    squares = [error @ np.linalg.solve(fit.covariance[:3, :3], error) for fit, error in trials]
    assert 1.5 < np.mean(squares) < 6


@given(seeds)
def test_the_jacobians_of_a_resection(seed):
    points, first, second, rotation, position = scene(seed, 0.5, count=10)

    def linearised(step):
        across = tangents(second) @ (exp(step[:3]) @ rotation).T
        return linearise(
            across, first, 1 / norms(points) + step[6], 0 * first - position - step[3:6]
        )

    fit, expected = linearised(np.zeros(7)), numerical_jacobian(lambda x: linearised(x)[0], 7)
    assert fit.by_pose == pytest.approx(expected[..., :6], abs=1e-7)
    assert fit.by_inverse_depth == pytest.approx(expected[..., 6], abs=1e-7)


@settings(max_examples=10)
@given(seeds)
def test_bundle_adjustment_finds_the_poses(seed):
    random, points, ones = np.random.default_rng(seed), scene(seed, 0, 60)[0], np.ones(60)
    rotations = np.array([exp(random.normal(0, 0.1, 3)) for _ in range(4)])
    positions, nudges = random.normal(0, 0.3, (4, 3)), random.normal(0, 0.01, (4, 2, 3))
    rays, nudges[0] = unit((points - positions[:, None]) @ rotations), 0
    landmarks = Landmarks(0 * points, unit(points), 1 / norms(points), 0.01 * ones, ones)
    precisions = 1.0 * (np.arange(4)[:, None] != np.arange(60) % 5)
    guesses = np.array([exp(turn) for turn in nudges[:, 0]]) @ rotations, positions + nudges[:, 1]
    fit = adjust(*guesses, 1, landmarks, rays, precisions, 0.05 * PIXEL)
    assert angle_of(fit.rotations[-1].T @ rotations[-1]) < 0.2 * PIXEL
    assert not fit.covariances[0].round(20).any()
