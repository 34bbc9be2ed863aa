"""Attitude errors against ground truth. Arrays are in radians, and summaries in degrees."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from gyroless_ros.core.arguments import as_iterator, check_choice, check_kind
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import UP, Array, norms, yaw_of
from gyroless_ros.core.values import Attitude, Innovations
from gyroless_ros.evaluation.paths import Paths, has_positions, stretches
from gyroless_ros.io.trajectory import BodyFrame, Trajectory

MAX_TRUTH_GAP_NS = 150_000_000

_SAME_STAMP_NS = 1000  # a stamp that went through float seconds is off by up to 240 ns


class Score(NamedTuple):
    """The attitude's RMSE in degrees, after the rotation about gravity that fits best."""

    total: float
    tilt: float
    yaw: float
    worst: float
    """The largest total error."""
    poses: int
    scored: int


class Consistency(NamedTuple):
    inside: tuple[float, float, float]
    """The share of errors within 3σ about world x, y and z."""
    median_tilt_sigma: float
    """Degrees, of both horizontal axes together, so it compares with the tilt RMSE."""


@dataclass(frozen=True, eq=False)
class Comparison:
    """An estimate and the truth at the same stamps, both in the estimate's world."""

    poses: int
    """How many the estimate had, with or without truth."""
    stamps_ns: Array
    estimate: Rotation
    truth: Rotation
    """Turned about gravity to fit the estimate over the whole run."""
    distances: Array
    """Metres travelled so far, by the truth."""
    paths: Paths | None = None
    """Where both have positions."""
    heading: float = 0.0
    """Radians by which `truth` was turned."""

    @property
    def seconds(self) -> Array:
        return (self.stamps_ns - self.stamps_ns[0]) * 1e-9

    def total_errors(self) -> Array:
        return np.asarray((self.truth * self.estimate.inv()).magnitude())

    def axis_errors(self, from_first_frame: bool = False) -> Array:
        """(N, 3): the tilt about x and y that levels the estimate, and the yaw left after it."""
        error = self.truth * self.estimate.inv()
        _, _, z, w = error.as_quat().T
        yaw = 2 * np.arctan2(z, w)
        errors = (Rotation.from_rotvec(np.outer(-yaw, UP)) * error).as_rotvec()
        errors[:, 2] = (yaw - yaw[0] * from_first_frame + np.pi) % (2 * np.pi) - np.pi
        return np.asarray(errors)

    def score(self) -> Score:
        total, axes = self.total_errors(), self.axis_errors()
        tilt, yaw = _rms(norms(axes[:, :2])), _rms(axes[:, 2])
        return Score(_rms(total), tilt, yaw, math.degrees(total.max()), self.poses, len(total))

    def relative_errors(self) -> dict[int, float]:
        """RMSE in degrees of the rotation over stretches of path, up to half the whole path."""
        errors = {}
        for length, starts, ends in stretches(self.distances):
            true, estimated = (one[starts].inv() * one[ends] for one in (self.truth, self.estimate))
            errors[length] = _rms((true.inv() * estimated).magnitude())
        return errors

    def odometry(self) -> dict[str, Any]:
        """The errors of position and velocity, under the keys of `gyroless evaluate --json`."""
        if self.paths is None:
            return {}
        figures = {
            "ate": self.paths.ate(),
            "path": float(self.distances[-1]),
            "relative_translation": self.paths.relative_errors(self.distances, self.true_yaws()),
        }
        velocity = self.paths.velocity_rmse()
        return figures if velocity is None else figures | {"velocity": velocity}

    def true_yaws(self) -> Array:
        """The turns about gravity that take the estimate's heading to the truth's."""
        return self.axis_errors()[:, 2] - self.heading

    def sigmas(self, stamps_ns: Array, covariances: Array) -> Array:
        """(N, 3) standard deviations at the scored poses, from covariances in order of time."""
        return sigmas_at(self.stamps_ns, stamps_ns, covariances)

    def consistency(self, sigmas: Array) -> Consistency:
        """Yaw counts from the first scored frame, since that is what its variance describes."""
        inside = np.abs(self.axis_errors(from_first_frame=True)) <= 3 * sigmas + 1e-9
        x, y, z = inside.mean(axis=0).tolist()
        return Consistency((x, y, z), math.degrees(np.median(norms(sigmas[:, :2]))))

    def nees(self, sigmas: Array) -> tuple[float, float]:
        """The mean normalised estimation error squared of tilt and of yaw, each per axis."""
        squares = (self.axis_errors(from_first_frame=True) / np.maximum(sigmas, 1e-6)) ** 2
        return float(squares[:, :2].mean()), float(squares[:, 2].mean())


def mean_nis(attitudes: Sequence[Attitude]) -> dict[str, float]:
    """Per degree of freedom, for each kind of update that was made."""
    means = {}
    for update in fields(Innovations):
        values = np.array([getattr(one.innovations, update.name) for one in attitudes])
        if np.isfinite(values).any():
            means[update.name] = float(np.nanmean(values)) / update.metadata["dof"]
    return means


def compare(estimate: Trajectory, truth: Trajectory) -> Comparison:
    """Interpolates the truth. Poses outside it, or in its gaps, are left out."""
    if estimate.frame and truth.frame and estimate.frame != truth.frame:
        raise GyrolessError(
            f"the estimate is the {estimate.frame}'s pose, and the truth is the {truth.frame}'s; "
            f"estimate with --frame {truth.frame}"
        )
    if len(truth) < 2 or len(estimate) == 0:
        raise GyrolessError(
            "too few poses to score; give at least one estimated pose and two true poses"
        )
    known, wanted = truth.stamps_ns, estimate.stamps_ns
    after = np.clip(np.searchsorted(known, wanted), 1, len(known) - 1)
    covered = (wanted >= known[0]) & (wanted <= known[-1])
    covered &= known[after] - known[after - 1] <= MAX_TRUTH_GAP_NS
    if not covered.any():
        raise GyrolessError(
            "the estimate and the ground truth share no time span; give this recording's own "
            "truth, with poses at most 0.15 s apart"
        )
    times, at = (known - known[0]) * 1e-9, (wanted[covered] - known[0]) * 1e-9
    true = Slerp(times, Rotation.from_matrix(truth.rotations))(at)
    estimated = Rotation.from_matrix(estimate.rotations[covered])
    yaw = yaw_of((estimated * true.inv()).as_matrix().sum(axis=0))
    aligned = Rotation.from_rotvec(yaw * UP) * true
    places = np.column_stack([np.interp(at, times, column) for column in truth.positions.T])
    distances = np.r_[0, np.cumsum(np.nan_to_num(norms(np.diff(places, axis=0))))]
    paths = None
    if has_positions(estimate.positions) and has_positions(places):
        paths = Paths(at, estimate.positions[covered], places)
    return Comparison(len(estimate), wanted[covered], estimated, aligned, distances, paths, yaw)


def score(estimate: Trajectory, truth: Trajectory) -> Score:
    """Scores an estimate's attitude against the truth, which is interpolated at its stamps."""
    check_kind("the estimate", estimate, Trajectory, "give as_trajectory(attitudes)")
    check_kind("the truth", truth, Trajectory, "give ground_truth() of a recording that has one")
    return compare(estimate, truth).score()


def as_trajectory(attitudes: Iterable[Attitude], frame: BodyFrame = "imu") -> Trajectory:
    """Converts the attitudes of `track` to a trajectory of the "imu" or the "camera", for `score`.

    The positions are zero unless the method gives them in metres.
    """
    stamps, rotations, positions = [], [], []
    if frame is not None:
        check_choice("frame", frame, ("imu", "camera"))
    for attitude in as_iterator("attitudes", attitudes, "Attitude"):
        check_kind("each attitude", attitude, Attitude)
        stamps.append(attitude.stamp_ns)
        rotation, position = attitude.pose_of(frame)
        rotations.append(rotation)
        positions.append(np.zeros(3) if position is None or attitude.velocity is None else position)
    return Trajectory(
        np.array(stamps, np.int64),
        np.reshape(rotations, (-1, 3, 3)),
        np.reshape(positions, (-1, 3)),
        frame,
    )


def sigmas_at(wanted_ns: Array, stamps_ns: Array, covariances: Array) -> Array:
    """(N, 3) standard deviations at the wanted stamps, from covariances in order of time."""
    index = np.searchsorted(stamps_ns, wanted_ns - _SAME_STAMP_NS)
    if index.max() >= len(stamps_ns) or (stamps_ns[index] - wanted_ns > _SAME_STAMP_NS).any():
        raise GyrolessError(
            "some poses have no covariance; give the trajectory and the covariance file of the "
            "same run"
        )
    variances = covariances[index].diagonal(axis1=1, axis2=2)
    if not (variances >= -1e-12).all():
        raise GyrolessError("some variances are negative or NaN; check the covariances")
    return np.sqrt(np.maximum(variances, 0))


def _rms(angles: Array) -> float:
    return math.degrees(math.sqrt(np.mean(np.square(angles))))
