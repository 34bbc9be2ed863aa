"""The calibration that a bag's drivers published: `CameraInfo`, `/tf_static` and `/tf`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.calibration import camera_from_info, rectification_of
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.transforms import TransformTree, check_rigid, describe_unlinked
from gyroless_ros.core.values import Mounting
from gyroless_ros.io.bag_reader import TF_MESSAGE, BagReader

IMAGE_MESSAGES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")


def read_camera(
    bag: BagReader, camera_topic: str, rectified: bool
) -> tuple[Camera | None, Array | None]:
    """From the first calibrated `CameraInfo` beside the images, with its R if rectified."""
    topics = bag.topics("sensor_msgs/msg/CameraInfo")
    namespace = camera_topic.removesuffix("/compressed").rpartition("/")[0]
    beside = [topic for topic in topics if topic.rpartition("/")[0] == namespace]
    is_only = len(topics) == len(bag.topics(*IMAGE_MESSAGES)) == 1
    for topic in topics if is_only else beside:
        for info in _messages(bag, topic):
            try:
                if camera := camera_from_info(info, rectified):
                    return camera, rectification_of(info) if rectified else None
            except GyrolessError as error:
                raise GyrolessError(f"{topic}: {error}") from None
    return None, None


def read_mounting(bag: BagReader, camera_topic: str, imu_topic: str) -> Mounting:
    """Of the lens's optical frame. Raises with the reason where the bag gives none."""
    camera_frame, imu_frame = _frame(bag, camera_topic), _frame(bag, imu_topic)
    if camera_frame == imu_frame:  # which says nothing of the optical axes
        raise GyrolessError(f"its images and its samples name the same frame, '{imu_frame}'")
    tree, fixed = TransformTree(), set()
    for message in _transforms(bag, "tf_static"):
        tree.add(message)
        fixed |= {link.child_frame_id.lstrip("/") for link in message.transforms}
    first = tree.mounting(camera_frame, imu_frame)
    for message in _transforms(bag, "tf") if first is None else ():
        # An attitude filter may give the IMU's frame a second parent; the fixed one holds.
        links = [one for one in message.transforms if one.child_frame_id.lstrip("/") not in fixed]
        tree.add(replace(message, transforms=links))
        if now := tree.mounting(camera_frame, imu_frame):
            first = first or now
            check_rigid(first, now, camera_frame, imu_frame)
    if first is None:
        raise GyrolessError(describe_unlinked(camera_frame, imu_frame))
    return first


def _frame(bag: BagReader, topic: str) -> str:
    return next((one.header.frame_id.lstrip("/") for one in _messages(bag, topic)), "")


def _transforms(bag: BagReader, name: str) -> Iterator[Any]:
    for topic in bag.topics(TF_MESSAGE):
        if topic.endswith(name):
            yield from _messages(bag, topic)


def _messages(bag: BagReader, topic: str) -> Iterator[Any]:
    return (message for _, message in bag.messages(topic, Problems(log=False)))
