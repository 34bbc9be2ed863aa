"""Publishes the attitude on /tf, without ever giving a frame a second parent."""

import time
from collections.abc import Iterator

import numpy as np
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import Array, to_quaternion
from gyroless_ros.core.inputs.transforms import Link
from gyroless_ros.core.values import Mounting
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import write_transform
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.runtime.settings import OutputSettings
from gyroless_ros.nodes.topics.messages import Outgoing
from gyroless_ros.nodes.topics.planar import LEVEL_FRAMES, levelled
from gyroless_ros.nodes.topics.tf_listener import TfListener


class TfBroadcaster:
    """Listens to /tf before it publishes, and stops for good if another node publishes its frame.

    A single conflicting transform can break a listener's TF tree until that listener restarts.
    """

    def __init__(self, node: BaseNode, settings: OutputSettings, is_planar: bool = False) -> None:
        self._settings, self._base = settings, settings.base_frame.lstrip("/")
        self._fixed = settings.fixed_frame.lstrip("/")
        self._is_planar = is_planar
        self._tf = TfListener(node)
        self._publisher = None
        if settings.publish_tf:
            self._publisher = node.create_publisher(TFMessage, "/tf", 100)
        self._tf.follow_tf(True)
        self._first_at: float | None = None
        self._unlinked: Fault | None = None
        self._problems = node.problems

    @property
    def is_listening(self) -> bool:
        """Whether it is too early to publish, because the robot's transforms may still arrive."""
        return self._first_at is None or time.monotonic() - self._first_at < SILENT_AFTER

    def base_from_imu(self, imu_frame: str, calibrated: Mounting | None = None) -> Mounting | None:
        """The accelerometer's pose in `base_frame`, or None if that is not set or not yet linked.

        If TF does not provide it in time, the `calibrated` pose is used.
        """
        self._first_at = self._first_at or time.monotonic()
        self._tf.poll()
        link = self._tf.whole.mounting(self._base, imu_frame) if self._base else None
        self._unlinked = None
        if self._base and link is None and not self.is_listening:
            if calibrated:
                return calibrated
            self._unlinked = Fault(
                "base_frame",
                f"waiting for TF to link base_frame '{self._base}' to the accelerometer's frame "
                f"'{imu_frame}'; publish that transform. Until then there is no attitude on /tf, "
                "and yaw is zero for the accelerometer",
                is_error=False,
            )
        return link

    def level_root(self, imu_frame: str) -> Mounting | None:
        """The link to `base_link` or `base_footprint`, if that is the topmost fixed frame."""
        root, root_from_imu = self._tf.static.root_of(imu_frame)
        if root not in LEVEL_FRAMES:
            return None
        return Mounting(root_from_imu[:3, :3], root_from_imu[:3, 3])

    def link(
        self,
        stamp_ns: int,
        imu_frame: str,
        world_from_imu: Array,
        position: Array | None,
        base: Mounting | None,
    ) -> Link | None:
        """The transform to publish, if any. It is a pure rotation if `position` is None."""
        if self._publisher is None or self.is_listening:
            return None
        if base is not None:
            body, turn, arm = self._base, base.camera_from_imu, base.imu_in_camera
        elif self._base:
            return None
        elif self._settings.reverse_tf:
            body, turn, arm = imu_frame.lstrip("/"), np.eye(3), np.zeros(3)
        else:
            body, body_from_imu = self._tf.static.root_of(imu_frame)
            turn, arm = body_from_imu[:3, :3], body_from_imu[:3, 3]
        parent, child, rotation = self._fixed, body, world_from_imu @ turn.T
        origin = np.zeros(3) if position is None else position - rotation @ arm
        if self._is_planar:
            origin[2] = 0.0
            rotation = levelled(rotation) if self._base or body in LEVEL_FRAMES else rotation
        if self._settings.reverse_tf:
            parent, child, rotation, origin = child, parent, rotation.T, 0 - origin @ rotation
        if conflict := self._explain_conflict(parent, child):
            self._problems.report("TF conflicts", conflict)
            return None
        return Link(stamp_ns, parent, child, (*origin.tolist(), *to_quaternion(rotation).tolist()))

    @property
    def has_subscribers(self) -> bool:
        """Whether another node subscribes to /tf. One subscription is always our own."""
        return self._publisher is not None and self._publisher.get_subscription_count() > 1

    def prepare(self, link: Link) -> Outgoing:
        assert self._publisher is not None
        self._tf.expect_echo(link, message := write_transform(link))
        return self._publisher.publish, message

    def faults(self) -> Iterator[Fault]:
        if self._unlinked:
            yield self._unlinked

    def _explain_conflict(self, parent: str, child: str) -> str | None:
        static, whole = self._tf.static, self._tf.whole
        if static.mounting(parent, child) is not None:
            cause, remedy = (
                f"/tf_static already places '{self._fixed}'",
                "choose another fixed_frame",
            )
        elif (other := static.parent_of(child)) is not None:
            cause = f"/tf_static already gives '{child}' the parent '{other}'"
            remedy = f"set base_frame to '{static.root_of(child)[0]}'"
            remedy = "choose another fixed_frame" if child == self._fixed else remedy
        elif (other := whole.parent_of(child)) is not None:
            cause = f"another node publishes '{other}' → '{child}'"
            remedy = "stop that node and restart this one"
            if other == self._fixed or child in LEVEL_FRAMES:
                remedy = (
                    "switch off that node's transform and restart this one (enable_odom_tf: false "
                    "for diff_drive_controller, publish_tf: false for robot_localization)"
                )
        elif whole.mounting(parent, child) is not None:
            cause = f"another node already links '{parent}' and '{child}' on /tf"
            remedy = "choose another fixed_frame"
        else:
            return None
        return f"not publishing TF, because {cause}; set publish_tf to false, or {remedy}"
