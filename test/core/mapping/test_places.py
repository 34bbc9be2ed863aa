import numpy as np
import pytest

from gyroless_ros.core.geometry.rotations import UP, angle_of, exp, unit
from gyroless_ros.core.geometry.solvers import upright_two_point
from gyroless_ros.core.mapping.descriptor_index import DescriptorIndex
from gyroless_ros.core.mapping.global_map import GlobalMap
from gyroless_ros.core.mapping.places import Features
from gyroless_ros.core.mapping.pose_graph import Relative
from gyroless_ros.core.mapping.recognition import View, locate


def descriptors(rng, count):
    return rng.integers(0, 256, (count, 32), np.uint8)


def disturbed(rng, original, share=0.06):
    return original ^ np.packbits(rng.random((len(original), 256)) < share, axis=1)


def wall(rng, count=150):
    return rng.uniform([2, -2, -1], [4, 2, 1], (count, 3)), descriptors(rng, count)


def features_of(points, looks):
    inverse_depths = 1 / np.linalg.norm(points, axis=1)
    return Features(unit(points), inverse_depths, 0.02 * inverse_depths, looks)


@pytest.mark.parametrize("seed", range(10))
def test_two_matches_and_gravity_place_a_camera_among_many_wrong_matches(seed):
    rng = np.random.default_rng(seed)
    points, position = wall(rng, 80)[0], rng.uniform(-1, 1, 3)
    rotation, is_true = exp(rng.uniform(-3, 3) * UP), rng.permutation(80) < 24
    rays = unit(np.where(is_true[:, None], points, wall(rng, 80)[0]) - position) @ rotation
    found = upright_two_point(points, rays, 0.002)
    assert found.inliers[is_true].all()
    assert found.position == pytest.approx(position, abs=1e-6)
    assert angle_of(found.rotation.T @ rotation) < 1e-6


@pytest.mark.parametrize("sizes", [[500], [0, 1, 199, 300]])
def test_the_index_finds_every_near_descriptor_that_shares_a_word(sizes):
    rng = np.random.default_rng(0)
    stored = disturbed(rng, np.tile(descriptors(rng, 100), (5, 1)))
    asked, index = disturbed(rng, stored[:100]), DescriptorIndex()
    for some in np.split(stored, np.cumsum(sizes)[:-1]):
        index.add(some)
    apart = asked[:, None] ^ stored
    bits = np.unpackbits(apart, axis=2).sum(axis=2)
    rows, columns = np.nonzero((bits < 44) & (apart.view(np.uint16) == 0).any(axis=2))
    hits = index.search(asked)
    assert 200 < len(rows) < 500
    assert np.array_equal(hits, (rows, columns, bits[rows, columns]))


def test_a_search_looks_at_a_bounded_number_of_descriptors():
    index, one = DescriptorIndex(), descriptors(np.random.default_rng(0), 1)
    index.add(np.repeat(one, 1000, axis=0))
    assert len(index.search(one).stored) == 24


def view_of(rng, points, looks, pose, tilt=0.0):
    """From a camera at this x, y, z, yaw and logarithm of its unit."""
    sights = (points - pose[:3]) @ exp(pose[3] * UP) / np.exp(pose[4])
    seen = features_of(sights, disturbed(rng, looks))

    def inverse_depths(rays):
        rows = (rays @ seen.directions.T).argmax(axis=1)
        return seen.inverse_depths[rows], seen.inverse_depth_sigmas[rows]

    return View(exp(np.array([tilt, 0, 0])), seen.directions, seen.descriptors, inverse_depths)


def test_a_view_is_placed_with_its_yaw_and_scale():
    rng, pose = np.random.default_rng(0), np.array([0.4, -0.6, 0.1, 2.0, 0.3])
    scene = wall(rng)
    fix = locate(view_of(rng, *scene, pose), 7, features_of(*scene))
    assert (fix.place, fix.inliers) == (7, 150)
    assert fix.relative.pose == pytest.approx(pose, abs=0.01)


def test_a_view_that_gravity_or_the_geometry_contradicts_is_not_placed():
    rng = np.random.default_rng(0)
    points, looks = wall(rng)
    stored, pose = features_of(points, looks), np.zeros(5)
    assert locate(view_of(rng, points, looks, pose, tilt=0.02), 0, stored)
    assert not locate(view_of(rng, points, looks, pose, tilt=0.12), 0, stored)
    assert not locate(view_of(rng, wall(rng)[0], looks, pose), 0, stored)


def map_of(scenes, positions, edges):
    result = GlobalMap(None)
    poses = np.outer(positions, [0, 1, 0, 0, 0])
    result.add(poses, np.ones(len(poses)), np.tile([1.0, 0, 0], (len(poses), 1)))
    for place, scene in enumerate(scenes):
        result.places.fill(place, [150], features_of(*scene))
    for first, second in edges:
        result.graph.connect(first, second, Relative(poses[second] - poses[first], np.eye(5)))
    return result


def test_a_twin_is_the_same_look_at_another_position():
    rng = np.random.default_rng(0)
    one, other, third = wall(rng), wall(rng), wall(rng)
    from_aside = other[0] - [0, 1, 0], other[1]
    chain = [(0, 1), (1, 2), (2, 3), (3, 4)]
    made = map_of([one, one, third, other, from_aside], [0, 5, 10, 15, 16], chain)
    assert [max(made.ambiguity(place)) for place in range(5)] == [150, 150, 150, 0, 0]


def test_places_that_never_met_the_saved_map_are_left_out_of_it():
    rng = np.random.default_rng(0)
    scenes = [wall(rng) for _ in range(5)]
    made = map_of(scenes, range(5), [(0, 1), (2, 3), (1, 4)])
    assert len(made.as_map({})) == 5
    made.graph.held = 2
    saved = made.as_map({})
    assert saved.poses[:, 1] == pytest.approx([0, 1, 4])
    assert saved.edge_ends.tolist() == [[0, 1], [1, 2]]
    assert (saved.features.descriptors[300:] == scenes[4][1]).all()
