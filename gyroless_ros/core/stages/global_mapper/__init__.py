"""Estimates the pose in a map of places, from the images and the odometry."""

from gyroless_ros.core.stages.global_mapper.mapper import GlobalMapper

__all__ = ["GlobalMapper"]
