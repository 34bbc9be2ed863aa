"""All that is known of one estimate's file against the truth, before it is printed or drawn."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.evaluation.bodies import Bodies, compare_bodies
from gyroless_ros.evaluation.metrics import Comparison, Score
from gyroless_ros.evaluation.truth import Truth
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.trajectory import BodyFrame, Trajectory, read_covariances, read_trajectory


class EstimateFile(NamedTuple):
    path: Path
    covariance_path: PathLike | None = None
    frame: BodyFrame | None = None
    """Whose attitude it holds, if the user says."""

    def read(self) -> Trajectory:
        trajectory = read_trajectory(self.path)
        return replace(trajectory, frame=self.frame or trajectory.frame)


@dataclass(frozen=True, eq=False)
class Assessment:
    comparison: Comparison
    bodies: Bodies
    sigmas: Array | None
    truth_topic: str | None

    @cached_property
    def score(self) -> Score:
        return self.comparison.score()

    @cached_property
    def figures(self) -> dict[str, Any]:
        """Under the keys of `gyroless evaluate --json`."""
        figures = self.score._asdict() | {"relative": self.comparison.relative_errors()}
        figures |= self.comparison.odometry()
        if self.sigmas is not None:
            figures |= self.comparison.consistency(self.sigmas)._asdict()
        figures["bodies"] = self.bodies._asdict()
        if self.truth_topic:
            figures["truth_topic"] = self.truth_topic
        return figures


def assess(file: EstimateFile, truth: Truth) -> Assessment:
    comparison, bodies = compare_bodies(file.read(), truth.trajectory, truth.mounting)
    sigmas = None
    if file.covariance_path:  # about the world's axes, so the same for either body
        sigmas = comparison.sigmas(*read_covariances(file.covariance_path))
    return Assessment(comparison, bodies, sigmas, truth.topic)
