"""Converts the estimator's learnt corrections into a calibration, and into text."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gyroless_ros.core.arguments import check_kind
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.lens import corrected_camera
from gyroless_ros.core.geometry.rotations import Array, exp
from gyroless_ros.core.values import BasePose, Calibration, Correction, Mounting

_KNOWN_FOCAL = 0.01  # the relative σ below which the focal length counts as known
_UNMOVED = 1e-3  # a lens with no error term above this counts as unchanged


def learnt_calibration(given: Calibration, correction: Correction) -> Calibration:
    """The calibration that an estimator was given, with an attitude's `correction` applied."""
    check_kind("given", given, Calibration)
    check_kind("correction", correction, Correction, "wait for an attitude that has a correction")
    values, mounting = correction.values, given.mounting
    camera, turn = learnt_camera(given.camera, correction)
    base = correction.wheels.base if correction.wheels else mounting.base
    return Calibration(
        replace(camera, is_rough=camera.is_rough and not is_lens_known(correction)),
        Mounting(
            turn @ exp(values[Correction.EXTRINSIC]) @ mounting.camera_from_imu,
            turn @ (mounting.imu_in_camera + values[Correction.LEVER_ARM]),
            mounting.time_offset + float(values[Correction.TIME_OFFSET]),
            mounting.is_rough,
            correction.intrinsics.after(mounting.intrinsics),
            base and BasePose(turn @ base.camera_from_base, turn @ base.base_in_camera),
        ),
        given.readout_time + float(values[Correction.READOUT]),
    )


def learnt_camera(given: Camera, correction: Correction) -> tuple[Camera, Array]:
    """Return the corrected camera, and the rotation from the given camera's frame to its frame.

    The two frames differ if the principal point has moved.
    """
    lens_error = correction.values[Correction.LENS]
    if np.abs(lens_error).max() > _UNMOVED:
        return corrected_camera(given, lens_error)
    return given, np.eye(3)


def is_lens_known(correction: Correction) -> bool:
    return bool(correction.sigmas[Correction.LENS][0] < _KNOWN_FOCAL)


def learnt_figures(given: Calibration, correction: Correction | None) -> dict[str, str]:
    """Format each learnt value with its σ.

    The extrinsic rotation is relative to the given one, about the camera's axes.
    """
    if correction is None:
        return {}
    learnt, sigmas = learnt_calibration(given, correction), correction.sigmas
    lens, mounting = sigmas[Correction.LENS], learnt.mounting
    turn, radial = correction.values[Correction.EXTRINSIC], (*learnt.camera.distortion, 0, 0)[:2]
    rows: dict[str, tuple[Any, Any, float, int]] = {
        "focal length (px)": (learnt.camera.fx, lens[0] * given.camera.fx, 1, 1),
        "radial distortion": (radial, lens[1:3], 1, 3),
        "extrinsic turn (deg)": (turn, sigmas[Correction.EXTRINSIC], 180 / math.pi, 2),
        "time offset (ms)": (mounting.time_offset, sigmas[Correction.TIME_OFFSET], 1e3, 1),
        "lever arm (mm)": (mounting.imu_in_camera, sigmas[Correction.LEVER_ARM], 1e3, 0),
        "readout time (ms)": (learnt.readout_time, sigmas[Correction.READOUT], 1e3, 1),
    }
    if of_intrinsics := correction.intrinsics_sigmas:
        gains, bias = mounting.intrinsics.matrix.diagonal(), mounting.intrinsics.bias
        rows["accelerometer gains"] = gains, of_intrinsics.matrix.diagonal(), 1, 3
        rows["accel. bias (m/s²)"] = bias, of_intrinsics.bias, 1, 2
    if wheels := correction.wheels:
        rows["wheel speed, turn (%)"] = wheels.errors[:2], wheels.sigmas[:2], 100, 1
        rows["wheel curl (deg/m)"] = wheels.errors[2], wheels.sigmas[2], 180 / math.pi, 2
        rows["wheel time offset (ms)"] = wheels.errors[3], wheels.sigmas[3], 1e3, 0
    return {name: with_sigma(*row) for name, row in rows.items()}


def with_sigma(values: Any, sigmas: Any, scale: float, digits: int) -> str:
    """Format "values ± sigmas". Each of the two may be one number or several."""
    parts = (scale * np.atleast_1d(part) for part in (values, sigmas))
    return " ± ".join(" ".join(f"{one:.{digits}f}" for one in part) for part in parts)
