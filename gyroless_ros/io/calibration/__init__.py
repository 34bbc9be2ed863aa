"""Calibration files, in the layouts of the tools that make and use them."""

from gyroless_ros.io.calibration.accelerometer import load_accelerometer
from gyroless_ros.io.calibration.loading import load_calibration, load_partial_calibration
from gyroless_ros.io.calibration.partial import PartialCalibration
from gyroless_ros.io.calibration.saving import save_calibration

__all__ = [
    "PartialCalibration",
    "load_accelerometer",
    "load_calibration",
    "load_partial_calibration",
    "save_calibration",
]
