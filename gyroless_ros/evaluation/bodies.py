"""Bringing an estimate to the truth's body, since a TUM file does not say whose attitude it holds.

The only rotation ever applied is the calibration's. The truth only tells whether it applies.
"""

from dataclasses import replace
from typing import Literal, NamedTuple

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import Mounting
from gyroless_ros.evaluation.metrics import Comparison, compare
from gyroless_ros.io.trajectory import BodyFrame, Trajectory

# A reading wins only if every other one tilts far more, and by more than a biased accelerometer
# or a rough calibration explains. Otherwise the choice would pick the luckier of two errors.
CLEAR_RATIO = 3.0
CLEAR_MARGIN = 10.0
"""Degrees."""

_CROSSINGS: tuple[tuple[BodyFrame, BodyFrame], ...] = ("imu", "camera"), ("camera", "imu")


class Bodies(NamedTuple):
    """Whose attitude each file was taken to hold; None where nothing tells."""

    estimate: BodyFrame | None
    truth: BodyFrame | None
    basis: Literal["stated", "inferred", "unclear", "uncalibrated"]
    """With the last two, the files were compared as written."""


def compare_bodies(
    estimate: Trajectory, truth: Trajectory, mounting: Mounting | None
) -> tuple[Comparison, Bodies]:
    """Compares in the truth's body. A `frame` that is None is inferred, where that is clear."""
    if estimate.frame and truth.frame:
        if estimate.frame != truth.frame and mounting is None:
            raise GyrolessError(
                f"the estimate is the {estimate.frame}'s pose, and the truth is the "
                f"{truth.frame}'s; give the rotation between them with --calibration"
            )
        turned = in_body(estimate, truth.frame, mounting) if mounting else estimate
        return compare(turned, truth), Bodies(estimate.frame, truth.frame, "stated")
    as_written = compare(estimate, truth)
    if mounting is None:
        return as_written, Bodies(estimate.frame, truth.frame, "uncalibrated")
    same = estimate.frame or truth.frame
    readings = {Bodies(same, same, "inferred"): as_written}
    for source, target in _CROSSINGS:
        if estimate.frame in (None, source) and truth.frame in (None, target):
            turned = in_body(replace(estimate, frame=source), target, mounting)
            readings[Bodies(source, target, "inferred")] = compare(turned, truth)
    # Gravity holds the tilt of any estimate, however far its yaw has drifted.
    tilts = {bodies: comparison.score().tilt for bodies, comparison in readings.items()}
    best, second, *_ = sorted(tilts, key=tilts.__getitem__)
    if tilts[second] >= max(CLEAR_RATIO * tilts[best], tilts[best] + CLEAR_MARGIN):
        return readings[best], best
    return as_written, Bodies(estimate.frame, truth.frame, "unclear")


def in_body(trajectory: Trajectory, body: BodyFrame, mounting: Mounting) -> Trajectory:
    """The poses of `body`. Positions that are all zero stand for none, and stay so."""
    if trajectory.frame == body:
        return trajectory
    turn = mounting.camera_from_imu if body == "imu" else mounting.camera_from_imu.T
    arm = mounting.imu_in_camera if body == "imu" else -turn @ mounting.imu_in_camera
    positions = trajectory.positions + trajectory.positions.any() * trajectory.rotations @ arm
    return replace(
        trajectory, rotations=trajectory.rotations @ turn, positions=positions, frame=body
    )
