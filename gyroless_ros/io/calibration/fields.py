"""What the layouts share: numbers, matrices and mountings from a file's keys."""

import logging
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import checked_rotation
from gyroless_ros.core.values import BasePose, Mounting
from gyroless_ros.io.calibration.partial import PartialCalibration

logger = logging.getLogger(__name__)

Keys = dict[str, Any]
BASE_KEYS = "T_cam_base", "T_base_cam"


class Document(NamedTuple):
    path: Path
    keys: Keys
    rectified: bool
    """Whether the images to be used with this calibration are undistorted already."""


class Entry(NamedTuple):
    """One camera of a file. Only the chosen one is read, so a fault in another does no harm."""

    name: str
    topic: str
    """Empty where the file names none."""
    read: Callable[[], PartialCalibration]


def section(keys: Keys, key: str) -> Keys:
    if not isinstance(keys.get(key), dict):
        raise GyrolessError(f"{key} is {'empty' if key in keys else 'missing'}; put its keys in it")
    return dict(keys[key])


def numbers(keys: Keys, key: str, *counts: int) -> Array:
    """Reads a scalar, a list, a list of rows or an OpenCV matrix, as a flat array."""
    if key not in keys:
        raise GyrolessError(f"{key} is missing; add it")
    value = keys[key].get("data") if isinstance(keys[key], dict) else keys[key]
    try:
        found: Array = np.array([] if value in ("", "null", "~") else value, float).ravel()
    except (TypeError, ValueError):
        found = np.array([np.nan])
    if not np.isfinite(found).all():
        raise GyrolessError(f"{key} holds something other than numbers; fix it")
    if counts and len(found) not in counts:
        expected = " or ".join(map(str, counts))
        raise GyrolessError(f"{key} has {len(found)} numbers; give {expected}")
    return found


def scalar(keys: Keys, key: str) -> float:
    """Reads one number, or returns zero if the key is absent."""
    return float(numbers(keys, key, 1)[0]) if key in keys else 0.0


def scalars(keys: Keys, names: str, prefix: str = "") -> list[float]:
    """The numbers under keys that must all be there, written like `"fx fy"`."""
    return [float(numbers(keys, prefix + name, 1)[0]) for name in names.split()]


def image_size(keys: Keys, names: str = "image_width image_height") -> list[int]:
    return [int(side) for side in scalars(keys, names)]


def pinhole_terms(keys: Keys, key: str, columns: int = 3) -> list[float]:
    """`fx fy cx cy` of a camera matrix, or with four columns of a projection."""
    matrix = numbers(keys, key, 3 * columns).reshape(3, columns)
    if matrix[2, :2].any():
        raise GyrolessError(f"the last row of {key} does not start 0 0; write it row by row")
    return [float(matrix[at]) for at in ((0, 0), (1, 1), (0, 2), (1, 2))]


def transform(keys: Keys, key: str) -> Array:
    """Reads a 4x4 transform, given whole, as its first three rows, or as a 3x3 rotation."""
    values = numbers(keys, key, 16, 12, 9)
    given = values.reshape(3, 3) if len(values) == 9 else values.reshape(-1, 4)
    matrix = np.eye(4)
    matrix[: given.shape[0], : given.shape[1]] = given
    if not np.allclose(matrix[3], [0, 0, 0, 1], atol=1e-6):
        raise GyrolessError(f"the last row of {key} is not 0 0 0 1; write it row by row")
    matrix[:3, :3] = checked_rotation(matrix[:3, :3], key)
    return matrix


def base_of(keys: Keys) -> BasePose | None:
    """Reads the base's pose from `T_cam_base` or from its inverse, `T_base_cam`."""
    direct, inverse = (transform(keys, key) if key in keys else None for key in BASE_KEYS)
    if inverse is not None:
        if direct is not None and not np.allclose(direct @ inverse, np.eye(4), atol=0.01):
            raise GyrolessError(f"its {' and '.join(BASE_KEYS)} disagree; keep only one")
        direct = np.linalg.inv(inverse)
    return None if direct is None else BasePose(direct[:3, :3], direct[:3, 3])


def mounting_of(imu_from_camera: Array | None, time_offset: float, path: Path) -> Mounting | None:
    """Builds a `Mounting` from the camera's 4x4 pose in the IMU's frame, if there is one."""
    if imu_from_camera is not None:
        camera_from_imu = np.linalg.inv(imu_from_camera)
        return Mounting(camera_from_imu[:3, :3], camera_from_imu[:3, 3], time_offset)
    warn_of_lone_offset(time_offset, path)
    return None


def warn_of_lone_offset(time_offset: float, path: Path) -> None:
    if time_offset:
        logger.warning(
            "%s has no camera-accelerometer transform, so its time offset of %g s is not used; "
            "add the transform",
            path,
            time_offset,
        )


def unknown_model(model: object, known: str) -> GyrolessError:
    return GyrolessError(f"unknown camera model {str(model)[:40]!r}; calibrate as {known}")
