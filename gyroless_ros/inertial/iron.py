"""Hard- and soft-iron calibration of a magnetometer, and its file."""

from dataclasses import dataclass

import numpy as np
import yaml

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.reprojection import cauchy_weights, median, squares
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.output import safe_output
from gyroless_ros.io.yaml_files import load_yaml

_WINDOW = 5.0  # s over which the gyro's attitude is taken as true
_MIN_ROTATION = 0.1  # rad, RMS within a window, across the axis turned about most
_MAX_RESIDUAL = 0.15
_SOFT_PRIOR = 1e-3  # holds to zero the terms that the motion does not show
# With the identity, these span the symmetric matrices; their zero trace fixes the scale.
_SHAPES = np.array(
    [
        [[1, 0, 0], [0, -1, 0], [0, 0, 0]],
        [[1, 0, 0], [0, 1, 0], [0, 0, -2]] / np.sqrt(3),
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
    ]
)


@dataclass(frozen=True, eq=False)
class Iron:
    """The true field is `soft @ (reading - hard)`."""

    hard: Array
    """(3,) µT"""
    soft: Array
    """(3, 3)"""

    def correct(self, readings: Array) -> Array:
        return (readings - self.hard) @ self.soft.T


def fit_iron(seconds: Array, world_from_imu: Array, readings: Array) -> Iron:
    """The correction under which the field stands still in the world as the device turns.

    Fitting an ellipsoid needs readings all round it. With the gyro's attitudes the problem is
    linear, and turns about two axes are enough.
    """
    too_little = GyrolessError(
        "the device turns too little in this log to calibrate the magnetometer; record half a "
        "minute of turning the device about all its axes"
    )
    if len(readings) < 50:
        raise too_little
    windows = np.unique((seconds - seconds[0]) // _WINDOW, return_inverse=True)[1]

    def changes(values: Array, weights: Array) -> Array:
        """Each row less the mean of its window."""
        flat = values.reshape(len(values), -1)
        sums = np.column_stack([np.bincount(windows, weights * column) for column in flat.T])
        return (flat - (sums.T / np.bincount(windows, weights)).T[windows]).reshape(values.shape)

    weights: Array = np.ones(len(readings))
    turns = changes(world_from_imu, weights).reshape(-1, 3)
    moving = np.sum(squares(turns).reshape(-1, 3).sum(axis=1) > _MIN_ROTATION**2)
    if np.linalg.eigvalsh(turns.T @ turns)[0] <= _MIN_ROTATION**2 * max(moving, 50):
        raise too_little

    shapes = np.einsum("kij,nj->nik", _SHAPES, readings)
    offsets = np.broadcast_to(-np.eye(3), world_from_imu.shape)
    terms = world_from_imu @ np.concatenate([shapes, offsets, readings[:, :, None]], axis=2)
    prior = np.diag([_SOFT_PRIOR * readings.var(axis=0).sum()] * 5 + [0.0] * 3)
    for _ in range(6):
        varying = changes(terms, weights)
        rows = (varying * np.sqrt(weights / weights.sum())[:, None, None]).reshape(-1, 9)
        normal = rows.T @ rows
        solution = np.linalg.solve(normal[:8, :8] + prior, -normal[:8, 8])
        squared = squares(varying @ np.r_[solution, 1])
        weights = cauchy_weights(squared, 2 * median(squared) ** 0.5 + 1e-12)
    soft = np.eye(3) + np.tensordot(solution[:5], _SHAPES, 1)
    fields = readings @ soft - solution[5:]
    residual = np.sqrt(np.quantile(squared, 0.8))
    if np.linalg.eigvalsh(soft)[0] < 0.3 or residual >= _MAX_RESIDUAL * np.median(norms(fields)):
        raise GyrolessError(
            "no calibration makes the magnetic field constant in the world frame; record away "
            "from steel and magnets, and check that the magnetometer has the gyro's axes"
        )
    return Iron(np.linalg.solve(soft, solution[5:]), soft)


def save_iron(path: PathLike, iron: Iron) -> None:
    content = {"hard_iron": iron.hard.tolist(), "soft_iron": iron.soft.tolist()}
    with safe_output(path) as temporary:
        temporary.write_text(
            "# field = soft_iron @ (reading - hard_iron), in microtesla\n"
            + yaml.safe_dump(content, default_flow_style=None)
        )


def load_iron(path: PathLike) -> Iron:
    """Reads a magnetometer's hard- and soft-iron calibration, from `gyroless marg --fit-iron`."""
    content = load_yaml(as_path("the path of the magnetometer's calibration", path))
    try:
        hard = np.array(content["hard_iron"], float).reshape(3)
        soft = np.array(content.get("soft_iron", np.eye(3)), float).reshape(3, 3)
        if np.isfinite([hard, *soft]).all() and np.linalg.det(soft) != 0:
            return Iron(hard, soft)
    except (KeyError, TypeError, ValueError):
        pass
    raise GyrolessError(
        f"{path} needs hard_iron, three numbers, and soft_iron, an invertible 3x3 matrix; write it "
        "with 'gyroless marg --fit-iron'"
    )
