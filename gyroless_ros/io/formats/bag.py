"""ROS 1 bags, and ROS 2 bags in sqlite3 or MCAP."""

import logging
import re
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import from_quaternion
from gyroless_ros.core.inputs.calibration import camera_from_info
from gyroless_ros.core.inputs.messages import decode_image, sample_from, stamp_of
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.transforms import TransformTree
from gyroless_ros.core.values import ImuSample, Mounting
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.trajectory import BodyFrame, Trajectory

if TYPE_CHECKING:
    from gyroless_ros.io.bag_reader import BagReader

logger = logging.getLogger(__name__)

TRUTH_TOPICS: dict[BodyFrame, str] = {"imu": "/ground_truth/imu", "camera": "/ground_truth/camera"}

_SUFFIXES = (".bag", ".db3", ".mcap")
_IMAGE_TYPES = ("sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage")
_EUROC_CAMERA, _EUROC_IMU = "/cam0/image_raw", "/imu0"


def recognise(request: Request) -> Recording | None:
    bag = open_bag(request.path)
    return None if bag is None else BagRecording(request, bag)


def open_bag(path: Path) -> "BagReader | None":
    """The bag at `path`, whatever its topics. None if that is no bag."""
    parts = _parts(path)
    if not parts:
        return None
    from gyroless_ros.io.bag_reader import BagReader  # slow to import

    return BagReader(parts)


def _parts(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path] if path.is_file() and path.suffix in _SUFFIXES else []
    if (path / "metadata.yaml").is_file():
        return [path]
    parts = [file for file in path.iterdir() if file.suffix in _SUFFIXES and file.is_file()]
    return _in_split_order(parts) if parts else []


def _in_split_order(parts: list[Path]) -> list[Path]:
    """Recorders number the parts of a split bag from NAME_0, and ROS 1 may add the time."""
    if len(parts) == 1:
        return parts
    pattern = r"(.*?)(?:_?\d{4}(?:-\d\d){5})?_(\d+)"
    matches = [(m, part) for part in parts if (m := re.fullmatch(pattern, part.stem))]
    numbered = {int(match[2]): part for match, part in matches}
    if len(numbered) < len(parts) or len({(m[1], part.suffix) for m, part in matches}) > 1:
        names = ", ".join(sorted(part.name for part in parts)[:8])
        raise GyrolessError(f"{parts[0].parent} holds several bags ({names}); give one of them")
    return [numbered[number] for number in sorted(numbered)]


class BagRecording(Recording):
    def __init__(self, request: Request, bag: "BagReader") -> None:
        path = request.path
        super().__init__(request, path if path.is_dir() else path.parent)
        self._bag = bag
        self.camera_topic = self._choose(
            request.camera_topic, self._topics(*_IMAGE_TYPES), "camera"
        )
        self.imu_topic = self._choose(request.imu_topic, self._topics("sensor_msgs/msg/Imu"), "imu")
        self.frame_count = self._bag.counts[self.camera_topic]
        self.format = f"ROS {1 if self._bag.is_ros1 else 2} bag"

    def stored_frames(self) -> Iterator[StoredFrame]:
        for stamp_ns, message in self._stamped(self.camera_topic):
            yield stamp_ns, partial(decode_image, message=message)

    def stored_samples(self) -> Iterator[ImuSample]:
        for stamp_ns, message in self._stamped(self.imu_topic):
            yield ImuSample(stamp_ns, *sample_from(message)[1:])

    def stored_calibration(self, known: PartialCalibration) -> PartialCalibration:
        camera, mounting = known.camera or self._camera(), known.mounting or self._mounting()
        return PartialCalibration(camera, mounting, source=str(self.path))

    def ground_truth(self) -> Trajectory | None:
        for frame, topic in TRUTH_TOPICS.items():
            if topic in self._topics("geometry_msgs/msg/PoseStamped"):
                poses = {}
                for message in self._messages(topic):
                    p, q = message.pose.position, message.pose.orientation
                    poses[stamp_of(message.header)] = p.x, p.y, p.z, q.x, q.y, q.z, q.w
                stamps = sorted(poses)
                rows = np.array([poses[stamp] for stamp in stamps])
                return Trajectory(
                    np.array(stamps), from_quaternion(rows[:, 3:]), rows[:, :3], frame
                )
        return super().ground_truth() if self.path.is_dir() else None

    def _messages(self, topic: str) -> Iterator[Any]:
        return (message for _, message in self._bag.messages(topic, Problems(log=False)))

    def _stamped(self, topic: str) -> Iterator[tuple[int, Any]]:
        """By header stamp, or by time of recording where the driver leaves every stamp zero."""
        is_unset = not any(stamp_of(one.header) for one in islice(self._messages(topic), 5))
        if is_unset and f"zero stamps on {topic}" not in self.problems.counts:
            self.problems.report(
                f"zero stamps on {topic}",
                f"the stamps on {topic} are zero, so the times of recording stand in, which come "
                "late; make the driver fill in header.stamp",
            )
        for time_ns, message in self._bag.messages(topic, self.problems):
            yield time_ns if is_unset else stamp_of(message.header), message

    def _topics(self, *types: str) -> list[str]:
        return sorted(topic for topic, kind in self._bag.types.items() if kind in types)

    def _choose(self, asked: str | None, topics: list[str], kind: str) -> str:
        listed = ", ".join(topics)
        if not topics:
            wanted = "an Image or CompressedImage" if kind == "camera" else "an Imu"
            others = ", ".join(sorted(self._bag.types)[:20]) or "none"
            raise GyrolessError(
                f"{self.path} has no {kind} topic (it has: {others}); record {wanted} topic"
            )
        if asked is not None:
            for topic in topics:
                if topic.lstrip("/") == asked.lstrip("/"):
                    return topic
            raise GyrolessError(f"{self.path} has no {kind} topic {asked}; use one of: {listed}")
        likely = [topic for topic in topics if not _is_derived(topic, topics)] or topics
        if len(likely) == 1:
            return likely[0]
        if {_EUROC_CAMERA, _EUROC_IMU} <= self._bag.types.keys():
            chosen = _EUROC_CAMERA if kind == "camera" else _EUROC_IMU
            logger.warning("using %s, of %s; --%s-topic chooses another", chosen, listed, kind)
            return chosen
        raise GyrolessError(
            f"{self.path} has several {kind} topics ({listed}); choose one with --{kind}-topic"
        )

    def _camera(self) -> Camera | None:
        """From the first calibrated `CameraInfo` beside the images."""
        topics = self._topics("sensor_msgs/msg/CameraInfo")
        namespace = self.camera_topic.removesuffix("/compressed").rpartition("/")[0]
        beside = [topic for topic in topics if topic.rpartition("/")[0] == namespace]
        is_only = len(topics) == len(self._topics(*_IMAGE_TYPES)) == 1
        for topic in topics if is_only else beside:
            for info in self._messages(topic):
                try:
                    if camera := camera_from_info(info):
                        return camera
                except GyrolessError as error:
                    raise GyrolessError(f"{self.path}, {topic}: {error}") from None
        return None

    def _mounting(self) -> Mounting | None:
        tree = TransformTree()
        for topic in self._topics("tf2_msgs/msg/TFMessage"):
            if topic.endswith("tf_static"):
                for message in self._messages(topic):
                    tree.add(message)
        image = next(self._messages(self.camera_topic), None)
        sample = next(self._messages(self.imu_topic), None)
        if image is None or sample is None or image.header.frame_id == sample.header.frame_id:
            return None  # drivers that name one frame for both say nothing of the optical axes
        return tree.mounting(image.header.frame_id, sample.header.frame_id)


def _is_derived(topic: str, topics: list[str]) -> bool:
    """A depth image, or a compressed or filtered copy of another topic."""
    is_copy = topic.endswith("/compressed") and topic.removesuffix("/compressed") in topics
    return is_copy or "depth" in topic.lower() or f"{topic}_raw" in topics
