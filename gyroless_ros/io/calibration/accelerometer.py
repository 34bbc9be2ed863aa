"""The accelerometer's intrinsics, as our files and those of Kalibr, OpenVINS and Basalt hold them.

Each is converted to our convention: true = matrix @ reading - bias.
"""

import logging
import re
from difflib import get_close_matches
from pathlib import Path

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import GRAVITY, Array
from gyroless_ros.core.inputs.calibration import checked_rotation
from gyroless_ros.core.values import AccelerometerIntrinsics
from gyroless_ros.io.calibration.fields import Keys, numbers, section
from gyroless_ros.io.calibration.partial import is_identity
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.yaml_files import load_yaml

logger = logging.getLogger(__name__)

MATRIX, BIAS = "accelerometer_matrix", "accelerometer_bias"

_MAX_GAIN = 20.0  # a wrong range setting gives a factor of at most 16
_MAX_BIAS = 2 * GRAVITY
# The name of a camera's file, and that of the IMU's file which the same tool writes beside it.
_COMPANIONS = (
    (r"kalibr_imucam_chain(.*)", r"kalibr_imu_chain\1"),  # OpenVINS
    (r"(.+)-camchain-imucam\.yaml", r"\1-imu.yaml"),  # Kalibr
    (r"camchain-imucam-(.+)", r"imu-\1"),  # Kalibr's earlier releases
)


def load_accelerometer(path: PathLike) -> AccelerometerIntrinsics:
    """Read a file for the accelerometer's intrinsics alone."""
    path = as_path("the accelerometer's file", path).expanduser()
    found = _in_file(path)
    if found is None:
        raise GyrolessError(
            f"{path} has no accelerometer intrinsics; give a file of 'gyroless accelerometer', "
            "Kalibr's IMU file from --imu-models scale-misalignment, OpenVINS's "
            "kalibr_imu_chain.yaml with Ta, or Basalt's calibration.json"
        )
    return found


def accelerometer_of(keys: Keys, path: Path) -> AccelerometerIntrinsics | None:
    """Reads the intrinsics from a calibration file, or else from the IMU's file beside it.

    It returns None if there are none, or if they are the identity.
    """
    found = _in_keys(keys, path) or _in_companion(path)
    return None if found is None or is_identity(found) else found


def _in_file(path: Path) -> AccelerometerIntrinsics | None:
    keys = load_yaml(path)
    try:
        return _in_keys(keys, path)
    except GyrolessError as error:
        raise GyrolessError(f"{path}: {error}") from None


def _in_companion(path: Path) -> AccelerometerIntrinsics | None:
    """Reads the intrinsics from the IMU's file that a tool wrote beside the camera's file.

    The tool fitted the extrinsics together with those intrinsics, so both must be used.
    """
    for pattern, name in _COMPANIONS:
        match = re.fullmatch(pattern, path.name)
        if not match or not (companion := path.with_name(match.expand(name))).is_file():
            continue
        try:
            found = _in_file(companion)
        except GyrolessError as error:  # the user did not ask for this file, so only warn
            logger.warning("ignoring the IMU's file beside %s: %s", path.name, error)
            return None
        if found and not is_identity(found):
            logger.warning(
                "the accelerometer's intrinsics come from %s, unless an accelerometer calibration "
                "is given",
                companion,
            )
        return found
    return None


def _in_keys(keys: Keys, path: Path) -> AccelerometerIntrinsics | None:
    names = [name for name in keys if re.fullmatch(r"cam\d+|imu0|value0", name)]
    sections = [keys, *(keys[name] for name in names if isinstance(keys[name], dict))]
    readers = _ours, _kalibr, _open_vins, _basalt
    found = [one for part in sections for read in readers if (one := read(part))]
    if not found:
        return None
    first = _checked(found[0])
    if not all(
        np.allclose(o.matrix, first.matrix) and np.allclose(o.bias, first.bias) for o in found
    ):
        raise GyrolessError("it has accelerometer intrinsics that disagree; keep only one set")
    if "imu1" in keys:
        logger.warning("using imu0, of the IMUs in %s, since T_cam_imu refers to that one", path)
    return first


def _ours(keys: Keys) -> AccelerometerIntrinsics | None:
    absent = [key for key in (MATRIX, BIAS) if key not in keys]
    for key in sorted(keys.keys() - {MATRIX, BIAS}):
        if not key.endswith(("_std", "_sigma", "_std_dev")):
            for meant in get_close_matches(key.lower(), absent, n=1, cutoff=0.9):
                raise GyrolessError(f"unknown key '{key}'; did you mean '{meant}'?")
    if len(absent) == 2:
        return None
    return AccelerometerIntrinsics(
        _matrix(keys, MATRIX) if MATRIX in keys else np.eye(3),
        numbers(keys, BIAS, 3) if BIAS in keys else np.zeros(3),
    )


def _kalibr(keys: Keys) -> AccelerometerIntrinsics | None:
    """Reads Kalibr's model, reading = M @ true + bias. Kalibr does not save the bias."""
    if "accelerometers" not in keys:
        return None
    return AccelerometerIntrinsics(np.linalg.inv(_matrix(section(keys, "accelerometers"), "M")))


def _open_vins(keys: Keys) -> AccelerometerIntrinsics | None:
    """Reads OpenVINS's model, reading = Ta @ R_IMUtoACC @ true + bias. It saves no bias."""
    if "Ta" not in keys and "R_IMUtoACC" not in keys:
        return None
    model = _matrix(keys, "Ta") if "Ta" in keys else np.eye(3)
    if "R_IMUtoACC" in keys:
        rotation = numbers(keys, "R_IMUtoACC", 9).reshape(3, 3)
        model = model @ checked_rotation(rotation, "R_IMUtoACC")
    return AccelerometerIntrinsics(np.linalg.inv(model))


def _basalt(keys: Keys) -> AccelerometerIntrinsics | None:
    """Reads Basalt's model, true = (I + S) @ reading - bias.

    The file lists the bias, and then the lower triangle of S by column.
    """
    if "calib_accel_bias" not in keys:
        return None
    values, matrix = numbers(keys, "calib_accel_bias", 9), np.eye(3)
    matrix[[0, 1, 2, 1, 2, 2], [0, 0, 0, 1, 1, 2]] += values[3:]
    return AccelerometerIntrinsics(_checked_gains(matrix, "calib_accel_bias"), values[:3])


def _matrix(keys: Keys, key: str) -> Array:
    return _checked_gains(numbers(keys, key, 9).reshape(3, 3), key)


def _checked_gains(matrix: Array, name: str) -> Array:
    gains = np.linalg.svd(matrix, compute_uv=False)
    if not 1 / _MAX_GAIN < gains[-1] <= gains[0] < _MAX_GAIN:
        raise GyrolessError(
            f"{name} scales the accelerometer's axes by {gains[-1]:.3g} to {gains[0]:.3g}; give a "
            "matrix for readings in m/s², with gains near 1"
        )
    if np.linalg.det(matrix) < 0:
        raise GyrolessError(f"{name} mirrors the accelerometer's axes; check its signs")
    return matrix


def _checked(found: AccelerometerIntrinsics) -> AccelerometerIntrinsics:
    if np.allclose(np.linalg.svd(found.matrix, compute_uv=False), GRAVITY, rtol=0.08):
        raise GyrolessError(
            "the accelerometer's intrinsics convert g to m/s², but the readings are converted "
            "before the intrinsics are applied; give intrinsics for readings in m/s²"
        )
    if (largest := np.abs(found.bias).max()) > _MAX_BIAS:
        raise GyrolessError(f"the accelerometer's bias is {largest:g}; give it in m/s²")
    return found
