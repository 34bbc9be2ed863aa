"""Tracks and the local map in, the camera's pose in that map out."""

from gyroless_ros.core.stages.relative_pose.estimator import PoseEstimator

__all__ = ["PoseEstimator"]
