"""Publishes `map → odom` on /tf. The `odom` frame may come from `ekf` or from any other node."""

import math
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import (
    UP,
    Array,
    exp,
    from_quaternion,
    log,
    to_quaternion,
    yaw_of,
)
from gyroless_ros.core.inputs.frames import time_jumped
from gyroless_ros.core.inputs.transforms import Link
from gyroless_ros.core.values import Attitude, Mounting
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import write_transform
from gyroless_ros.nodes.runtime.channels import PLACEMENT, Placement
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.runtime.settings import MapSettings, PredictionSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics.pacing import Pacer
from gyroless_ros.nodes.topics.tf_listener import TfListener

_LINKS, _WAITING = 1000, 64
_LONGEST_GAP_NS = 1_000_000_000  # the odometry is not interpolated across a longer gap


class _Pose(NamedTuple):
    stamp_ns: int
    rotation: Array
    position: Array


class MapTransform:
    """Removes the robot's pose in `odom` from its pose in the map at the same stamp, as AMCL does.

    Like `TfBroadcaster`, it listens to /tf before it publishes, and it stops permanently if another
    node gives `odom` a parent.
    """

    def __init__(self, node: BaseNode, settings: MapSettings, fixed_frame: str) -> None:
        self._map, self._odom = settings.map_frame.lstrip("/"), fixed_frame.lstrip("/")
        self._ahead_ns = round(settings.transform_tolerance * 1e9)
        self._is_planar = node.parameters.planar
        self._robot: str | None = None
        """The topmost frame below `odom` to which the sensors are fixed."""
        self._odometry: deque[Link] = deque(maxlen=_LINKS)
        self._waiting: deque[_Pose] = deque(maxlen=_WAITING)
        self._other_parent: str | None = None
        self._started_at = time.monotonic()
        self._unpaired_since: float | None = None
        self._tf = TfListener(node, self._intercept)
        self._tf.follow_tf(True)
        self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._placed_at = -math.inf
        """When `ekf` last sent its transform directly, which is more exact than its prediction."""
        node.listen(PLACEMENT, self._receive_placement)
        self._correction: tuple[float, ...] = ()
        self._pacer: Pacer | None = None
        if (prediction := node.declare(PredictionSettings)).output_rate:
            self._pacer = Pacer(node, prediction, self._publish)
            self._ahead_ns = max(self._ahead_ns, self._pacer.lead_ns)
        node.sensors.append(self)

    def forget(self) -> None:
        if self._pacer:
            self._pacer.forget()
        self._waiting.clear()
        self._unpaired_since = None

    def follow(self, in_map: Attitude, frame: str, body: Mounting) -> None:
        """`body` is the accelerometer's pose in `frame`."""
        self._tf.poll()
        robot, robot_from_body = self._tf.whole.root_of(frame)
        if robot != self._robot:
            self._robot = robot
            self._odometry.clear()
            self._waiting.clear()
        assert in_map.position is not None
        rotation, position = body.camera_pose(in_map.world_from_imu, in_map.position)
        rotation = rotation @ robot_from_body[:3, :3].T
        position = position - rotation @ robot_from_body[:3, 3]
        self._waiting.append(_Pose(in_map.stamp_ns, rotation, position))
        self._unpaired_since = self._unpaired_since or time.monotonic()
        self._publish_newest()

    def tick(self) -> None:
        self._publish_newest()

    def faults(self) -> Iterator[Fault]:
        start, since = f"not publishing '{self._map}' → '{self._odom}'", self._unpaired_since
        if self._other_parent is not None:
            message = (
                f"{start}, because another node publishes '{self._other_parent}' → "
                f"'{self._odom}'; set publish_map_tf to false, or stop that node and restart "
                "this one"
            )
            yield Fault("map TF conflict", message, is_error=False)
        elif since is not None and time.monotonic() - since > 2 * SILENT_AFTER:
            message = (
                f"{start}, because /tf has no '{self._odom}' → '{self._robot}' at the images' "
                "stamps; publish the odometry on the camera's clock, and set base_frame"
            )
            yield Fault("no odometry on TF", message, is_error=False)

    def _intercept(self, link: Link) -> bool:
        """Records the transforms to and from `odom`, and returns True to keep them out of the tree.

        The root of the tree is then the robot's own topmost frame.
        """
        if link.child == self._odom:
            self._other_parent = link.parent
        elif time.monotonic() - self._placed_at > SILENT_AFTER:
            self._add_odometry(link)
        return self._odom in (link.parent, link.child)

    def _receive_placement(self, packet: Packet[Placement]) -> None:
        if time.monotonic() - self._placed_at > SILENT_AFTER:
            self._odometry.clear()
        self._placed_at, placed = time.monotonic(), packet.value
        self._add_odometry(Link(packet.stamp_ns, placed.parent, packet.frame_id, placed.pose))
        self._publish_newest()

    def _add_odometry(self, link: Link) -> None:
        if (link.parent, link.child) == (self._odom, self._robot) and _is_usable(link):
            if self._odometry and time_jumped(self._odometry[-1].stamp_ns, link.stamp_ns):
                self._odometry.clear()
            if not self._odometry or link.stamp_ns > self._odometry[-1].stamp_ns:
                self._odometry.append(link)

    def _publish_newest(self) -> None:
        """Publishes the correction for the newest frame for which the odometry has arrived."""
        self._other_parent = self._other_parent or self._tf.static.parent_of(self._odom)
        in_map = None
        while self._waiting and self._odometry:
            if self._waiting[0].stamp_ns > self._odometry[-1].stamp_ns:
                break
            in_map = self._waiting.popleft()
        if in_map is None or (in_odom := self._odometry_at(in_map.stamp_ns)) is None:
            return
        self._unpaired_since = None
        if self._other_parent is not None or time.monotonic() - self._started_at < SILENT_AFTER:
            return
        # Both frames are level, so they differ by a turn about z.
        turn = exp(yaw_of(in_map.rotation @ in_odom.rotation.T) * UP)
        x, y, z = (in_map.position - turn @ in_odom.position).tolist()
        self._correction = x, y, 0.0 if self._is_planar else z, *to_quaternion(turn).tolist()
        if self._pacer is None or self._pacer.note_estimate(in_map.stamp_ns):
            self._publish(in_map.stamp_ns)

    def _publish(self, stamp_ns: int) -> None:
        if self._other_parent is None:
            link = Link(stamp_ns + self._ahead_ns, self._map, self._odom, self._correction)
            self._tf.expect_echo(link, message := write_transform(link))
            self._publisher.publish(message)

    def _odometry_at(self, stamp_ns: int) -> _Pose | None:
        later = self._odometry[-1]
        for link in reversed(self._odometry):
            if link.stamp_ns == stamp_ns:
                return _pose_of(link)
            if link.stamp_ns < stamp_ns:
                is_near = later.stamp_ns - link.stamp_ns <= _LONGEST_GAP_NS
                return _between(_pose_of(link), _pose_of(later), stamp_ns) if is_near else None
            later = link
        return None


def _is_usable(link: Link) -> bool:
    return abs(math.hypot(*link.pose[3:]) - 1) < 0.02 and all(map(math.isfinite, link.pose))


def _pose_of(link: Link) -> _Pose:
    return _Pose(link.stamp_ns, from_quaternion(link.pose[3:]), np.array(link.pose[:3]))


def _between(first: _Pose, second: _Pose, stamp_ns: int) -> _Pose:
    share = (stamp_ns - first.stamp_ns) / (second.stamp_ns - first.stamp_ns)
    rotation = first.rotation @ exp(share * log(first.rotation.T @ second.rotation))
    return _Pose(stamp_ns, rotation, first.position + share * (second.position - first.position))
