"""Runs the five nodes in one process, where they pass values to each other without DDS."""

from gyroless_ros.nodes.estimator import NODES
from gyroless_ros.nodes.feature_tracker import FeatureTrackerNode
from gyroless_ros.nodes.runtime.dds_profile import LOCAL_HEARTBEAT
from gyroless_ros.nodes.runtime.process import run


def main() -> int:
    return run(FeatureTrackerNode, *NODES, heartbeat=LOCAL_HEARTBEAT)
