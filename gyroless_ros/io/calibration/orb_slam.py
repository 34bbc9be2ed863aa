"""ORB-SLAM3's settings: `Camera1.fx` and `IMU.T_b_c1` since 1.0, `Camera.fx` and `Tbc` before."""

from functools import partial

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import make_camera
from gyroless_ros.io.calibration import fields
from gyroless_ros.io.calibration.fields import Document, Entry, Keys, scalars
from gyroless_ros.io.calibration.partial import PartialCalibration

MARKS = ("Camera.type", "Camera.fx", "Camera1.fx")


def entries(document: Document) -> list[Entry]:
    keys = document.keys
    names = ["Camera1" if "Camera1.fx" in keys else "Camera"]
    if "Camera2.fx" in keys:
        names.append("Camera2")
    return [Entry(name, "", partial(_read, document, name)) for name in names]


def _read(document: Document, name: str) -> PartialCalibration:
    keys = document.keys
    if "LEFT.K" in keys and not document.rectified:  # Camera.fx is then of the rectified pair
        size = fields.image_size(keys, "LEFT.width LEFT.height")
        terms = fields.numbers(keys, "LEFT.D").tolist()
        camera = make_camera(size, fields.pinhole_terms(keys, "LEFT.K"), "radtan", terms)
    else:
        camera = _camera(keys, f"{name}.")
    pose = _first_transform(keys, "IMU.T_b_c1", "Tbc")
    if pose is not None and name == "Camera2":
        first_from_second = _first_transform(keys, "Stereo.T_c1_c2", "Tlr")
        pose = None if first_from_second is None else pose @ first_from_second
    return PartialCalibration(camera, fields.mounting_of(pose, 0.0, document.path))


def _camera(keys: Keys, prefix: str) -> Camera:
    kind = str(keys.get("Camera.type", "PinHole"))  # ORB-SLAM2 knows no other
    if kind.lower() == "kannalabrandt8":
        model, names = "equidistant", "k1 k2 k3 k4"
    elif kind.lower() not in ("pinhole", "rectified"):
        raise fields.unknown_model(kind, "PinHole or KannalaBrandt8")
    elif kind.lower() == "pinhole" and f"{prefix}k1" in keys:
        model, names = "radtan", "k1 k2 p1 p2 k3" if f"{prefix}k3" in keys else "k1 k2 p1 p2"
    else:
        model, names = "none", ""
    size = fields.image_size(keys, "Camera.width Camera.height")
    intrinsics = scalars(keys, "fx fy cx cy", prefix)
    return make_camera(size, intrinsics, model, scalars(keys, names, prefix))


def _first_transform(keys: Keys, *names: str) -> Array | None:
    return next((fields.transform(keys, name) for name in names if name in keys), None)
