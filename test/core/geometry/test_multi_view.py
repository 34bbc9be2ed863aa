from dataclasses import replace

import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian
from hypothesis import given, settings
from hypothesis import strategies as st

from gyroless_ros.core.geometry.bundle import (
    Bundle,
    adjust,
    linearise_bundle,
    unknowns_of,
)
from gyroless_ros.core.geometry.reprojection import tangents
from gyroless_ros.core.geometry.resection import Landmarks, resect
from gyroless_ros.core.geometry.rotations import angle_of, exp, log, norms, unit
from gyroless_ros.core.geometry.solvers import five_point, three_point, triangulate, two_point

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


def window(seed, count=60, views=4):
    random = np.random.default_rng(seed)
    points = scene(seed, 0, count)[0]
    rotations = np.array([exp(random.normal(0, 0.1, 3)) for _ in range(views)])
    positions = random.normal(0, 0.3, (views, 3))
    rays = unit(np.einsum("kji,lkj->lki", rotations, points[:, None] - positions))
    anchors, every = np.arange(count) % 2, np.arange(count)
    landmarks, seen_by = (np.arange(views) > anchors[:, None]).nonzero()
    depths = 1 / norms(points - positions[anchors])
    return Bundle(
        rotations=rotations,
        positions=positions,
        fixed=1,
        anchors=anchors,
        anchor_rays=rays[every, anchors],
        inverse_depths=depths.copy(),
        prior_inverse_depths=depths,
        prior_information=np.full(count, 100.0),
        views=seen_by,
        landmarks=landmarks,
        rays=rays[landmarks, seen_by],
    )


def nudged(bundle, change):
    poses = np.vstack([np.zeros(6), change.reshape(-1, 6)])
    return replace(
        bundle,
        rotations=np.array([exp(pose[:3]) for pose in poses]) @ bundle.rotations,
        positions=bundle.positions + poses[:, 3:],
    )


def test_the_bundles_jacobians():
    """They are built on the residual that resection uses too."""
    bundle = nudged(window(0), np.random.default_rng(0).normal(0, 0.02, 18))
    across = tangents(bundle.rays).transpose(1, 2, 0)
    _, by_unknowns, by_depth = linearise_bundle(bundle, across)
    dense = np.zeros((len(bundle.views), 2, 24))
    dense[np.arange(len(bundle.views)), :, unknowns_of(bundle)] = by_unknowns.transpose(1, 2, 0)

    def residuals(changed):
        return linearise_bundle(changed, across)[0]

    def deeper(change):
        return residuals(replace(bundle, inverse_depths=bundle.inverse_depths + change))

    moved = numerical_jacobian(lambda change: residuals(nudged(bundle, change)), 18)
    assert dense[:, :, :18] == pytest.approx(moved, abs=1e-7)
    assert by_depth == pytest.approx(numerical_jacobian(deeper, 1)[:, :, 0], abs=1e-7)


@settings(max_examples=10)
@given(seeds)
def test_adjustment_finds_the_poses(seed):
    truth = window(seed)
    bundle = nudged(truth, np.random.default_rng(seed).normal(0, 0.01, 18))
    adjust(bundle, 0.05 * PIXEL, 15)
    assert angle_of(bundle.rotations[-1].T @ truth.rotations[-1]) < 0.2 * PIXEL
