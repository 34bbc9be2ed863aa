"""Calibration of a camera against an accelerometer, from a short recording and no target."""

from gyroless_ros.calibrate.background import BackgroundSolver
from gyroless_ros.calibrate.calibrator import Calibrator
from gyroless_ros.calibrate.recorded import calibrate
from gyroless_ros.calibrate.result import Result
from gyroless_ros.calibrate.solution import solve
from gyroless_ros.calibrate.verdict import Refusal

__all__ = ["BackgroundSolver", "Calibrator", "Refusal", "Result", "calibrate", "solve"]
