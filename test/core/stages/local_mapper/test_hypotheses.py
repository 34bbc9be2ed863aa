"""A map in the wrong minimum, and the explanations that may replace it."""

from dataclasses import replace

import numpy as np
import pytest

from gyroless_ros.core.geometry.bundle import Bundle, PathPrior, adjust
from gyroless_ros.core.geometry.rotations import angle_of, norms, unit
from gyroless_ros.core.stages.local_mapper import hypotheses

PIXEL, VIEWS = 1 / 450, 6
FLOOR = 0.15 * PIXEL


def past_a_wall(seed=0, count=80):
    """A camera that does not turn moves ahead, left and down, towards a wall set at a slant."""
    random = np.random.default_rng(seed)
    first = unit(np.column_stack([random.uniform(-0.4, 0.4, (count, 2)), np.ones(count)]))
    depths = first @ [0.3, 0.1, 1]
    positions = np.outer(np.linspace(0, 0.4, VIEWS), [-0.6, 0.4, 0.7])
    views, landmarks = np.mgrid[1:VIEWS, :count].reshape(2, -1)
    rays = unit((first / depths[:, None])[landmarks] - positions[views])
    return Bundle(
        rotations=np.tile(np.eye(3), (VIEWS, 1, 1)),
        positions=positions,
        fixed=1,
        anchors=np.zeros(count, int),
        anchor_rays=first,
        inverse_depths=depths,
        prior_inverse_depths=np.ones(count),
        prior_information=np.full(count, 0.6),
        views=views,
        landmarks=landmarks,
        rays=unit(rays + random.normal(0, 0.2 * PIXEL, rays.shape)),
        path=PathPrior(positions[1:].copy(), 10 * np.eye(3 * VIEWS - 3)),
    )


def turn_deg(bundle):
    return np.degrees(angle_of(bundle.rotations[-1]))


def after_the_test(bundle):
    return hypotheses.better_hypothesis(bundle, adjust(bundle, FLOOR, 10), FLOOR, False, False)


@pytest.mark.parametrize("seed", range(3))
def test_a_wall_taken_for_its_alternative_is_put_right(seed):
    wrong = hypotheses._planar_alternative(past_a_wall(seed))
    assert adjust(wrong, FLOOR, 10).noise < PIXEL
    assert turn_deg(wrong) > 10
    assert turn_deg(after_the_test(wrong)[0]) < 0.5


@pytest.mark.parametrize("seed", range(3))
def test_the_true_wall_stays(seed):
    assert after_the_test(past_a_wall(seed)) is None


def test_only_a_plane_that_the_camera_nears_or_leaves_has_an_alternative():
    wall = past_a_wall()
    rough = np.random.default_rng(0).uniform(0.1, 2, len(wall.anchors))
    sideways = np.outer(norms(wall.positions), [1, 0, 0])
    assert hypotheses._planar_alternative(replace(wall, inverse_depths=rough)) is None
    assert hypotheses._planar_alternative(replace(wall, positions=sideways)) is None
    assert hypotheses._planar_alternative(replace(wall, positions=0 * sideways)) is None
