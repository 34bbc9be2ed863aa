import numpy as np
import pytest
from helpers.jacobians import numerical_jacobian

from gyroless_ros.core.mapping import pose_graph, similarity
from gyroless_ros.core.mapping.pose_graph import PoseGraph, Relative, linearise, solve
from gyroless_ros.core.mapping.similarity import between, compose, difference

NOISE = np.diag([0.02, 0.02, 0.02, 0.01, 0.02]) ** 2


def drawn_poses(seed, count):
    return np.random.default_rng(seed).normal(size=(count, 5)) * [3, 3, 1, 2, 0.4]


@pytest.mark.parametrize("seed", range(20))
def test_poses_form_a_group(seed):
    a, b, c = drawn_poses(seed, 3)
    assert compose(compose(a, b), c) == pytest.approx(compose(a, compose(b, c)))
    assert difference(between(a, compose(a, b)), b) == pytest.approx(0, abs=1e-9)
    assert difference(compose(a, similarity.inverse(a)), 0 * a) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("seed", range(5))
def test_an_edge_has_the_jacobian_of_its_residual(seed):
    poses, measured, ends = drawn_poses(seed, 2), drawn_poses(seed + 9, 1), np.array([[0, 1]])
    expected = numerical_jacobian(
        lambda step: linearise(poses + step.reshape(2, 5), ends, measured)[0][0], 10
    )
    assert linearise(poses, ends, measured)[1][0] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_covariances_follow_the_jacobians_of_composing_and_inverting(seed):
    a, b = drawn_poses(seed, 2)
    roots = np.random.default_rng(seed).normal(size=(2, 5, 5))
    one, other = roots @ roots.transpose(0, 2, 1)
    by_a = numerical_jacobian(lambda step: compose(a + step, b), 5)
    by_b = numerical_jacobian(lambda step: compose(a, b + step), 5)
    expected = by_a @ one @ by_a.T + by_b @ other @ by_b.T
    assert Relative(a, one).then(Relative(b, other)).covariance == pytest.approx(expected, abs=1e-3)
    by_a = numerical_jacobian(lambda step: similarity.inverse(a + step), 5)
    assert Relative(a, one).inverse().covariance == pytest.approx(by_a @ one @ by_a.T, abs=1e-3)


def ring(count=30):
    """The true poses of a lap, and a graph of it whose odometry drifts in yaw, height and scale."""
    angles = np.linspace(0, 2 * np.pi, count, endpoint=False)
    truth = np.column_stack([4 * np.sin(angles), 4 - 4 * np.cos(angles), *[0 * angles] * 3])
    truth[:, 3] = angles
    steps = between(truth[:-1], truth[1:]) + np.array([0, 0, 0.3, 0.25, 0.3]) / count
    graph = PoseGraph()
    graph.add_places(truth[:1], np.array([0.01]))
    for place, step in enumerate(steps):
        graph.add_places(compose(graph.poses[-1:], step), np.ones(1))
        graph.connect(place, place + 1, Relative(step, NOISE))
    return truth, graph


def closed_ring():
    truth, graph = ring()
    graph.connect(29, 0, Relative(between(truth[-1], truth[0]), NOISE / 100))
    return truth, graph


def test_a_loop_corrects_position_yaw_and_scale():
    truth, graph = closed_ring()
    before, after = (
        np.abs(difference(poses, truth)).max(axis=0)
        for poses in (graph.poses, solve(graph.problem()))
    )
    assert (before > 0.2).all()
    assert (after < before / 4).all()


def test_the_sparse_solver_agrees_with_the_dense_one(monkeypatch):
    problem = closed_ring()[1].problem()
    dense = solve(problem)
    monkeypatch.setattr(pose_graph, "_MOST_DENSE", 0)
    assert solve(problem) == pytest.approx(dense, abs=1e-8)


def test_held_places_do_not_move():
    _, graph = closed_ring()
    graph.held = 10
    moved = np.abs(solve(graph.problem()) - graph.poses).max(axis=1)
    assert not moved[:10].any()
    assert moved[10:].all()


def test_one_wrong_edge_among_many_is_outvoted():
    truth, graph = ring()[0], PoseGraph()
    graph.add_places(truth, np.ones(30))
    for place in range(30):
        for other in (place + 1) % 30, (place + 2) % 30:
            graph.connect(place, other, Relative(between(truth[place], truth[other]), NOISE / 25))
    graph.connect(3, 18, Relative(between(truth[3], truth[18]) + np.eye(5)[0], NOISE))
    assert np.abs(difference(solve(graph.problem()), truth)).max() < 0.02


def test_joining_two_parts_moves_the_younger_as_a_whole():
    poses, graph = drawn_poses(0, 4), PoseGraph()
    graph.add_places(poses, np.ones(4))
    for first in 0, 2:
        graph.connect(first, first + 1, Relative(between(*poses[first : first + 2]), NOISE))
    assert graph.parts.tolist() == [0, 0, 2, 2]
    edge = drawn_poses(1, 1)[0]
    graph.join(3, 1, Relative(edge, NOISE))
    assert not graph.parts.any()
    assert (graph.poses[:2] == poses[:2]).all()
    assert difference(between(*graph.poses[[3, 1]]), edge) == pytest.approx(0, abs=1e-9)
    assert between(*graph.poses[2:]) == pytest.approx(between(*poses[2:]))


def test_a_loop_makes_its_ends_sure_of_each_other():
    open_, closed = (graph.relative(0, 29).covariance for _, graph in (ring(), closed_ring()))
    assert closed[0, 0] < open_[0, 0] / 1000
