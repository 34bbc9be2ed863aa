"""Solves the pose graph on a thread of its own, so that no frame waits for it."""

from concurrent.futures import Future, ThreadPoolExecutor

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.mapping import similarity
from gyroless_ros.core.mapping.pose_graph import PoseGraph, solve

# A solution is taken at a time that the stamps decide, so a run is repeatable. That time is
# several times what a small computer needs. Only a run that is faster than real time can wait.
_ALLOWED_S, _ALLOWED_S_PER_PLACE = 0.5, 0.002


class BackgroundSolver:
    def __init__(self, graph: PoseGraph) -> None:
        self._graph, self._thread = graph, ThreadPoolExecutor(1, "pose graph")
        self._running: tuple[Future[Array], float, Array] | None = None
        self.is_wanted = False

    def step(self, time: float) -> None:
        if self._running and time >= self._running[1]:
            future, _, parts = self._running
            self._running = None
            if (parts == self._graph.parts[: len(parts)]).all():  # or else a part has moved since
                self._adopt(future.result())
        if self.is_wanted and not self._running:
            graph, self.is_wanted = self._graph, False
            due = time + _ALLOWED_S + _ALLOWED_S_PER_PLACE * (len(graph) - graph.held)
            self._running = self._thread.submit(solve, graph.problem()), due, graph.parts.copy()

    def _adopt(self, solved: Array) -> None:
        """A place that was added meanwhile moves with the one that it was reached from."""
        graph, before = self._graph, self._graph.poses.copy()
        graph.poses[: len(solved)] = solved
        for place in range(len(solved), len(graph)):
            if (source := graph.reached_from(place)) is not None:
                relative = similarity.between(before[source], before[place])
                graph.poses[place] = similarity.compose(graph.poses[source], relative)
