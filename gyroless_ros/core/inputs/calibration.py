"""Checks on calibration values, wherever they come from: a file, `CameraInfo` or TF."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, nearest_rotation
from gyroless_ros.core.inputs.limits import check_image_size
from gyroless_ros.core.values import BasePose, Mounting

IMAGE_TYPES = ("auto", "raw", "rectified")

_RECTIFIED_WORDS = frozenset(("rect", "rectified", "undistorted"))
_MODELS = {
    **dict.fromkeys(("radtan", "radial-tangential", "plumb-bob", "rational-polynomial"), "radtan"),
    **dict.fromkeys(("equidistant", "equi", "fisheye", "kannala-brandt"), "equidistant"),
}
_ROTATION_TOLERANCE = 0.02  # admits a matrix typed with two decimals


def make_camera(
    size: Sequence[int], intrinsics: Sequence[float], model: str, distortion: Sequence[float]
) -> Camera:
    """A camera from `fx fy cx cy` and a distortion model under any of its usual names."""
    name, terms = model.strip().lower().replace("_", "-"), tuple(map(float, distortion))
    if name in ("", "none"):
        if any(terms):
            raise GyrolessError(
                "there are distortion coefficients but no distortion model; name the model"
            )
        name, terms = "radtan", ()
    if name not in _MODELS:
        raise GyrolessError(
            f"unknown distortion model '{model}'; calibrate as radtan (plumb_bob, "
            "rational_polynomial) or equidistant"
        )
    longest = 8 if _MODELS[name] == "radtan" else 4
    if not any(terms[longest:]):  # OpenCV pads its coefficients with zeros
        terms = terms[:longest]
    if not terms:
        name = "radtan"  # an empty D means an ideal pinhole, whatever the model's name
    check_image_size(*size)
    (width, height), (fx, fy, cx, cy) = size, map(float, intrinsics)
    return Camera(width, height, fx, fy, cx, cy, _MODELS[name], terms)


def with_projection(camera: Camera, projection: str, terms: Sequence[float]) -> Camera:
    """The camera with a wide lens's projection in place of its pinhole."""
    if projection != "omni" and not any(camera.distortion):  # some tools write zeros for none
        camera = replace(camera, model="radtan", distortion=())
    return replace(camera, projection=projection, projection_terms=tuple(map(float, terms)))


def binned_region(camera: Camera, region: Sequence[int], binning: Sequence[int]) -> Camera:
    """The camera that delivers `region` (x, y, width, height) of the full sensor, binned.

    As in `CameraInfo`, a region of zero size is the whole image, and a binning of zero is one.
    """
    x, y, width, height = region
    if width and height:
        if x + width > camera.width or y + height > camera.height:
            raise GyrolessError(
                f"the region of interest ({width}x{height} at {x}, {y}) leaves the calibrated "
                f"image ({camera.width}x{camera.height}); give both at full resolution"
            )
        camera = replace(camera, width=width, height=height, cx=camera.cx - x, cy=camera.cy - y)
    across, down = (max(1, factor) for factor in binning)
    width, height = camera.width // across, camera.height // down
    check_image_size(width, height)
    if across == down == 1:
        return camera
    return replace(camera, width=width * across, height=height * down).resized(width, height)


def is_rectified(topic: str, image_type: str = "auto") -> bool:
    """Whether a topic's images are already undistorted. Only the topic's name shows this."""
    if image_type not in IMAGE_TYPES:
        raise GyrolessError(f"the image type is '{image_type}'; use {', '.join(IMAGE_TYPES)}")
    if image_type != "auto":
        return image_type == "rectified"
    return not _RECTIFIED_WORDS.isdisjoint(re.split("[/_]", topic.lower()))


def camera_from_info(info: Any, rectified: bool = False) -> Camera | None:
    """The camera of a ROS 1 or ROS 2 `CameraInfo`; None while it says "not calibrated".

    K and D describe the raw images, and P the rectified ones.
    """
    k, size = _field(info, "k"), (int(info.width), int(info.height))
    if rectified and (p := _field(info, "p"))[0] != 0:
        camera = make_camera(size, (p[0], p[5], p[2], p[6]), "none", ())
    elif k[0] == 0:
        return None
    else:
        terms = () if rectified else list(_field(info, "d"))  # with no P, undistortion keeps K
        camera = make_camera(size, (k[0], k[4], k[2], k[5]), info.distortion_model, terms)
    region = info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height
    return binned_region(camera, region, (info.binning_x, info.binning_y))


def rectification_of(info: Any) -> Array:
    """Return R, which is `rectified_from_optical`.

    An R of zeros means the identity, because the drivers of single cameras often leave it unset.
    """
    matrix = np.reshape(_field(info, "r"), (3, 3))
    return checked_rotation(matrix, "its rectification R") if matrix.any() else np.eye(3)


def rectified_mounting(mounting: Mounting, rectification: Array) -> Mounting:
    """Convert a mounting from the optical frame, which TF gives, to the rectified frame."""
    base = mounting.base
    return replace(
        mounting,
        camera_from_imu=rectification @ mounting.camera_from_imu,
        imu_in_camera=rectification @ mounting.imu_in_camera,
        base=base and BasePose(*(rectification @ part for part in vars(base).values())),
    )


def _field(info: Any, name: str) -> Any:
    """Read a field of a `CameraInfo`. ROS 1 writes these names in capitals."""
    return getattr(info, name if hasattr(info, "k") else name.upper())


def checked_rotation(matrix: ArrayLike, name: str) -> Array:
    """Return the nearest exact rotation. Raise if the matrix is off by more than rounding."""
    matrix = np.asarray(matrix, float)
    if np.abs(matrix).max() < 2:  # false for NaN too
        rotation = nearest_rotation(matrix)
        if np.abs(matrix - rotation).max() <= _ROTATION_TOLERANCE:
            return rotation
        if np.linalg.det(matrix) < -0.9:
            raise GyrolessError(
                f"{name} is a reflection, not a rotation; check the sign of each of its axes"
            )
    raise GyrolessError(
        f"{name} is not a rotation (its rows are not orthonormal); check it for a typing error, "
        "or run 'gyroless calibrate'"
    )
