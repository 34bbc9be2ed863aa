"""Checks on calibration values, wherever they come from: a file, `CameraInfo` or TF."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, nearest_rotation
from gyroless_ros.core.inputs.limits import check_image_size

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
    if across == down == 1:
        return camera
    width, height = camera.width // across, camera.height // down
    return replace(camera, width=width * across, height=height * down).resized(width, height)


def camera_from_info(info: Any) -> Camera | None:
    """The camera of a ROS 1 or ROS 2 `CameraInfo`; None while it says "not calibrated"."""
    k, d = (info.k, info.d) if hasattr(info, "k") else (info.K, info.D)
    if k[0] == 0:
        return None
    size = int(info.width), int(info.height)
    camera = make_camera(size, (k[0], k[4], k[2], k[5]), info.distortion_model, list(d))
    region = info.roi.x_offset, info.roi.y_offset, info.roi.width, info.roi.height
    return binned_region(camera, region, (info.binning_x, info.binning_y))


def checked_rotation(matrix: ArrayLike, name: str) -> Array:
    """The exact rotation that a 3x3 matrix gives to within rounding."""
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
