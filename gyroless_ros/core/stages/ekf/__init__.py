"""Poses in the map and the accelerometer in, attitude in the world out."""

from gyroless_ros.core.stages.ekf.attitude_filter import AttitudeFilter

__all__ = ["AttitudeFilter"]
