"""Kalibr's camchain, and the files with like keys: EuRoC's sensor.yaml, ROS's and OpenCV's."""

import re
from dataclasses import replace
from difflib import get_close_matches
from functools import partial
from pathlib import Path

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.geometry.spheres import PROJECTION_TERMS
from gyroless_ros.core.inputs.calibration import (
    binned_region,
    checked_rotation,
    make_camera,
    with_projection,
)
from gyroless_ros.core.values import BasePose, Mounting
from gyroless_ros.io.calibration import fields
from gyroless_ros.io.calibration.fields import Document, Entry, Keys, numbers, scalar, transform
from gyroless_ros.io.calibration.partial import PartialCalibration
from gyroless_ros.io.yaml_files import load_yaml

_IS_CAMERA_FROM_IMU = {"T_cam_imu": True, "T_imu_cam": False, "T_BS": False}
_KEYS = (
    *_IS_CAMERA_FROM_IMU,
    *fields.BASE_KEYS,
    *("camera_model", "intrinsics", "camera_matrix", "resolution", "image_width", "image_height"),
    *("distortion_model", "distortion_coeffs", "distortion_coefficients"),
    *("timeshift_cam_imu", "readout_time", "line_delay", "binning_x", "binning_y", "roi"),
)
# As OpenCV's samples and its interactive tool name them.
_OPENCV_KEYS = {
    **dict.fromkeys(("cameraMatrix", "Camera_Matrix"), "camera_matrix"),
    **dict.fromkeys(
        ("dist_coeffs", "distCoeffs", "Distortion_Coefficients"), "distortion_coefficients"
    ),
    "cameraResolution": "resolution",
    "image_Width": "image_width",
    "image_Height": "image_height",
}
_OTHER_DISTORTION_KEY = re.compile(r"d|dist(ortion)?(_?(coef|mat|param)\w*)?", re.I)
_ROS_MODELS = ("plumb_bob", "rational_polynomial", "equidistant", "fisheye")


def entries(document: Document) -> list[Entry]:
    keys = document.keys
    names = [name for name in keys if re.fullmatch(r"cam(0|[1-9]\d?)", name)]
    if "cam0" not in keys and not keys.keys().isdisjoint(_KEYS):
        names = []
    if not names:
        return [Entry("cam0", _topic(keys), partial(_read, document, None))]
    names.sort(key=lambda name: int(name[3:]))
    return [Entry(name, _topic(keys[name]), partial(_read, document, name)) for name in names]


def _topic(keys: object) -> str:
    return str(keys.get("rostopic", "")) if isinstance(keys, dict) else ""


def _read(document: Document, name: str | None) -> PartialCalibration:
    keys = fields.section(document.keys, name) if name else document.keys
    keys = {**{new: keys[old] for old, new in _OPENCV_KEYS.items() if old in keys}, **keys}
    if keys.get("sensor_type") == "imu":
        raise GyrolessError("this file describes the IMU; give the camera's sensor.yaml")
    _check_spelling(keys)
    camera, rectification = _camera(keys), None
    if camera and document.rectified and _has_projection(keys):
        camera = _rectified_camera(keys)
        rectification = _rectification(keys)
    readout_time = scalar(keys, "readout_time")
    if "readout_time" not in keys and camera is not None:
        readout_time = scalar(keys, "line_delay") * camera.height
    mounting = _chained_mounting(document, name) if name else _mounting(keys, document.path)
    if mounting is None:
        fields.warn_of_lone_offset(scalar(keys, "timeshift_cam_imu"), document.path)
    rough = _rough_parts(keys)
    camera = camera and replace(camera, is_rough="intrinsics" in rough)
    mounting = mounting and replace(mounting, is_rough="T_cam_imu" in rough)
    base = _chained_base(document, name) if name else fields.base_of(keys)
    return PartialCalibration(
        camera, mounting, readout_time, rectification=rectification, base=base
    )


def _rough_parts(keys: Keys) -> list[object]:
    given = keys.get("rough") or []
    parts = given if isinstance(given, list) else [given]
    if any(part not in ("intrinsics", "T_cam_imu") for part in parts):
        raise GyrolessError("rough must list intrinsics, T_cam_imu or both; fix it")
    return parts


def _check_spelling(keys: Keys) -> None:
    """Refuses a misspelt key, whose value would be silently lost. Other keys are allowed."""
    absent = {key.lower(): key for key in _KEYS if key not in keys}
    for key in sorted(keys.keys() - {*_KEYS, *_OPENCV_KEYS}):
        if key.endswith(("_std", "_sigma", "_std_dev")):
            continue
        for meant in get_close_matches(key.lower(), absent, n=1, cutoff=0.87):
            raise GyrolessError(f"unknown key '{key}'; did you mean '{absent[meant]}'?")


def _camera(keys: Keys) -> Camera | None:
    if "intrinsics" not in keys and "camera_matrix" not in keys:
        return None
    projection = _projection(keys)
    model, count = _distortion_model(keys, projection), len(PROJECTION_TERMS[projection])
    if "intrinsics" in keys:  # the projection's own terms come first
        intrinsics = numbers(keys, "intrinsics", count + 4).tolist()
    else:
        intrinsics = fields.pinhole_terms(keys, "camera_matrix")
    key = "distortion_coeffs" if "distortion_coeffs" in keys else "distortion_coefficients"
    if key not in keys:
        for other in filter(_OTHER_DISTORTION_KEY.fullmatch, keys):
            raise GyrolessError(f"unknown key '{other}'; did you mean '{key}'?")
    is_named = keys.get("distortion_model", "none") != "none" or model in _ROS_MODELS
    terms = numbers(keys, key).tolist() if key in keys or is_named else []
    camera = make_camera(_size(keys), intrinsics[count:], model, terms)
    if count:
        camera = with_projection(camera, projection, intrinsics[:count])
    return _delivered(keys, camera)


def _projection(keys: Keys) -> str:
    """Returns the projection model.

    A wide lens must be given in Kalibr's `intrinsics` list, because no other layout holds its
    terms.
    """
    name = str(keys.get("camera_model", "omni" if "xi" in keys else "pinhole")).lower()
    if name not in PROJECTION_TERMS or name == "pinhole":
        return "pinhole"
    if "intrinsics" not in keys:
        layout = ", ".join([*PROJECTION_TERMS[name], "fx", "fy", "cx", "cy"])
        raise GyrolessError(
            f"the camera model '{name}' is read only as Kalibr writes it; give "
            f"'camera_model: {name}' and 'intrinsics: [{layout}]'"
        )
    return name


def _distortion_model(keys: Keys, projection: str) -> str:
    named = str(keys.get("camera_model", projection))
    if named.lower() in _ROS_MODELS and "distortion_model" not in keys:
        return named.lower()  # where one release of ROS's camera_calibration puts it
    if named.lower() not in (projection, str(keys.get("distortion_model")).lower()):
        raise fields.unknown_model(named, ", ".join(PROJECTION_TERMS))
    if "distortion_model" in keys:
        return str(keys["distortion_model"])
    if "camera_matrix" not in keys:
        return "none"
    return "fisheye" if scalar(keys, "fisheye_model") else "radtan"  # OpenCV names no model


def _size(keys: Keys) -> list[int]:
    if "image_width" in keys:
        return fields.image_size(keys)
    return [int(side) for side in numbers(keys, "resolution", 2)]


def _delivered(keys: Keys, camera: Camera) -> Camera:
    roi = keys["roi"] if isinstance(keys.get("roi"), dict) else {}
    region = [int(scalar(roi, key)) for key in ("x_offset", "y_offset", "width", "height")]
    return binned_region(camera, region, [int(scalar(keys, f"binning_{a}")) for a in "xy"])


def _has_projection(keys: Keys) -> bool:
    return "projection_matrix" in keys and bool(numbers(keys, "projection_matrix").any())


def _rectified_camera(keys: Keys) -> Camera:
    intrinsics = fields.pinhole_terms(keys, "projection_matrix", columns=4)
    return _delivered(keys, make_camera(_size(keys), intrinsics, "none", ()))


def _rectification(keys: Keys) -> Array:
    key = "rectification_matrix"
    if key not in keys or not numbers(keys, key).any():
        return np.eye(3)
    return checked_rotation(numbers(keys, key, 9).reshape(3, 3), key)


def _chained_mounting(document: Document, name: str) -> Mounting | None:
    """Reads a camera's mounting, or derives it from the previous camera's with `T_cn_cnm1`.

    A derived mounting keeps the previous camera's time offset, unless the file gives its own.
    """
    keys, previous = fields.section(document.keys, name), f"cam{int(name[3:]) - 1}"
    own = _mounting(keys, document.path)
    if own or "T_cn_cnm1" not in keys or previous not in document.keys:
        return own
    if (before := _chained_mounting(document, previous)) is None:
        return None
    step = transform(keys, "T_cn_cnm1")
    return Mounting(
        step[:3, :3] @ before.camera_from_imu,
        step[:3, :3] @ before.imu_in_camera + step[:3, 3],
        scalar(keys, "timeshift_cam_imu") if "timeshift_cam_imu" in keys else before.time_offset,
    )


def _chained_base(document: Document, name: str) -> BasePose | None:
    keys, previous = fields.section(document.keys, name), f"cam{int(name[3:]) - 1}"
    own = fields.base_of(keys)
    if own or "T_cn_cnm1" not in keys or not isinstance(document.keys.get(previous), dict):
        return own
    if (before := _chained_base(document, previous)) is None:
        return None
    turn, shift = np.hsplit(transform(keys, "T_cn_cnm1")[:3], [3])
    return BasePose(turn @ before.camera_from_base, turn @ before.base_in_camera + shift[:, 0])


def _mounting(keys: Keys, path: Path) -> Mounting | None:
    found = []
    for key, is_camera_from_imu in _IS_CAMERA_FROM_IMU.items():
        if key in keys:
            matrix = transform(keys, key)
            matrix = matrix if is_camera_from_imu else np.linalg.inv(matrix)
            found.append(matrix @ _body_from_imu(path) if key == "T_BS" else matrix)
    if not found:
        return None
    if not all(np.allclose(other, found[0], atol=0.01) for other in found):
        raise GyrolessError("its camera-accelerometer transforms disagree; keep only one")
    return Mounting(found[0][:3, :3], found[0][:3, 3], scalar(keys, "timeshift_cam_imu"))


def _body_from_imu(camera_file: Path) -> Array:
    """Reads the IMU's pose in EuRoC's body frame, which is usually the identity."""
    imu_file = camera_file.resolve().parent.parent / "imu0" / "sensor.yaml"
    keys = load_yaml(imu_file) if imu_file.is_file() else {}
    return transform(keys, "T_BS") if "T_BS" in keys else np.eye(4)
