"""Collects each frame's samples, detects rest, and finds the tracks and samples to ignore."""

from gyroless_ros.core.stages.motion_detector.detector import MotionDetector

__all__ = ["MotionDetector"]
