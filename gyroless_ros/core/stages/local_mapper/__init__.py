"""Builds the keyframes and the landmarks from the tracks and the poses."""

from gyroless_ros.core.stages.local_mapper.mapper import LocalMapper

__all__ = ["LocalMapper"]
