"""Estimates the attitude in the world from the poses in the map and the accelerometer."""

from gyroless_ros.core.stages.ekf.attitude_filter import AttitudeFilter

__all__ = ["AttitudeFilter"]
