"""Solves the pose graph on a thread of its own, so that no frame waits for it."""

from concurrent.futures import Future, ThreadPoolExecutor
from typing import NamedTuple

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.pose_graph import PoseGraph, solve

# A solution is applied at a time that depends only on the stamps, so a run is repeatable. The delay
# is several times what a small computer needs, so only a run that is faster than real time waits.
_ALLOWED_S, _ALLOWED_S_PER_PLACE = 0.5, 0.002


class _Job(NamedTuple):
    solved: Future[Array]
    due: float
    poses: Array
    parts: Array


class BackgroundSolver:
    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._thread = graph, ThreadPoolExecutor(1, "pose graph")
        self._job: _Job | None = None
        self.is_wanted = False

    def step(self, time: float) -> None:
        graph, job = self._graph, self._job
        if job and time >= job.due:
            self._job = None
            if (job.parts == graph.parts[: len(job.parts)]).all():
                self._adopt(job.solved.result() - job.poses)
            else:  # parts of the graph were joined during the solve, so we solve again
                self.is_wanted = True
        if self.is_wanted and not self._job:
            problem, self.is_wanted = graph.problem(), False
            due = time + _ALLOWED_S + _ALLOWED_S_PER_PLACE * (len(graph) - graph.held)
            solved = self._thread.submit(solve, problem)
            self._job = _Job(solved, due, problem.poses, graph.parts.copy())

    def _adopt(self, changes: Array) -> None:
        """Apply the solution.

        A place that was added during the solve moves with its predecessor.
        """
        graph, before = self._graph, self._graph.poses.copy()
        graph.poses[: len(changes)] += changes
        for place in range(len(changes), len(graph)):
            if (source := graph.reached_from(place)) is not None:
                relative = similarity.between(before[source], before[place])
                graph.poses[place] = similarity.compose(graph.poses[source], relative)
