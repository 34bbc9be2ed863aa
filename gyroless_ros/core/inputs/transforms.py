"""The robot's frames, from `TFMessage`s of rclpy or of a bag."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array, angle_of, from_quaternion, norms
from gyroless_ros.core.inputs.messages import stamp_of
from gyroless_ros.core.values import Mounting

_MAX_TF_FRAMES = 10_000
# A driver that refines its extrinsics changes them by less than this, and a joint by more.
_RIGID_ANGLE, _RIGID_DISTANCE = math.radians(1), 0.02  # rad, m
_SAME_FRAME = np.eye(4)
_SAME_FRAME.flags.writeable = False


class Link(NamedTuple):
    """A `TransformStamped`, with no leading slashes in its frames."""

    stamp_ns: int
    parent: str
    child: str
    pose: tuple[float, ...]
    """x y z qx qy qz qw"""


def link_of(message: Any) -> Link:
    turn, shift = message.transform.rotation, message.transform.translation
    frames = message.header.frame_id.lstrip("/"), message.child_frame_id.lstrip("/")
    pose = shift.x, shift.y, shift.z, turn.x, turn.y, turn.z, turn.w
    return Link(stamp_of(message.header), *frames, pose)


class TransformTree:
    """The latest link of each frame to its parent."""

    def __init__(self) -> None:
        self._links: dict[str, Link] = {}

    def add(self, message: Any, on_fault: Callable[[str], None] | None = None) -> None:
        """Add every link of a `TFMessage`."""
        for one in message.transforms:
            self.attach(link_of(one), on_fault)

    def attach(self, link: Link, on_fault: Callable[[str], None] | None = None) -> None:
        """Add one link.

        A faulty link is reported to `on_fault` and left out. Without `on_fault`, it raises an error
        when it is first used.
        """
        if on_fault and (fault := _fault_of(link)):
            on_fault(fault)
        elif link.child in self._links or len(self._links) < _MAX_TF_FRAMES:
            self._links[link.child] = link

    def parent_of(self, frame: str) -> str | None:
        return self._links[frame].parent if frame in self._links else None

    def mounting(self, camera_frame: str, imu_frame: str) -> Mounting | None:
        """Return the accelerometer's pose in the camera's frame, or None if they are not linked."""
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
        # the length limit ends a cycle
        while chain[-1] in self._links and len(chain) <= len(self._links):
            chain.append(self._links[chain[-1]].parent)
        return chain

    def _compose(self, chain: list[str]) -> Array:
        """The pose of the chain's first frame in the parent of its last."""
        product = _SAME_FRAME
        for frame in chain:
            link, pose = self._links[frame], np.eye(4)
            if fault := _fault_of(link):
                raise GyrolessError(fault)
            pose[:3, :3], pose[:3, 3] = from_quaternion(link.pose[3:]), link.pose[:3]
            product = pose @ product
        return product


def describe_unlinked(camera_frame: str, imu_frame: str) -> str:
    return (
        f"/tf_static does not link the camera's frame '{camera_frame}' to the accelerometer's "
        f"'{imu_frame}', nor does /tf"
    )


def check_rigid(first: Mounting, now: Mounting, camera_frame: str, imu_frame: str) -> None:
    """Raise if a mounting on /tf has moved, because the estimator cannot follow a joint."""
    angle = angle_of(first.camera_from_imu.T @ now.camera_from_imu)
    distance = float(norms(first.imu_in_camera - now.imu_in_camera))
    if angle > _RIGID_ANGLE or distance > _RIGID_DISTANCE:
        raise GyrolessError(
            f"on /tf, the camera's frame '{camera_frame}' has moved against the accelerometer's "
            f"'{imu_frame}'; use a camera and an accelerometer that are fixed to each other"
        )


def _fault_of(link: Link) -> str | None:
    if abs(math.hypot(*link.pose[3:]) - 1) < 0.02 and all(map(math.isfinite, link.pose)):
        return None
    return (
        f"the transform of '{link.child}' is not finite, or its quaternion is not of unit length; "
        "fix its publisher"
    )
