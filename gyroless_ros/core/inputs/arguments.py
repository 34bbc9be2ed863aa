"""Checks that a caller's calibration, frames and samples are what they should be.

These checks catch programming mistakes. The guards handle faulty values, such as a NaN reading.
"""

import math
from typing import Any

import numpy as np

from gyroless_ros.core.arguments import (
    as_array,
    as_iterator,
    check_kind,
    check_number,
    check_optional,
    refusal,
)
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.inputs.calibration import checked_rotation
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.values import Calibration, Frame, ImuSample, Mounting, WheelSample


def check_calibration(calibration: Any) -> None:
    remedy = "give load_calibration(path), or a recording's calibration"
    if isinstance(calibration, str) and calibration == "phone":
        remedy = "for a typical phone, give open_recording(path, 'phone').calibration"
    check_kind("the calibration", calibration, Calibration, remedy)
    check_kind("the calibration's camera", calibration.camera, Camera)
    check_kind("the calibration's mounting", mounting := calibration.mounting, Mounting)
    checked_rotation(mounting.camera_from_imu, "the mounting's camera_from_imu")
    parts = {"imu_in_camera": mounting.imu_in_camera, **vars(mounting.intrinsics)}
    if mounting.base:
        checked_rotation(mounting.base.camera_from_base, "the base's camera_from_base")
        parts["base_in_camera"] = mounting.base.base_in_camera
    for name, part in parts.items():
        if not np.isfinite(part).all():
            raise GyrolessError(f"the mounting's {name} has NaN or infinity; give finite numbers")


def check_parameters(parameters: Any) -> None:
    check_optional("parameters", parameters, Parameters, "give Parameters(name=value, ...)")


def check_recording(recording: Any) -> None:
    if not hasattr(recording, "imu_samples") or isinstance(recording, type):
        raise refusal("the recording", "an open one", recording, "give open_recording(path)")


def check_frame(frame: Any) -> None:
    """Check a frame's fields and its stamp. The image is checked later, when it is decoded."""
    if not (hasattr(frame, "stamp_ns") and hasattr(frame, "image")):
        raise refusal("the frame", "a Frame", frame, "give Frame(stamp_ns, image)")
    try:
        int(frame.stamp_ns)
    except (TypeError, ValueError, OverflowError):
        raise refusal("a Frame's stamp_ns", "a number of nanoseconds", frame.stamp_ns) from None


def check_sample(sample: Any) -> None:
    """Check an accelerometer sample. Its gyro reading is not checked."""
    try:
        stamp_ns, (x, y, z), _ = sample
        math.hypot(x, y, z)
        if math.isfinite(stamp_ns):
            return
    except (TypeError, ValueError, OverflowError):
        pass
    if not isinstance(sample, ImuSample):
        raise refusal("a sample", "an ImuSample", sample, "give ImuSample(stamp_ns, (x, y, z))")
    check_number("an ImuSample's stamp_ns", sample.stamp_ns)
    raise refusal("an ImuSample's acceleration", "3 numbers", sample.acceleration)


def check_gyro_sample(sample: Any) -> None:
    check_sample(sample)
    if sample[2] is not None:
        as_array("an ImuSample's angular_velocity", sample[2], 3)


def check_wheel_sample(sample: WheelSample) -> None:
    for name, value in zip(sample._fields, sample, strict=True):
        try:
            is_fit = math.isfinite(value) or name != "stamp_ns"
        except (TypeError, OverflowError):
            is_fit = False
        if not is_fit:
            raise refusal(f"a WheelSample's {name}", "a number", value)


def checked_pair(pair: Any) -> tuple[Frame, list[ImuSample | WheelSample]]:
    """Check a frame and its samples, and return them with the samples as a list."""
    try:
        frame, samples = pair
    except (TypeError, ValueError):
        raise refusal("each pair", "a Frame and a list of samples", pair) from None
    check_frame(frame)
    listed = list(as_iterator("the samples", samples, "ImuSample and WheelSample"))
    for sample in listed:
        (check_wheel_sample if isinstance(sample, WheelSample) else check_sample)(sample)
    return frame, listed
