"""Writing a calibration file."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import yaml

from gyroless_ros.core.arguments import check_kind, is_given, refusal
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Calibration
from gyroless_ros.io.calibration.accelerometer import BIAS, MATRIX
from gyroless_ros.io.calibration.partial import PartialCalibration
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.output import safe_output


def save_calibration(
    path: PathLike,
    calibration: Calibration | PartialCalibration,
    extra: Mapping[str, Any] | None = None,
) -> None:
    """Write a calibration in Kalibr's camchain layout, and add the `extra` keys under `cam0`."""
    path = as_path("the first argument, the path,", path)
    check_kind("the calibration", calibration, Calibration)
    if is_given(extra) and not isinstance(extra, Mapping):
        raise refusal("extra", "a dict", extra)
    camera, mounting = calibration.camera, calibration.mounting
    keys: dict[str, Any] = {}
    if camera is not None:
        keys["camera_model"] = camera.projection
        keys["intrinsics"] = [*camera.projection_terms, camera.fx, camera.fy, camera.cx, camera.cy]
        keys["distortion_model"] = camera.model if camera.distortion else "none"
        keys["distortion_coeffs"] = camera.distortion
        keys["resolution"] = [camera.width, camera.height]
    if mounting is not None:
        keys["T_cam_imu"] = _transform(mounting.camera_from_imu, mounting.imu_in_camera)
        keys["timeshift_cam_imu"] = mounting.time_offset
    if isinstance(calibration, Calibration):
        calibration = PartialCalibration(camera, mounting, calibration.readout_time)
    if base := calibration.base:
        keys["T_cam_base"] = _transform(base.camera_from_base, base.base_in_camera)
    if camera or mounting or calibration.readout_time:
        keys["readout_time"] = calibration.readout_time
    if intrinsics := calibration.accelerometer:
        keys[MATRIX], keys[BIAS] = intrinsics.matrix, intrinsics.bias
    parts = {"intrinsics": camera, "T_cam_imu": mounting}
    if rough := [name for name, part in parts.items() if part and part.is_rough]:
        keys["rough"] = rough
    content = _plain({"cam0": {**keys, **(extra or {})}})
    try:
        text = yaml.safe_dump(content, sort_keys=False, default_flow_style=None, width=120)
    except yaml.YAMLError:
        raise refusal("extra", "a dict of text, numbers and lists", extra) from None
    with safe_output(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def _transform(rotation: Array, origin: Array) -> Array:
    return np.vstack([np.column_stack([rotation, origin]), [0.0, 0.0, 0.0, 1.0]])


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
