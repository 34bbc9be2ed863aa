"""The rigid frames of the robot, as /tf_static gives them."""

from collections.abc import Callable

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from tf2_msgs.msg import TFMessage

from gyroless_ros.geometry.rotations import Array, from_quaternion

STATIC_QOS = QoSProfile(depth=100, durability=DurabilityPolicy.TRANSIENT_LOCAL)


class StaticFrames:
    def __init__(self, node: Node, on_change: Callable[[], None] = lambda: None) -> None:
        self._parents: dict[str, tuple[str, Array]] = {}
        self._on_change = on_change
        node.create_subscription(TFMessage, "/tf_static", self._receive, STATIC_QOS)

    def root_of(self, frame: str) -> tuple[str, Array]:
        """The topmost frame to which this one is fixed, and the 4x4 `root_from_frame`."""
        frame, root_from_frame = frame.lstrip("/"), np.eye(4)
        for _ in self._parents:  # bounded, since a faulty tree may hold a loop
            if frame not in self._parents:
                break
            frame, parent_from_frame = self._parents[frame]
            root_from_frame = parent_from_frame @ root_from_frame
        return frame, root_from_frame

    def between(self, target: str, source: str) -> Array | None:
        """The 4x4 `target_from_source`, if the two are fixed to each other."""
        (root, root_from_target), (other, root_from_source) = map(self.root_of, (target, source))
        return np.linalg.solve(root_from_target, root_from_source) if root == other else None

    def _receive(self, message: TFMessage) -> None:
        for link in message.transforms:
            turn, shift = link.transform.rotation, link.transform.translation
            xyzw, origin = [turn.x, turn.y, turn.z, turn.w], [shift.x, shift.y, shift.z]
            if abs(np.linalg.norm(xyzw) - 1) < 0.02 and np.isfinite(origin).all():
                matrix = np.eye(4)
                matrix[:3] = np.column_stack([from_quaternion(xyzw), origin])
                parent = link.header.frame_id.lstrip("/")
                self._parents[link.child_frame_id.lstrip("/")] = parent, matrix
        self._on_change()
