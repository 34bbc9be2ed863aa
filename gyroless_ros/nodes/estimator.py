"""Runs all nodes but the tracker in one process, for a tracker that runs on another machine."""

from gyroless_ros.nodes.ekf import EkfNode
from gyroless_ros.nodes.local_mapper import LocalMapperNode
from gyroless_ros.nodes.motion_detector import MotionDetectorNode
from gyroless_ros.nodes.relative_pose import RelativePoseNode
from gyroless_ros.nodes.runtime.process import run

NODES = (MotionDetectorNode, RelativePoseNode, EkfNode, LocalMapperNode)
"""The filter runs before the mapper, so that the attitude does not wait for the map."""


def main() -> int:
    return run(*NODES)
