"""Running the estimator over a whole flight, and its errors. All are root mean squares."""

from collections import deque
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, from_quaternion, norms
from gyroless_ros.core.values import Tracks
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.table import Table
from gyroless_ros.quadrotor.estimator import FlightState, QuadrotorEstimator
from gyroless_ros.quadrotor.log import FlightLog
from gyroless_ros.quadrotor.simulation import Lissajous

_MIN_HEIGHT = 0.4  # m; lower down, the ground disturbs the flow
_FRAME_DELAY_NS = 30_000_000


class LogErrors(NamedTuple):
    horizontal: float
    """m/s, along the body's x and y."""
    vertical: float
    tilt: float
    """Degrees."""
    varying_tilt: float
    """Degrees, without the mean error, which holds any turn between the truth's frame and ours."""


class SimulationErrors(NamedTuple):
    yaw: float
    """Radians, with no alignment."""
    tilt: float
    horizontal: float


def fly_log(path: PathLike) -> list[FlightState]:
    log = FlightLog(path)
    estimator = QuadrotorEstimator(log.motor_kind())
    return [state for row in log.rows() if (state := estimator.step(*row))]


def fly_simulation(
    flight: Lissajous, tracks: Iterable[Tracks] = (), reject_outliers: bool = True
) -> list[FlightState]:
    """Each frame reaches the filter a little late, as it would live."""
    estimator, waiting, states = QuadrotorEstimator(), deque(tracks), []
    for sample, motors in flight.rows():
        if state := estimator.step(sample, motors):
            states.append(state)
        while waiting and waiting[0].stamp_ns + _FRAME_DELAY_NS <= sample.stamp_ns:
            estimator.observe(waiting.popleft(), flight.mounting, reject_outliers)
    return states


def spoil(tracks: Iterable[Tracks], share: float) -> list[Tracks]:
    """In each frame, this share of the features swap places."""
    rng, spoilt = np.random.default_rng(0), [replace(one, rays=one.rays.copy()) for one in tracks]
    for one in spoilt:
        false = np.flatnonzero(rng.random(len(one.ids)) < share)
        one.rays[false] = one.rays[rng.permutation(false)]
    return spoilt


def log_errors(states: Sequence[FlightState], truth_path: PathLike) -> LogErrors:
    """Against a table of `t,pz,qx,qy,qz,qw,vx,vy,vz` at the log's stamps, all in the world."""
    stamps, truth = Table(truth_path).arrays(["qx", "qy", "qz", "qw", "vx", "vy", "vz", "pz"])
    stamps_ns, rotations, velocities = _stacked(states)
    _, ours, theirs = np.intersect1d(stamps_ns, stamps, return_indices=True)
    aloft = truth[theirs, 7] > _MIN_HEIGHT
    ours, truth = ours[aloft], truth[theirs[aloft]]
    true = from_quaternion(truth[:, :4])
    speeds = velocities[ours] - np.einsum("nji,nj->ni", true, truth[:, 4:7])
    tilts = np.degrees(rotations[ours, 2] - true[:, 2])
    return LogErrors(*map(_rms, (speeds[:, :2], speeds[:, 2:], tilts, tilts - tilts.mean(axis=0))))


def simulation_errors(states: Sequence[FlightState], flight: Lissajous) -> SimulationErrors:
    stamps_ns, rotations, velocities = _stacked(states)
    true, true_velocities, _ = flight.truth((stamps_ns - flight.recording().start_ns) * 1e-9)
    turns = rotations @ true.transpose(0, 2, 1)
    yaws = np.arctan2(turns[:, 1, :1] - turns[:, 0, 1:2], turns[:, 0, :1] + turns[:, 1, 1:2])
    tilts = np.degrees(rotations[:, 2] - true[:, 2])
    return SimulationErrors(_rms(yaws), _rms(tilts), _rms((velocities - true_velocities)[:, :2]))


def _stacked(states: Sequence[FlightState]) -> tuple[Array, Array, Array]:
    return (
        np.array([state.stamp_ns for state in states]),
        np.array([state.world_from_body for state in states]),
        np.array([state.velocity for state in states]),
    )


def _rms(vectors: Array) -> float:
    return float(np.sqrt(np.mean(norms(vectors) ** 2)))
