"""Follows a wheeled base's pose on live TF."""

import time
from collections.abc import Iterator

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.base_pose import find_base
from gyroless_ros.core.inputs.transforms import check_rigid
from gyroless_ros.core.values import BasePose, Mounting, is_same_base
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.topics.tf_listener import TfListener


def base_from_imu(mounting: Mounting) -> Mounting | None:
    """The accelerometer's pose on the base, as a `Mounting` with the base in the camera's role."""
    if mounting.base is None:
        return None
    turn = mounting.base.camera_from_base.T
    arm = mounting.imu_in_camera - mounting.base.base_in_camera
    return Mounting(turn @ mounting.camera_from_imu, turn @ arm)


class BaseLookup:
    def __init__(self, node: BaseNode, fixed_frame: str) -> None:
        fixed = fixed_frame.lstrip("/")
        # Ignore transforms from `fixed_frame`, because its children move relative to each other.
        self._tf = TfListener(node, lambda link: fixed in (link.parent, link.child))
        self.pose: BasePose | None = None
        """It stays the same object while the pose is unchanged, so `is` detects a change."""
        self._key: tuple[object, ...] = (None,)
        self._first_at: float | None = None
        self._moved: Fault | None = None
        self._contradicted: Fault | None = None

    @property
    def is_settled(self) -> bool:
        """Whether the wheels can be used: TF gave a steady pose, or the pose will be learnt."""
        if self.pose is None:
            return self._first_at is not None and time.monotonic() - self._first_at > SILENT_AFTER
        return self._moved is None

    def look_up(
        self, frames: tuple[str, str, str], mounting: Mounting, rectification: Array
    ) -> None:
        """`frames` are those of the base, the camera and the accelerometer."""
        if frames != self._key[0]:
            self.pose, self._first_at = None, time.monotonic()
        if self.pose is None:
            self._tf.poll()
        if self._key == (key := (frames, mounting, self._tf.revision)):
            return
        is_remounted, self._key = self._key[:2] != key[:2], key
        self._moved = self._contradicted = None
        try:
            fixed = find_base(self._tf.static, frames, mounting, rectification)
            self._tf.follow_tf(fixed is None)
            found = fixed or find_base(self._tf.whole, frames, mounting, rectification)
        except GyrolessError as error:
            message = f"learning the base's pose from the motion, because {error}"
            self._contradicted = Fault("base not from TF", message, is_error=False)
            self.pose = found = None
        if found is None:
            return
        if self.pose is None or is_remounted or (fixed and not is_same_base(fixed, self.pose)):
            self.pose = found
        elif not _is_rigid(self.pose, found):
            self._moved = Fault(
                "base moves",
                f"going on without the wheels, because on /tf the camera's frame '{frames[1]}' has "
                f"moved against the base's '{frames[0]}'; keep the camera fixed to the base",
                is_error=False,
            )

    def faults(self) -> Iterator[Fault]:
        yield from filter(None, (self._moved, self._contradicted))


def _is_rigid(first: BasePose, now: BasePose) -> bool:
    one, other = (Mounting(pose.camera_from_base, pose.base_in_camera) for pose in (first, now))
    try:
        check_rigid(one, other, "", "")
    except GyrolessError:
        return False
    return True
