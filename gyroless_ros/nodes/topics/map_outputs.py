"""Publishes the pose in the map, the corrected path, and whether the device is localised."""

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Path
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool

from gyroless_ros.core.geometry.rotations import Array, to_quaternion
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.mapping.similarity import POSITION
from gyroless_ros.core.values import Attitude, Mounting
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import write_path, write_stamped
from gyroless_ros.nodes.topics.displays import point_cloud
from gyroless_ros.nodes.topics.odometry import body_state
from gyroless_ros.nodes.topics.planar import on_floor

POSE_TOPIC, PATH_TOPIC = "gyroless/map_pose", "gyroless/map_path"
LOCALISED_TOPIC, PLACES_TOPIC = "gyroless/localised", "gyroless/saved_places"
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_PATH_PERIOD_NS = 1_000_000_000


class MapTopics:
    def __init__(self, node: BaseNode, map_frame: str, saved: Map | None) -> None:
        self._frame, self._is_planar = map_frame, node.parameters.planar
        self._pose = node.create_publisher(PoseWithCovarianceStamped, POSE_TOPIC, 20)
        self._path = node.create_publisher(Path, PATH_TOPIC, 1)
        self._localised = node.create_publisher(Bool, LOCALISED_TOPIC, LATCHED)
        self._places = node.create_publisher(PointCloud2, PLACES_TOPIC, LATCHED)
        self._path_ns: int | None = None
        self.publish_status(False)
        if saved:
            self._places.publish(point_cloud(0, map_frame, self._flat(saved.poses[:, POSITION])))

    def publish_status(self, is_localised: bool) -> None:
        self._localised.publish(Bool(data=is_localised))

    def publish_pose(self, in_map: Attitude, body: Mounting, is_level: bool) -> None:
        """With `planar`, the roll and pitch of a body that `is_level` are set to zero."""
        if self._pose.get_subscription_count() and (state := body_state(in_map, body)):
            state = on_floor(state, is_level) if self._is_planar else state
            pose = state.position, to_quaternion(state.rotation), state.pose_covariance
            self._pose.publish(write_stamped(in_map.stamp_ns, [self._frame], *pose))

    def publish_path(self, stamp_ns: int, path: Callable[[], tuple[Array, Array]]) -> None:
        is_due = self._path_ns is None or not 0 <= stamp_ns - self._path_ns < _PATH_PERIOD_NS
        if is_due and self._path.get_subscription_count():
            self._path_ns, (stamps_ns, positions) = stamp_ns, path()
            self._path.publish(write_path(stamp_ns, self._frame, stamps_ns, self._flat(positions)))

    def _flat(self, positions: Array) -> Array:
        return positions * np.array([1, 1, not self._is_planar])
