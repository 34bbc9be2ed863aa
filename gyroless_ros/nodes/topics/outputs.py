"""An attitude as the topics that the rest of a robot reads."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3Stamped
from sensor_msgs.msg import Imu

from gyroless_ros.core.geometry.rotations import Array, level
from gyroless_ros.core.values import Attitude, Status
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.settings import OutputSettings
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.tf_broadcaster import TfBroadcaster

try:
    from tf_transformations import euler_from_matrix
except ImportError:  # it has no wheel, and is a thin layer over this
    from transforms3d.euler import mat2euler as euler_from_matrix


class AttitudeTopics:
    """`imu/data`, a pose, the angles, the bias and TF. A message is built only for a listener."""

    def __init__(self, node: BaseNode) -> None:
        self._node = node
        settings = node.declare(OutputSettings)
        self.fixed_frame, self._has_base = settings.fixed_frame, bool(settings.base_frame)
        self.fixed_from_world = np.eye(3)
        """The turn about gravity that makes yaw zero for `base_frame` instead of the sensor."""
        self._imu = node.create_publisher(Imu, "imu/data", 20)
        self._angles = node.create_publisher(Vector3Stamped, "imu/rpy/filtered", 20)
        self._pose = node.create_publisher(PoseStamped, "gyroless/pose", 20)
        self._bias = node.create_publisher(Vector3Stamped, "gyroless/bias", 20)
        self._tf = TfBroadcaster(node, settings) if settings.publish_tf or self._has_base else None
        self._first_base_from_imu: Array | None = None
        self._latest: Array | None = None

    def publish(self, attitude: Attitude, imu_frame: str, first_up: Array | None) -> None:
        """`first_up` is up for the sensor where its yaw was zero; None if yaw is absolute."""
        base_from_imu = self._tf.base_from_imu(imu_frame) if self._tf else None
        if base_from_imu is not None:
            self.fixed_from_world = self._zero_yaw(base_from_imu, first_up)
            attitude = _turned(attitude, self.fixed_from_world)
        elif self._has_base and self._tf and self._tf.is_listening:
            return  # or yaw would jump a moment later, when the link has come
        stamp_ns, rotation = attitude.stamp_ns, attitude.world_from_imu
        self._latest = rotation
        if self._imu.get_subscription_count():
            self._imu.publish(self._imu_message(attitude, imu_frame))
        if self._tf:
            self._tf.publish(stamp_ns, imu_frame, rotation, base_from_imu)
        if self._angles.get_subscription_count():
            header, angles = messages.header(stamp_ns, imu_frame), euler_from_matrix(rotation)
            self._angles.publish(Vector3Stamped(header=header, vector=messages.vector(angles)))
        if self._pose.get_subscription_count():
            self._pose.publish(messages.stamped_pose(stamp_ns, self.fixed_frame, rotation))
        if self._bias.get_subscription_count():
            header = messages.header(stamp_ns, imu_frame)
            self._bias.publish(Vector3Stamped(header=header, vector=messages.vector(attitude.bias)))

    def faults(self) -> Iterator[Fault]:
        yield from self._tf.faults() if self._tf else ()

    def figures(self) -> dict[str, object]:
        if self._latest is None:
            return {}
        angles = zip(("roll", "pitch", "yaw"), euler_from_matrix(self._latest), strict=True)
        return {f"{name} (deg)": f"{math.degrees(angle):.2f}" for name, angle in angles}

    def _zero_yaw(self, base_from_imu: Array, first_up: Array | None) -> Array:
        if first_up is None:
            return np.eye(3)
        if self._first_base_from_imu is None:  # a link on /tf may move, and the fixed frame may not
            self._first_base_from_imu = base_from_imu
        first_of_base = level(first_up) @ self._first_base_from_imu.T
        return level(first_of_base[2]) @ first_of_base.T

    def _imu_message(self, attitude: Attitude, imu_frame: str) -> Imu:
        noise = self._node.parameters.accelerometer_noise**2 * np.eye(3)
        message = Imu(
            header=messages.header(attitude.stamp_ns, imu_frame),
            orientation=messages.quaternion(attitude.world_from_imu),
            orientation_covariance=attitude.covariance.ravel(),
            angular_velocity=messages.vector(attitude.angular_velocity),
            angular_velocity_covariance=attitude.angular_velocity_covariance.ravel(),
            linear_acceleration=messages.vector(attitude.acceleration),
            linear_acceleration_covariance=(attitude.bias_covariance + noise).ravel(),
        )
        if attitude.status == Status.NO_GRAVITY:
            message.linear_acceleration_covariance[0] = -1
        return message


def _turned(attitude: Attitude, turn: Array) -> Attitude:
    return replace(
        attitude,
        world_from_imu=turn @ attitude.world_from_imu,
        world_from_camera=turn @ attitude.world_from_camera,
        covariance=turn @ attitude.covariance @ turn.T,
    )
