"""Calibration files: Kalibr's camchain, EuRoC's sensor.yaml and ROS's camera YAML."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import binned_region, checked_rotation, make_camera
from gyroless_ros.core.values import Calibration, Mounting
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.output import safe_output
from gyroless_ros.io.yaml_files import load_yaml

_IS_CAMERA_FROM_IMU = {"T_cam_imu": True, "T_imu_cam": False, "T_BS": False}
_KEYS = (
    *_IS_CAMERA_FROM_IMU,
    *("camera_model", "intrinsics", "camera_matrix", "resolution", "image_width", "image_height"),
    *("distortion_model", "distortion_coeffs", "distortion_coefficients"),
    *("timeshift_cam_imu", "readout_time", "line_delay", "binning_x", "binning_y", "roi"),
)
_MAX_READOUT_TIME = 0.2


@dataclass(frozen=True, eq=False)
class PartialCalibration:
    """As much of a calibration as is known."""

    camera: Camera | None = None
    mounting: Mounting | None = None
    readout_time: float = 0.0
    source: str = "the recording"
    rectification: Array | None = None
    """R, where `camera` is the P of a ROS camera YAML. It turns a mounting that comes from TF."""

    @property
    def is_complete(self) -> bool:
        return self.camera is not None and self.mounting is not None

    @property
    def is_empty(self) -> bool:
        return self.camera is None and self.mounting is None

    def over(self, other: "PartialCalibration") -> "PartialCalibration":
        """This calibration, with what it lacks taken from `other`."""
        return PartialCalibration(
            self.camera or other.camera,
            self.mounting or other.mounting,
            self.readout_time or (0.0 if self.camera else other.readout_time),
            other.source if self.is_empty and not other.is_empty else self.source,
            self.rectification if self.camera else other.rectification,
        )

    def complete(self) -> Calibration:
        if self.camera is None:
            raise GyrolessError(
                f"{self.source} has no camera calibration (intrinsics); give a calibration file "
                "with --calibration, or make one with 'gyroless calibrate'"
            )
        if self.mounting is None:
            raise GyrolessError(
                f"{self.source} has no camera-accelerometer calibration (T_cam_imu); give a file "
                "that has it with --calibration, or make one with 'gyroless calibrate'"
            )
        return Calibration(self.camera, self.mounting, self.readout_time)


def load_calibration(path: PathLike) -> Calibration:
    """Read a file that has both the intrinsics and the camera-accelerometer transform."""
    return load_partial_calibration(path).complete()


def load_partial_calibration(
    path: PathLike, image_topic: str | None = None, image_type: str = "auto"
) -> PartialCalibration:
    """Read a file that has the intrinsics, the camera-accelerometer transform, or both."""
    path = Path(path)
    content = load_yaml(path)
    keys = content.get("cam0", content)
    try:
        if not isinstance(keys, dict):
            raise GyrolessError("cam0 is empty; indent its keys below it")
        if keys.get("sensor_type") == "imu":
            raise GyrolessError("this describes the IMU; give the camera's sensor.yaml")
        _check_spelling(keys)
        camera, mounting = _camera(keys), _mounting(keys, path)
        if camera is None and mounting is None:
            raise GyrolessError(
                "found neither intrinsics nor T_cam_imu; give a Kalibr camchain, a EuRoC "
                "sensor.yaml or a ROS camera YAML"
            )
        return PartialCalibration(camera, mounting, _readout_time(keys, camera), str(path))
    except GyrolessError as error:
        raise GyrolessError(f"{path}: {error}") from None


def save_calibration(
    path: PathLike,
    calibration: Calibration | PartialCalibration,
    extra: Mapping[str, Any] | None = None,
) -> None:
    """Write Kalibr's camchain layout. The `extra` keys go under `cam0` too."""
    camera, mounting = calibration.camera, calibration.mounting
    keys: dict[str, Any] = {}
    if camera is not None:
        keys["camera_model"] = "pinhole"
        keys["intrinsics"] = [camera.fx, camera.fy, camera.cx, camera.cy]
        keys["distortion_model"] = camera.model if camera.distortion else "none"
        keys["distortion_coeffs"] = camera.distortion
        keys["resolution"] = [camera.width, camera.height]
    if mounting is not None:
        transform = np.eye(4)
        transform[:3] = np.column_stack([mounting.camera_from_imu, mounting.imu_in_camera])
        keys["T_cam_imu"] = transform
        keys["timeshift_cam_imu"] = mounting.time_offset
    keys["readout_time"] = calibration.readout_time
    content = _plain({"cam0": {**keys, **(extra or {})}})
    text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=120)
    with safe_output(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _check_spelling(keys: dict[str, Any]) -> None:
    """Other tools' keys are welcome, but a near miss would silently lose its value."""
    absent = {key.lower(): key for key in _KEYS if key not in keys}
    for key in sorted(keys.keys() - set(_KEYS)):
        if key.endswith(("_std", "_sigma")):
            continue
        for meant in get_close_matches(key.lower(), absent, n=1, cutoff=0.87):
            raise GyrolessError(f"unknown key '{key}'; did you mean '{absent[meant]}'?")


def _numbers(keys: dict[str, Any], key: str, *counts: int) -> Array:
    """A scalar, a list, a list of rows or an OpenCV matrix, flattened."""
    if key not in keys:
        raise GyrolessError(f"{key} is missing; add it")
    value = keys[key].get("data") if isinstance(keys[key], dict) else keys[key]
    try:
        numbers: Array = np.array([] if value in ("", "null", "~") else value, float).ravel()
    except (TypeError, ValueError):
        numbers = np.array([np.nan])
    if not np.isfinite(numbers).all():
        raise GyrolessError(f"{key} holds something other than numbers; fix it")
    if counts and len(numbers) not in counts:
        expected = " or ".join(map(str, counts))
        raise GyrolessError(f"{key} has {len(numbers)} numbers; give {expected}")
    return numbers


def _scalar(keys: dict[str, Any], key: str) -> float:
    return float(_numbers(keys, key, 1)[0]) if key in keys else 0.0


def _camera(keys: dict[str, Any]) -> Camera | None:
    if "intrinsics" not in keys and "camera_matrix" not in keys:
        return None
    if str(keys.get("camera_model", "pinhole")).lower() != "pinhole":
        raise GyrolessError(
            f"unknown camera model {keys['camera_model']!r}; calibrate as pinhole, with radtan or "
            "equidistant distortion"
        )
    if "intrinsics" in keys:
        intrinsics = _numbers(keys, "intrinsics", 4)
    else:
        intrinsics = _numbers(keys, "camera_matrix", 9)[[0, 4, 2, 5]]
    if "image_width" in keys:
        size = [int(_numbers(keys, key, 1)[0]) for key in ("image_width", "image_height")]
    else:
        size = [int(side) for side in _numbers(keys, "resolution", 2)]
    key = "distortion_coeffs" if "distortion_coeffs" in keys else "distortion_coefficients"
    is_opencv = "camera_matrix" in keys  # which names no model, and means this one
    model = str(keys.get("distortion_model", "radtan" if is_opencv else "none"))
    has_terms = key in keys or keys.get("distortion_model", "none") != "none"
    terms = _numbers(keys, key).tolist() if has_terms else []
    camera = make_camera(size, intrinsics.tolist(), model, terms)
    roi = keys["roi"] if isinstance(keys.get("roi"), dict) else {}
    region = [int(_scalar(roi, key)) for key in ("x_offset", "y_offset", "width", "height")]
    return binned_region(camera, region, [int(_scalar(keys, f"binning_{a}")) for a in "xy"])


def _transform(keys: dict[str, Any], key: str) -> Array:
    numbers = _numbers(keys, key, 16, 12, 9)
    given = numbers.reshape(3, 3) if len(numbers) == 9 else numbers.reshape(-1, 4)
    transform = np.eye(4)
    transform[: given.shape[0], : given.shape[1]] = given
    if not np.allclose(transform[3], [0, 0, 0, 1], atol=1e-6):
        raise GyrolessError(f"the last row of {key} is not 0 0 0 1; write it row by row")
    transform[:3, :3] = checked_rotation(transform[:3, :3], key)
    return transform


def _mounting(keys: dict[str, Any], path: Path) -> Mounting | None:
    found = []
    for key, is_camera_from_imu in _IS_CAMERA_FROM_IMU.items():
        if key in keys:
            transform = _transform(keys, key)
            transform = transform if is_camera_from_imu else np.linalg.inv(transform)
            found.append(transform @ _body_from_imu(path) if key == "T_BS" else transform)
    if not found:
        return None
    if not all(np.allclose(other, found[0], atol=0.01) for other in found):
        raise GyrolessError("its camera-accelerometer transforms disagree; keep only one")
    offset = _scalar(keys, "timeshift_cam_imu")
    if abs(offset) > 4e9:
        raise GyrolessError(f"timeshift_cam_imu is {offset:g}; give it in seconds")
    return Mounting(found[0][:3, :3], found[0][:3, 3], offset)


def _body_from_imu(camera_file: Path) -> Array:
    """EuRoC places each sensor on a body frame, which is usually the IMU's own."""
    imu_file = camera_file.resolve().parent.parent / "imu0" / "sensor.yaml"
    keys = load_yaml(imu_file) if imu_file.is_file() else {}
    return _transform(keys, "T_BS") if "T_BS" in keys else np.eye(4)


def _readout_time(keys: dict[str, Any], camera: Camera | None) -> float:
    readout_time = _scalar(keys, "readout_time")
    if "readout_time" not in keys and camera is not None:
        readout_time = _scalar(keys, "line_delay") * camera.height
    if abs(readout_time) > _MAX_READOUT_TIME:
        raise GyrolessError(f"the readout time is {readout_time:g}; give it in seconds")
    return readout_time
