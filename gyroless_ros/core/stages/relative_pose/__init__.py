"""Fits each frame's pose to the local map, from its tracks."""

from gyroless_ros.core.stages.relative_pose.estimator import PoseEstimator

__all__ = ["PoseEstimator"]
