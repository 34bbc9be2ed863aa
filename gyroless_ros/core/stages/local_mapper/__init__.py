"""Tracks and poses in, keyframes and landmarks out."""

from gyroless_ros.core.stages.local_mapper.mapper import LocalMapper

__all__ = ["LocalMapper"]
