"""Images and the odometry in, the pose in a map of places out."""

from gyroless_ros.core.stages.global_mapper.mapper import GlobalMapper

__all__ = ["GlobalMapper"]
