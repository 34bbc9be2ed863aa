"""Placing a stored keyframe among points whose depths the map knows."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gyroless_ros.core.geometry.rotations import angle_of, exp, norms, unit
from gyroless_ros.core.mapping.loop_verification import QueryFrame
from gyroless_ros.core.stages.local_mapper.structure import empty_map
from gyroless_ros.core.values import Keypoints

PIXEL = 1 / 450
TURN = exp(np.radians([3, -20, 5]))


class Room:
    """A hundred points about 3 m ahead of the present view, which is the map's origin."""

    def __init__(self, seed):
        self._random = np.random.default_rng(seed)
        across = self._random.uniform([-0.8, -0.5], [0.8, 0.5], (100, 2))
        depths = 3 + 1.2 * np.sin(3 * across[:, :1]) - 1.5 * across[:, 1:]
        self.points = np.column_stack([across, np.ones(100)]) * depths
        self._descriptors = self._random.integers(0, 256, (100, 32), np.uint8)
        keypoints = self.view(np.eye(3), [0, 0, 0])
        local_map = replace(
            empty_map(0, 0, scene_inverse_depth=1 / 3),
            origins=np.zeros((100, 3)),
            directions=unit(self.points),
            inverse_depths=1 / norms(self.points),
            inverse_depth_variances=np.full(100, 1e-4),
        )
        tracks = SimpleNamespace(rays=keypoints.rays, pixel_angle=PIXEL)
        pose = SimpleNamespace(
            map_from_camera=np.eye(3), position=np.zeros(3), scene_inverse_depth=1 / 3
        )
        self.query = QueryFrame(tracks, keypoints, pose, local_map)

    def view(self, rotation, position, seen=slice(None)):
        rays = unit((self.points - position) @ rotation)
        rays = unit(rays + self._random.normal(0, 0.5 * PIXEL, rays.shape))[seen]
        return Keypoints(rays, np.zeros_like(rays), self._descriptors[seen])


@pytest.mark.parametrize("seed", range(5))
def test_a_view_from_nearby_is_verified(seed):
    room = Room(seed)
    placed = room.query.verify(room.view(TURN, [0.1, 0, 0.05]))
    assert np.degrees(angle_of(placed.map_from_view.T @ TURN)) < 0.3


@pytest.mark.parametrize("seed", range(5))
def test_a_part_of_a_view_from_afar_is_only_a_partial_closure(seed):
    room = Room(seed)
    view = room.view(TURN, [1.5, 0.2, -0.8], seen=slice(20))
    assert room.query.verify(view) is None
    placed = room.query.verify_partial(view)
    assert angle_of(placed.map_from_view.T @ TURN) < 3 * placed.variance**0.5 < np.radians(3)


@pytest.mark.parametrize("seed", range(5))
def test_a_narrow_thing_or_matches_at_random_give_no_partial_closure(seed):
    room = Room(seed)
    pillar = np.argsort(np.abs(room.points[:, 0] / room.points[:, 2]))[:11]
    assert room.query.verify_partial(room.view(TURN, [0.3, 0, 0], seen=pillar)) is None
    view = room.view(TURN, [0.3, 0, 0])
    assert room.query.verify_partial(replace(view, rays=view.rays[::-1])) is None
