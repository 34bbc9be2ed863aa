"""An attitude as the topics that the rest of a robot reads."""

import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3Stamped
from sensor_msgs.msg import Imu
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Attitude, Status
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.settings import OutputSettings
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.static_frames import static_frames


class AttitudeTopics:
    """`imu/data`, a pose, the bias and TF. A message is built only if someone listens."""

    def __init__(self, node: BaseNode) -> None:
        self._node = node
        self._settings = node.declare(OutputSettings)
        self.fixed_frame = self._settings.fixed_frame
        self._imu = node.create_publisher(Imu, "imu/data", 20)
        self._pose = node.create_publisher(PoseStamped, "gyroless/pose", 20)
        self._bias = node.create_publisher(Vector3Stamped, "gyroless/bias", 20)
        if self._settings.publish_tf:
            self._tf = node.create_publisher(TFMessage, "/tf", 100)
            self._static = static_frames(node)

    def publish(self, attitude: Attitude, imu_frame: str) -> None:
        stamp_ns, rotation = attitude.stamp_ns, attitude.world_from_imu
        if self._imu.get_subscription_count():
            self._imu.publish(self._imu_message(attitude, imu_frame))
        if self._settings.publish_tf and self._tf.get_subscription_count():
            self._publish_tf(stamp_ns, imu_frame, rotation)
        if self._pose.get_subscription_count():
            self._pose.publish(messages.stamped_pose(stamp_ns, self.fixed_frame, rotation))
        if self._bias.get_subscription_count():
            header = messages.header(stamp_ns, imu_frame)
            self._bias.publish(Vector3Stamped(header=header, vector=messages.vector(attitude.bias)))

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

    def _publish_tf(self, stamp_ns: int, imu_frame: str, world_from_imu: Array) -> None:
        """The child is always a frame that has no static parent, since it may have only one."""
        if self._settings.reverse_tf:
            parent, child, rotation = imu_frame.lstrip("/"), self.fixed_frame, world_from_imu.T
            is_free = self._static.root_of(child)[0] == child
        else:
            child, child_from_imu = self._static.root_of(imu_frame)
            parent, rotation = self.fixed_frame, world_from_imu @ child_from_imu[:3, :3].T
            is_free = True
        if is_free and self._static.mounting(parent, child) is None:
            link = messages.transform(stamp_ns, parent, child, rotation)
            self._tf.publish(TFMessage(transforms=[link]))
        else:
            self._node.problems.report(
                "TF conflicts",
                f"not publishing TF, because /tf_static already places '{self.fixed_frame}'; "
                "choose another fixed_frame, or set publish_tf to false",
            )
