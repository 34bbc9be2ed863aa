"""The configuration of VINS-Mono, and of VINS-Fusion, which keeps each lens in its own file."""

from functools import partial

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import make_camera, with_projection
from gyroless_ros.io.calibration import fields
from gyroless_ros.io.calibration.fields import Document, Entry, Keys, scalar, scalars
from gyroless_ros.io.calibration.partial import PartialCalibration
from gyroless_ros.io.yaml_files import load_yaml

MARKS = ("projection_parameters", "poly_parameters", "extrinsicRotation", "body_T_cam0")

_NO_PRIOR = 2  # this value of estimate_extrinsic means that the file's transform is a placeholder


def entries(document: Document) -> list[Entry]:
    keys = document.keys
    count = 2 if "cam1_calib" in keys and scalar(keys, "num_of_cam") != 1 else 1
    return [
        Entry(
            f"cam{index}",
            str(keys.get(f"image{index}_topic", keys.get("image_topic", ""))),
            partial(_read, document, index),
        )
        for index in range(count)
    ]


def _read(document: Document, index: int) -> PartialCalibration:
    keys, camera = document.keys, None
    if name := keys.get(f"cam{index}_calib"):
        lens = load_yaml(document.path.parent / str(name))
        try:
            camera = _camera(lens)
        except GyrolessError as error:
            raise GyrolessError(f"in {name}, {error}") from None
    elif "model_type" in keys or "projection_parameters" in keys:
        camera = _camera(keys)
    # Image time + td is the IMU's time, at the middle row: Kalibr's sign.
    mounting = fields.mounting_of(_imu_from_camera(keys, index), scalar(keys, "td"), document.path)
    readout_time = scalar(keys, "rolling_shutter_tr") if scalar(keys, "rolling_shutter") else 0.0
    return PartialCalibration(camera, mounting, readout_time)


def _camera(keys: Keys) -> Camera:
    if "model_type" not in keys:
        raise GyrolessError("model_type is missing; add it")
    model = str(keys["model_type"]).upper()
    if model not in ("PINHOLE", "PINHOLE_FULL", "KANNALA_BRANDT", "MEI"):
        raise fields.unknown_model(keys["model_type"], "PINHOLE, KANNALA_BRANDT or MEI")
    size, projection = fields.image_size(keys), fields.section(keys, "projection_parameters")
    if model == "KANNALA_BRANDT":  # this model's k1 is always 1, so its terms start at k2
        terms = scalars(projection, "k2 k3 k4 k5")
        return make_camera(size, scalars(projection, "mu mv u0 v0"), "equidistant", terms)
    names = "k1 k2 p1 p2 k3 k4 k5 k6" if model == "PINHOLE_FULL" else "k1 k2 p1 p2"
    terms = scalars(fields.section(keys, "distortion_parameters"), names)
    if model == "MEI":
        xi = scalars(fields.section(keys, "mirror_parameters"), "xi")
        camera = make_camera(size, scalars(projection, "gamma1 gamma2 u0 v0"), "radtan", terms)
        return with_projection(camera, "omni", xi)
    return make_camera(size, scalars(projection, "fx fy cx cy"), "radtan", terms)


def _imu_from_camera(keys: Keys, index: int) -> Array | None:
    has_imu = "imu" not in keys or scalar(keys, "imu")
    if not has_imu or scalar(keys, "estimate_extrinsic") == _NO_PRIOR:
        return None
    if f"body_T_cam{index}" in keys:
        return fields.transform(keys, f"body_T_cam{index}")
    if "extrinsicRotation" not in keys:
        return None
    pose = fields.transform(keys, "extrinsicRotation")
    pose[:3, 3] = fields.numbers(keys, "extrinsicTranslation", 3)
    return pose
