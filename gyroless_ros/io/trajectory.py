"""Trajectories in TUM's and EuRoC's formats, and the files that go beside one."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Literal

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import (
    Array,
    from_quaternion,
    norms,
    to_quaternion,
    to_rpy,
)
from gyroless_ros.core.geometry.view_frame import ViewFrame
from gyroless_ros.core.inputs.frames import time_jumped
from gyroless_ros.core.values import Attitude, Status
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.output import Writer
from gyroless_ros.io.stamps import format_seconds
from gyroless_ros.io.table import Table

BodyFrame = Literal["imu", "camera"]
AngleFrame = Literal["imu", "camera", "view"]

EUROC_TRUTH = "state_groundtruth_estimate0/data.csv"
TUM_TRUTH = "groundtruth.txt"

_UPPER = np.triu_indices(3)
_COVARIANCE_COLUMNS = ("xx", "xy", "xz", "yy", "yz", "zz")
_VIEW_ANGLES = ("view roll", "view pitch", "view yaw", "image turn")
_STEEP = math.cos(math.radians(60))


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Poses of a body in a z-up world, in strictly increasing order of time."""

    stamps_ns: Array
    """(N,) int64"""
    rotations: Array
    """(N, 3, 3) `world_from_body`"""
    positions: Array
    """(N, 3)"""
    frame: BodyFrame | None = None
    """The sensor whose poses these are, if the source says."""

    def __len__(self) -> int:
        return len(self.stamps_ns)


def find_ground_truth(folder: Path) -> Trajectory | None:
    """The ground truth in a EuRoC or TUM RGB-D folder, if there is any."""
    places: dict[Path, BodyFrame] = {
        folder / "mav0" / EUROC_TRUTH: "imu",
        folder / EUROC_TRUTH: "imu",
        folder / TUM_TRUTH: "camera",
    }
    for path, frame in places.items():
        if path.is_file():
            return replace(read_trajectory(path), frame=frame)
    return None


def read_trajectory(path: PathLike) -> Trajectory:
    """Read a TUM file, EuRoC's ground-truth CSV, or the ground truth of a recording's folder.

    Rows with no orientation (NaN or zero, as motion capture writes dropouts) are left out.
    """
    path = Path(path)
    if path.is_dir():
        truth = find_ground_truth(path)
        if truth is None:
            raise GyrolessError(
                f"{path} has neither mav0/{EUROC_TRUTH} nor {TUM_TRUTH}; give the file of poses"
            )
        return truth
    is_csv = path.suffix.lower() == ".csv"
    table = Table(path, time_unit=None if is_csv else "s")
    euroc = table.find_all("q_RS_x q_RS_y q_RS_z q_RS_w")
    quaternion = euroc or table.find_all("qx qy qz qw")
    position = table.find_all("p_RS_R_x p_RS_R_y p_RS_R_z", "tx ty tz", "px py pz", "x y z")
    if quaternion is None:
        if table.width < 8 or (table.width > 8 and not is_csv):
            raise GyrolessError(
                f"{path} has {table.width} columns; write each pose as: seconds x y z qx qy qz qw"
            )
        position = [1, 2, 3]
        quaternion = [5, 6, 7, 4] if is_csv and table.time_unit == "ns" else [4, 5, 6, 7]
    stamps, values = table.arrays(quaternion + (position or []))
    positions = values[:, 4:] if position else np.zeros((len(stamps), 3))
    trajectory = from_poses(stamps, values[:, :4], positions, "imu" if euroc else None)
    if trajectory is None:
        raise GyrolessError(
            f"{path} holds quaternions that are not of unit length; check the order of its columns"
        )
    return trajectory


def from_poses(
    stamps_ns: Array, xyzw: Array, positions: Array, frame: BodyFrame | None
) -> Trajectory | None:
    """Builds a trajectory in order of time, without dropouts or repeated stamps.

    It returns None unless `xyzw` are unit quaternions.
    """
    lengths = norms(xyzw)
    present = np.flatnonzero(np.isfinite(lengths) & (lengths > 0))
    if not present.size or np.abs(lengths[present] - 1).max() > 0.05:
        return None
    stamps_ns, first = np.unique(stamps_ns[present], return_index=True)
    kept = present[first]
    return Trajectory(stamps_ns, from_quaternion(xyzw[kept]), positions[kept], frame)


def write_trajectory(path: PathLike, trajectory: Trajectory) -> None:
    poses = zip(trajectory.stamps_ns, trajectory.rotations, trajectory.positions, strict=True)
    with TumWriter(path) as writer:
        for pose in poses:
            writer.write(*pose)


def read_covariances(path: PathLike) -> tuple[Array, Array]:
    """Stamps (N,) and attitude covariances (N, 3, 3), in rad² about the world's axes."""
    stamps, values = Table(path).arrays(_COVARIANCE_COLUMNS)
    stamps, first = np.unique(stamps, return_index=True)
    return stamps, values[first][:, [0, 1, 2, 1, 3, 4, 2, 4, 5]].reshape(-1, 3, 3)


class TumWriter(Writer):
    """Rows of `seconds x y z qx qy qz qw`, with stamps exact to the nanosecond."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        self._file = self._open(self._begin(path))

    def write(self, stamp_ns: int, rotation: Array, position: Array | None = None) -> None:
        place = "0 0 0" if position is None else " ".join(f"{value:.6f}" for value in position)
        turn = " ".join(f"{value:.9f}" for value in to_quaternion(rotation).tolist())
        self._file.write(f"{format_seconds(stamp_ns)} {place} {turn}\n")


class CovarianceWriter(Writer):
    """A CSV of the stamp and the upper triangle of each attitude's covariance."""

    def __init__(self, path: PathLike) -> None:
        super().__init__()
        names = ",".join(f"{name} [rad^2]" for name in _COVARIANCE_COLUMNS)
        self._file = self._open(self._begin(path), f"#timestamp [ns],{names}\n")

    def write(self, stamp_ns: int, covariance: Array) -> None:
        cells = ",".join(f"{value:.9e}" for value in covariance[_UPPER].tolist())
        self._file.write(f"{stamp_ns},{cells}\n")


class RpyWriter(Writer):
    """A CSV of the stamp and each attitude's roll, pitch and yaw, of a body or of the view."""

    def __init__(self, path: PathLike, frame: AngleFrame = "imu") -> None:
        super().__init__()
        self._frame, self._view = frame, ViewFrame()
        self._stamp_ns = self._count = self._steep_count = 0
        names = _VIEW_ANGLES if frame == "view" else ("roll", "pitch", "yaw")
        heading = ",".join(f"{name} [rad]" for name in names)
        self._file = self._open(self._begin(path), f"#timestamp [ns],{heading}\n")

    @property
    def is_on_its_side(self) -> bool:
        """Whether the body's z has mostly been far from up, which makes its angles hard to read."""
        return self._steep_count > self._count / 2

    def write(self, attitude: Attitude) -> None:
        if self._frame == "view":
            if time_jumped(self._stamp_ns, attitude.stamp_ns):  # the estimator has started afresh
                self._view = ViewFrame()
            self._stamp_ns = attitude.stamp_ns
            is_guessed = attitude.status == Status.NO_GRAVITY
            rotation = self._view.follow(attitude.stamp_ns, attitude.world_from_camera, is_guessed)
            angles = [*to_rpy(rotation), self._view.quarter_turns * math.pi / 2]
        else:
            rotation = attitude.pose_of(self._frame)[0]
            angles = [*to_rpy(rotation)]
            self._count += 1
            self._steep_count += bool(rotation[2, 2] < _STEEP)
        cells = ",".join(f"{angle:.9f}" for angle in angles)
        self._file.write(f"{attitude.stamp_ns},{cells}\n")


class AttitudeWriter(Writer):
    """Estimates as a TUM file of the chosen body and, if asked, their covariances and angles."""

    def __init__(
        self,
        path: PathLike,
        frame: BodyFrame = "imu",
        covariance_path: PathLike | None = None,
        rpy_path: PathLike | None = None,
        rpy_frame: AngleFrame | None = None,
    ) -> None:
        super().__init__()
        self._frame = frame
        self._covariances = None
        self.angles = None
        with self._beginning_together() as opening:
            self._poses = opening.enter_context(TumWriter(path))
            if covariance_path is not None:
                self._covariances = opening.enter_context(CovarianceWriter(covariance_path))
            if rpy_path is not None:
                self.angles = opening.enter_context(RpyWriter(rpy_path, rpy_frame or frame))

    def write(self, attitude: Attitude) -> None:
        rotation, position = attitude.pose_of(self._frame)
        self._poses.write(attitude.stamp_ns, rotation, position)
        if self._covariances is not None:
            self._covariances.write(attitude.stamp_ns, attitude.covariance)
        if self.angles is not None:
            self.angles.write(attitude)
