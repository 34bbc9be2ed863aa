"""The calibration that a bag's drivers published: `CameraInfo`, `/tf_static` and `/tf`."""

from collections.abc import Iterator
from copy import deepcopy
from typing import Any

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.base_pose import find_base
from gyroless_ros.core.inputs.calibration import camera_from_info, rectification_of
from gyroless_ros.core.inputs.transforms import (
    TransformTree,
    check_rigid,
    describe_unlinked,
    link_of,
)
from gyroless_ros.core.values import BasePose, Mounting
from gyroless_ros.io.bag_reader import TF_MESSAGE, BagReader
from gyroless_ros.io.calibration import PartialCalibration

IMAGE_MESSAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")


def read_camera(
    bag: BagReader, camera_topic: str, rectified: bool
) -> tuple[Camera | None, Array | None]:
    """Reads the camera from the first calibrated `CameraInfo` that belongs to the images.

    For rectified images, it also returns the rectification matrix R.
    """
    topics = bag.topics("sensor_msgs/msg/CameraInfo")
    namespace = camera_topic.removesuffix("/compressed").rpartition("/")[0]
    beside = [topic for topic in topics if topic.rpartition("/")[0] == namespace]
    is_only = len(topics) == len(bag.topics(*IMAGE_MESSAGES)) == 1
    for topic in topics if is_only else beside:
        for info in bag.peek(topic):
            try:
                if camera := camera_from_info(info, rectified):
                    return camera, rectification_of(info) if rectified else None
            except GyrolessError as error:
                raise GyrolessError(f"{topic}: {error}") from None
    return None, None


def read_mounting(bag: BagReader, camera_topic: str, imu_topic: str) -> Mounting:
    """Reads the extrinsics of the optical frame from TF, or raises an error with the cause."""
    camera_frame, imu_frame = _frame(bag, camera_topic), _frame(bag, imu_topic)
    if camera_frame == imu_frame:  # a shared frame does not define the optical axes
        raise GyrolessError(f"its images and its samples name the same frame, '{imu_frame}'")
    tree = _static_tree(bag)
    first, static = tree.mounting(camera_frame, imu_frame), deepcopy(tree)
    for message in _transforms(bag, "tf") if first is None else ():
        for link in map(link_of, message.transforms):
            # An attitude filter may give the IMU's frame a second parent. Keep the static one.
            if static.parent_of(link.child) is None:
                tree.attach(link)
        if now := tree.mounting(camera_frame, imu_frame):
            first = first or now
            check_rigid(first, now, camera_frame, imu_frame)
    if first is None:
        raise GyrolessError(describe_unlinked(camera_frame, imu_frame))
    return first


def read_base(
    bag: BagReader, base_frame: str, camera_topic: str, imu_topic: str, known: PartialCalibration
) -> BasePose | None:
    frames = base_frame, _frame(bag, camera_topic), _frame(bag, imu_topic)
    turn = np.eye(3) if known.rectification is None else known.rectification
    return find_base(_static_tree(bag), frames, known.mounting, turn)


def _static_tree(bag: BagReader) -> TransformTree:
    tree = TransformTree()
    for message in _transforms(bag, "tf_static"):
        tree.add(message)
    return tree


def _frame(bag: BagReader, topic: str) -> str:
    return next((one.header.frame_id.lstrip("/") for one in bag.peek(topic)), "")


def _transforms(bag: BagReader, name: str) -> Iterator[Any]:
    for topic in bag.topics(TF_MESSAGE):
        if topic.endswith(name):
            yield from bag.peek(topic)
