"""Converts sensor messages to values. It needs no ROS, and reads messages from rclpy or a bag."""

from typing import Any

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.values import ImuSample


def stamp_of(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def decode_image(decoder: ImageDecoder, message: Any) -> Array:
    """Decode an `Image` or a `CompressedImage` to mono8."""
    if not hasattr(message, "encoding"):
        return decoder.compressed(message.data, message.format)
    layout = message.width, message.height, message.step, bool(message.is_bigendian)
    return decoder.raw(message.data, message.encoding, *layout)


def sample_from(message: Any) -> ImuSample:
    """Convert an `Imu` message. A covariance of -1 means that there is no gyro."""
    specific_force, rate = message.linear_acceleration, message.angular_velocity
    gyro = None if message.angular_velocity_covariance[0] == -1 else (rate.x, rate.y, rate.z)
    return ImuSample(
        stamp_of(message.header), (specific_force.x, specific_force.y, specific_force.z), gyro
    )
