"""Tracks and accelerometer samples in; out, the samples and which of either cannot be believed."""

from gyroless_ros.core.stages.motion_detector.detector import MotionDetector

__all__ = ["MotionDetector"]
