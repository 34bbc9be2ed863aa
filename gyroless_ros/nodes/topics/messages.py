"""Converts the estimator's values to standard ROS messages."""

import array
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point, Pose, PoseStamped, Quaternion, TransformStamped, Vector3
from sensor_msgs.msg import CameraInfo, Image, Imu
from std_msgs.msg import Header

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, to_quaternion
from gyroless_ros.core.values import ImuSample, WheelSample
from gyroless_ros.nodes.runtime.cdr import write_stamped

IMAGE_TOPIC = "camera/image_raw"
CAMERA_INFO_TOPIC = "camera/camera_info"
ACCELEROMETER_TOPIC = "imu/data_raw"
WHEEL_TOPIC = "wheel/odometry"
ODOMETRY_TOPIC = "gyroless/odometry"
CAMERA_FRAME = "camera_optical_frame"
IMU_FRAME = "imu_link"
"""The frame ids that the player uses. They also stand in for a driver's empty `frame_id`."""

Outgoing = tuple[Callable[[Any], object], Any]
"""The function that publishes a message, and that message."""


def time_message(stamp_ns: int) -> Time:
    seconds, nanoseconds = divmod(int(stamp_ns), 10**9)
    return Time(sec=seconds, nanosec=nanoseconds)


def stamp_of(message: Any) -> int:
    return message.header.stamp.sec * 10**9 + message.header.stamp.nanosec


def header(stamp_ns: int, frame_id: str) -> Header:
    return Header(stamp=time_message(stamp_ns), frame_id=frame_id)


def vector(values: Any) -> Vector3:
    x, y, z = map(float, values)
    return Vector3(x=x, y=y, z=z)


def quaternion(rotation: Array) -> Quaternion:
    x, y, z, w = to_quaternion(rotation).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)


def pose(rotation: Array, position: Any = (0, 0, 0)) -> Pose:
    x, y, z = map(float, position)
    return Pose(position=Point(x=x, y=y, z=z), orientation=quaternion(rotation))


def stamped_pose(
    stamp_ns: int, frame_id: str, rotation: Array, position: Any = (0, 0, 0)
) -> PoseStamped:
    return PoseStamped(header=header(stamp_ns, frame_id), pose=pose(rotation, position))


def blocks(linear: Array, angular: Array) -> Array:
    """The (6, 6) covariance of a pose or a twist whose linear and angular parts are independent."""
    covariance = np.zeros((6, 6))
    covariance[:3, :3], covariance[3:, 3:] = linear, angular
    return covariance


class BodyState(NamedTuple):
    """The pose is in the fixed frame, and the twist in the body's."""

    rotation: Array
    position: Array
    velocity: Array
    angular_velocity: Array
    pose_covariance: Array
    twist_covariance: Array


def odometry(stamp_ns: int, frame_id: str, child_frame: str, state: BodyState) -> bytes:
    """A serialised `nav_msgs/Odometry`."""
    pose = state.position, to_quaternion(state.rotation), state.pose_covariance
    twist = state.velocity, state.angular_velocity, state.twist_covariance
    return write_stamped(stamp_ns, (frame_id, child_frame), *pose, *twist)


def wheel_message(sample: WheelSample, child_frame: str = "") -> bytes:
    """A serialised `nav_msgs/Odometry` with only a twist. Its pose has a huge covariance."""
    stamp_ns, forward, yaw_rate, left = sample
    twist = np.array([forward, left, 0.0]), np.array([0.0, 0.0, yaw_rate])
    state = BodyState(np.eye(3), np.zeros(3), *twist, 1e9 * np.eye(6), np.zeros((6, 6)))
    return odometry(stamp_ns, "odom", child_frame, state)


def transform(
    stamp_ns: int, parent: str, child: str, parent_from_child: Array, origin: Any = (0, 0, 0)
) -> TransformStamped:
    message = TransformStamped(header=header(stamp_ns, parent), child_frame_id=child)
    message.transform.rotation = quaternion(parent_from_child)
    message.transform.translation = vector(origin)
    return message


def image_message(stamp_ns: int, frame_id: str, image: Array) -> Image:
    """The `sensor_msgs/Image` of a grey or BGR image."""
    from cv_bridge import CvBridge

    message = CvBridge().cv2_to_imgmsg(image, "mono8" if image.ndim == 2 else "bgr8")
    message.header = header(stamp_ns, frame_id)
    return message


def sample_message(sample: ImuSample, frame_id: str) -> Imu:
    message = Imu(
        header=header(sample.stamp_ns, frame_id), linear_acceleration=vector(sample.acceleration)
    )
    message.orientation_covariance[0] = -1
    if sample.angular_velocity is None:
        message.angular_velocity_covariance[0] = -1
    else:
        message.angular_velocity = vector(sample.angular_velocity)
    return message


def camera_info(stamp_ns: int, frame_id: str, camera: Camera) -> CameraInfo:
    model, terms = camera.model, camera.distortion
    if model == "radtan":
        model = "rational_polynomial" if len(terms) == 8 else "plumb_bob"
        terms += (0.0,) * (5 - len(terms))
    return CameraInfo(
        header=header(stamp_ns, frame_id),
        width=camera.width,
        height=camera.height,
        distortion_model=model,
        d=array.array("d", terms),
        k=camera.matrix.ravel(),
        r=np.eye(3).ravel(),
        p=np.column_stack([camera.matrix, np.zeros(3)]).ravel(),
    )
