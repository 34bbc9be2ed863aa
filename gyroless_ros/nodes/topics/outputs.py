"""An attitude as the topics that the rest of a robot reads."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3Stamped
from sensor_msgs.msg import Imu

from gyroless_ros.core.geometry.rotations import IDENTITY, UP, Array, level, to_rpy
from gyroless_ros.core.values import Attitude, Mounting, Status
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import write_stamped
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.settings import OdometrySettings, OutputSettings
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.odometry import OdometryTopics
from gyroless_ros.nodes.topics.planar import LEVEL_FRAMES, TiltWatch
from gyroless_ros.nodes.topics.tf_broadcaster import TfBroadcaster

try:
    from tf_transformations import euler_from_matrix
except Exception:  # it has no wheel, and Ubuntu 22.04's raises AttributeError under a newer NumPy
    euler_from_matrix = to_rpy

_ITSELF = Mounting(np.eye(3))


class AttitudeTopics:
    """`imu/data`, pose, angles, bias, TF and odometry. A message is built only for a listener."""

    def __init__(self, node: BaseNode, has_odometry: bool = False) -> None:
        self._node = node
        settings = node.declare(OutputSettings)
        self.fixed_frame, self.base_frame = settings.fixed_frame, settings.base_frame.lstrip("/")
        self._translates = has_odometry and node.declare(OdometrySettings).publish_translation
        self._is_planar = has_odometry and node.parameters.planar
        self._odometry = None
        if has_odometry:
            self._odometry = OdometryTopics(
                node, self.fixed_frame, self._translates, self._is_planar
            )
        self.fixed_from_world = np.eye(3)
        """The turn about gravity that makes yaw zero for `base_frame` instead of the sensor."""
        self._imu = node.create_publisher(Imu, "imu/data", 20)
        self._angles = node.create_publisher(Vector3Stamped, "imu/rpy/filtered", 20)
        self._pose = node.create_publisher(PoseStamped, "gyroless/pose", 20)
        self._bias = node.create_publisher(Vector3Stamped, "gyroless/bias", 20)
        self._tf: TfBroadcaster | None = None
        if settings.publish_tf or self.base_frame:
            self._tf = TfBroadcaster(node, settings, self._is_planar)
        self._tilt = TiltWatch(
            "base_frame tilted",
            f"planar holds '{self.base_frame}' level, but it is tilted by {{:.0f}}°; check its "
            "transform to the accelerometer, or set planar to false",
        )
        self._first_base: Mounting | None = None
        self._base: Mounting | None = None
        self._latest: Array | None = None

    def forget(self) -> None:
        if self._odometry:
            self._odometry.forget()

    def publish(
        self,
        attitude: Attitude,
        imu_frame: str,
        first_up: Array | None,
        calibrated_base: Mounting | None = None,
    ) -> Attitude | None:
        """Gives it in the fixed frame, unless it must wait.

        `first_up` is up for the sensor where its yaw was zero; None if yaw is absolute.
        `calibrated_base` is the sensor's pose in `base_frame`, for a robot whose TF lacks it.
        """
        base = self._tf.base_from_imu(imu_frame, calibrated_base) if self._tf else None
        self._base = base
        if base is not None:
            self.fixed_from_world, origin = self._start_of(base, first_up)
            attitude = _moved(attitude, self.fixed_from_world, origin)
        elif self.base_frame and self._tf and self._tf.is_listening:
            return None  # or yaw would jump a moment later, when the link has come
        body, frame = base or _ITSELF, self.base_frame or imu_frame
        if self._is_planar and attitude.position is not None:  # so the landmarks keep their height
            height = body.camera_pose(attitude.world_from_imu, attitude.position)[1][2]
            attitude = _moved(attitude, IDENTITY, -height * UP)
        if self._is_planar and base:
            self._tilt.note(attitude.stamp_ns, attitude.world_from_imu @ base.camera_from_imu.T)
        if self._odometry and (base or not self.base_frame):
            is_level = bool(self.base_frame) or frame.lstrip("/") in LEVEL_FRAMES
            self._odometry.publish(attitude, frame, body, is_level)
        stamp_ns, rotation = attitude.stamp_ns, attitude.world_from_imu
        position = attitude.position if self._translates else None
        self._latest = rotation
        if self._imu.get_subscription_count():
            self._imu.publish(self._imu_message(attitude, imu_frame))
        if self._tf:
            self._tf.publish(stamp_ns, imu_frame, rotation, position, base)
        if self._angles.get_subscription_count():
            header, angles = messages.header(stamp_ns, imu_frame), euler_from_matrix(rotation)
            self._angles.publish(Vector3Stamped(header=header, vector=messages.vector(angles)))
        if self._pose.get_subscription_count():
            place = np.zeros(3) if position is None else position
            self._pose.publish(messages.stamped_pose(stamp_ns, self.fixed_frame, rotation, place))
        if self._bias.get_subscription_count():
            header = messages.header(stamp_ns, imu_frame)
            self._bias.publish(Vector3Stamped(header=header, vector=messages.vector(attitude.bias)))
        return attitude

    def robot_base(self, imu_frame: str) -> Mounting | None:
        """The accelerometer's pose in `base_frame`, or else in the base that a URDF gives it."""
        if self.base_frame or self._tf is None:
            return self._base
        return self._tf.level_root(imu_frame)

    def faults(self) -> Iterator[Fault]:
        yield from self._tf.faults() if self._tf else ()
        yield from self._tilt.faults()
        yield from self._odometry.faults() if self._odometry else ()

    def figures(self) -> dict[str, object]:
        if self._latest is None:
            return {}
        angles = zip(("roll", "pitch", "yaw"), euler_from_matrix(self._latest), strict=True)
        figures = {f"{name} (deg)": f"{math.degrees(angle):.2f}" for name, angle in angles}
        return figures | (self._odometry.figures() if self._odometry else {})

    def _start_of(self, base: Mounting, first_up: Array | None) -> tuple[Array, Array]:
        """The estimator's world in the fixed frame, where `base_frame` starts at zero."""
        if first_up is None:
            return np.eye(3), np.zeros(3)
        first = self._first_base = self._first_base or base  # a link on /tf may move
        world_from_base = level(first_up) @ first.camera_from_imu.T
        fixed_from_base = level(world_from_base[2])
        return fixed_from_base @ world_from_base.T, fixed_from_base @ first.imu_in_camera

    def _imu_message(self, attitude: Attitude, imu_frame: str) -> bytes:
        noise = attitude.bias_covariance + self._node.parameters.accelerometer_noise**2 * IDENTITY
        if attitude.status == Status.NO_GRAVITY:
            noise[0, 0] = -1
        return write_stamped(
            attitude.stamp_ns,
            [imu_frame],
            *(attitude.quaternion, attitude.covariance),
            *(attitude.angular_velocity, attitude.angular_velocity_covariance),
            *(attitude.acceleration, noise),
        )


def _moved(attitude: Attitude, turn: Array, origin: Array) -> Attitude:
    changes: dict[str, Callable[[Array], Any]] = {
        "world_from_imu": lambda rotation: turn @ rotation,
        "world_from_camera": lambda rotation: turn @ rotation,
        "position": lambda point: turn @ point + origin,
        "camera_position": lambda point: turn @ point + origin,
        "velocity": lambda vector: turn @ vector,
        "covariance": lambda matrix: turn @ matrix @ turn.T,
        "position_covariance": lambda matrix: turn @ matrix @ turn.T,
        "velocity_covariance": lambda matrix: turn @ matrix @ turn.T,
    }
    given = {name: value for name in changes if (value := getattr(attitude, name)) is not None}
    return replace(attitude, **{name: changes[name](value) for name, value in given.items()})
