"""Sensor messages as values. It needs no ROS: rclpy's objects and a bag's have the same fields."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, from_quaternion, norms
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.values import ImuSample, Mounting

_MAX_TF_FRAMES = 10_000


def stamp_of(header: Any) -> int:
    return int(header.stamp.sec) * 10**9 + int(header.stamp.nanosec)


def decode_image(decoder: ImageDecoder, message: Any) -> Array:
    """Mono8 from an `Image` or a `CompressedImage`."""
    if not hasattr(message, "encoding"):
        return decoder.compressed(message.data)
    layout = message.width, message.height, message.step, bool(message.is_bigendian)
    return decoder.raw(message.data, message.encoding, *layout)


def sample_from(message: Any) -> ImuSample:
    """From an `Imu`, in which a covariance of -1 marks an absent gyro."""
    specific_force, rate = message.linear_acceleration, message.angular_velocity
    gyro = None if message.angular_velocity_covariance[0] == -1 else (rate.x, rate.y, rate.z)
    return ImuSample(
        stamp_of(message.header), (specific_force.x, specific_force.y, specific_force.z), gyro
    )


class _Link(NamedTuple):
    parent: str
    parent_from_child: Array | GyrolessError


class StaticTransforms:
    """The tree that the messages of `/tf_static` build."""

    def __init__(self) -> None:
        self._links: dict[str, _Link] = {}

    def add(self, message: Any, on_fault: Callable[[str], None] | None = None) -> None:
        """With `on_fault`, a faulty link is left out. Without, it raises once it is needed."""
        for link in message.transforms:
            child, pose = link.child_frame_id.lstrip("/"), _pose_or_fault(link)
            if on_fault and isinstance(pose, GyrolessError):
                on_fault(str(pose))
            elif child in self._links or len(self._links) < _MAX_TF_FRAMES:
                self._links[child] = _Link(link.header.frame_id.lstrip("/"), pose)

    def mounting(self, camera_frame: str, imu_frame: str) -> Mounting | None:
        """None while the tree does not join the two frames."""
        camera, imu = self._ancestors(camera_frame), self._ancestors(imu_frame)
        shared = next((frame for frame in camera if frame and frame in imu), None)
        if shared is None:
            return None
        shared_from_camera = self._compose(camera[: camera.index(shared)])
        transform = np.linalg.inv(shared_from_camera) @ self._compose(imu[: imu.index(shared)])
        return Mounting(transform[:3, :3], transform[:3, 3])

    def root_of(self, frame: str) -> tuple[str, Array]:
        """The topmost frame to which this one is fixed, and the 4x4 `root_from_frame`."""
        *chain, root = self._ancestors(frame)
        return root, self._compose(chain)

    def _ancestors(self, frame: str) -> list[str]:
        chain = [frame.lstrip("/")]
        while chain[-1] in self._links and len(chain) <= len(self._links):  # a cycle ends too
            chain.append(self._links[chain[-1]].parent)
        return chain

    def _compose(self, chain: list[str]) -> Array:
        """The pose of the chain's first frame in the parent of its last."""
        product = np.eye(4)
        for frame in chain:
            pose = self._links[frame].parent_from_child
            if isinstance(pose, GyrolessError):
                raise pose
            product = pose @ product
        return product


def _pose_or_fault(link: Any) -> Array | GyrolessError:
    """The 4x4 of a `TransformStamped`."""
    turn, shift = link.transform.rotation, link.transform.translation
    quaternion, matrix = np.array([turn.x, turn.y, turn.z, turn.w]), np.eye(4)
    matrix[:3, 3] = shift.x, shift.y, shift.z
    if not (abs(norms(quaternion) - 1) < 0.02 and np.isfinite(matrix).all()):
        return GyrolessError(
            f"the static transform of '{link.child_frame_id}' is not finite, or its quaternion is "
            "not of unit length; fix its publisher"
        )
    matrix[:3, :3] = from_quaternion(quaternion)
    return matrix
