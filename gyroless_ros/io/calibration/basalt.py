"""Basalt's calibration.json, whose lists have one item for each camera."""

import logging
import math
from functools import partial

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, from_quaternion
from gyroless_ros.core.geometry.spheres import PROJECTION_TERMS
from gyroless_ros.core.inputs.calibration import make_camera, with_projection
from gyroless_ros.io.calibration import fields
from gyroless_ros.io.calibration.fields import Document, Entry, Keys, scalars
from gyroless_ros.io.calibration.partial import PartialCalibration

logger = logging.getLogger(__name__)

MARKS = ("value0",)

_MODELS = {
    "pinhole": ("none", ""),
    "pinhole-radtan8": ("radtan", "k1 k2 p1 p2 k3 k4 k5 k6"),
    "kb4": ("equidistant", "k1 k2 k3 k4"),
    **dict.fromkeys(("ds", "eucm", "ucm"), ("none", "")),
}


def entries(document: Document) -> list[Entry]:
    lenses = fields.section(document.keys, "value0").get("intrinsics")
    if not isinstance(lenses, list) or not lenses:
        raise GyrolessError("value0 lists no intrinsics; give Basalt's calibration.json")
    return [Entry(f"cam{i}", "", partial(_read, document, i)) for i in range(len(lenses))]


def _read(document: Document, index: int) -> PartialCalibration:
    rig = document.keys["value0"]
    keys = _of_camera(rig, index)
    camera, pose = _camera(keys), _imu_from_camera(keys)
    if np.array_equal(_imu_from_camera(_of_camera(rig, 0)), np.eye(4)):
        logger.warning(
            "%s puts the IMU exactly at its first camera, as a calibration of cameras alone does, "
            "so its T_imu_cam is not used",
            document.path,
        )
        return PartialCalibration(camera)
    time_offset = fields.scalar(rig, "cam_time_offset_ns") * 1e-9  # added to the image's stamp
    return PartialCalibration(camera, fields.mounting_of(pose, time_offset, document.path))


def _of_camera(rig: Keys, index: int) -> Keys:
    lists = {key: value for key, value in rig.items() if isinstance(value, list)}
    return {key: items[index] for key, items in lists.items() if index < len(items)}


def _camera(keys: Keys) -> Camera:
    lens = fields.section(keys, "intrinsics")
    kind = str(lens.get("camera_type", ""))
    if kind not in _MODELS:
        raise fields.unknown_model(kind, ", ".join(_MODELS))
    (model, names), values = _MODELS[kind], fields.section(lens, "intrinsics")
    size = [int(side) for side in fields.numbers(keys, "resolution", 2)]
    camera = make_camera(size, scalars(values, "fx fy cx cy"), model, scalars(values, names))
    if kind == "ucm":  # MEI with other parameters, which is exactly EUCM with a beta of 1
        return with_projection(camera, "eucm", [*scalars(values, "alpha"), 1.0])
    if kind in ("ds", "eucm"):
        return with_projection(camera, kind, scalars(values, " ".join(PROJECTION_TERMS[kind])))
    return camera


def _imu_from_camera(keys: Keys) -> Array:
    values = fields.section(keys, "T_imu_cam")
    quaternion, pose = scalars(values, "qx qy qz qw"), np.eye(4)
    if abs(math.hypot(*quaternion) - 1) > 0.02:
        raise GyrolessError("the quaternion of T_imu_cam is not of unit length; fix it")
    pose[:3, :3], pose[:3, 3] = from_quaternion(np.array(quaternion)), scalars(values, "px py pz")
    return pose
