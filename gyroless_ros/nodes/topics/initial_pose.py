"""Turns rviz's "2D Pose Estimate" into a hint of where the camera is in the map."""

import math

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from gyroless_ros.core.geometry.rotations import UP, Array, exp, from_quaternion, yaw_of
from gyroless_ros.core.values import Attitude, Mounting
from gyroless_ros.nodes.runtime.base import BaseNode

_FARTHEST = 1e7  # m


class InitialPose:
    def __init__(self, node: BaseNode, map_frame: str) -> None:
        self._node, self._frame = node, map_frame.lstrip("/")
        self._given: tuple[Array, float] | None = None
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._receive, 1)

    def take(self, attitude: Attitude, base: Mounting | None) -> tuple[Array, float] | None:
        """The camera's position and heading from the newest message. Each is returned only once.

        `base` is the accelerometer's pose on the robot. Without it, the message is taken to be the
        camera's own pose.
        """
        given, self._given = self._given, None
        if given is None or base is None or attitude.position is None:
            return given
        world_from_base, origin = base.camera_pose(attitude.world_from_imu, attitude.position)
        map_from_world = exp((given[1] - yaw_of(world_from_base)) * UP)
        world_from_camera, camera = attitude.pose_of("camera")
        x, y, _ = map_from_world @ world_from_camera[:, 2]
        return given[0] + map_from_world @ (camera - origin), math.atan2(y, x)

    def _receive(self, message: PoseWithCovarianceStamped) -> None:
        place, turn = message.pose.pose.position, message.pose.pose.orientation
        position, xyzw = (place.x, place.y, place.z), (turn.x, turn.y, turn.z, turn.w)
        if (frame := message.header.frame_id.lstrip("/")) != self._frame:
            self._refuse(f"it is in the frame '{frame}'; make '{self._frame}' rviz's fixed frame")
        elif not (math.hypot(*position) < _FARTHEST and abs(math.hypot(*xyzw) - 1) < 0.02):
            self._refuse("it needs a finite position, and a quaternion of unit length")
        else:
            self._given = np.array(position), yaw_of(from_quaternion(xyzw))

    def _refuse(self, reason: str) -> None:
        self._node.problems.report("initial poses refused", f"ignoring initialpose: {reason}")
        self._node.report_health()
