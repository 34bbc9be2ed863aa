"""ROS 1 bags, and ROS 2 bags in sqlite3 or MCAP."""

import logging
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import is_rectified, rectified_mounting
from gyroless_ros.core.inputs.messages import decode_image, sample_from, stamp_of
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import BasePose, Calibration, ImuSample, WheelSample
from gyroless_ros.io.bag_calibration import IMAGE_MESSAGES, read_base, read_camera, read_mounting
from gyroless_ros.io.bag_reader import BagReader, topic_named
from gyroless_ros.io.bag_storage.parts import find_parts
from gyroless_ros.io.bag_truth import own_truth
from gyroless_ros.io.bag_wheels import base_frame, choose_wheel_topic, read_twists, twist_topics
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.trajectory import Trajectory

logger = logging.getLogger(__name__)

_EUROC_CAMERA, _EUROC_IMU = "/cam0/image_raw", "/imu0"


def recognise(request: Request) -> Recording | None:
    problems = Problems()
    bag = open_bag(request.path, problems)
    return None if bag is None else BagRecording(request, bag, problems)


def open_bag(path: Path, problems: Problems | None = None) -> BagReader | None:
    """Opens the bag at `path`, whatever its topics. Returns None if the path is not a bag."""
    problems = problems or Problems()
    parts = find_parts(path, problems)
    return BagReader(parts, problems) if parts else None


class BagRecording(Recording):
    camera_topic: str

    def __init__(self, request: Request, bag: BagReader, problems: Problems) -> None:
        path = request.path
        super().__init__(request, path if path.is_dir() else path.parent)
        self._bag, self.problems = bag, problems
        self._why_no_mounting = ""
        self.camera_topic = self._choose(
            request.camera_topic, bag.topics(*IMAGE_MESSAGES), "camera"
        )
        self.imu_topic = self._choose(request.imu_topic, bag.topics("sensor_msgs/msg/Imu"), "imu")
        self._wants_wheels = request.wheels
        if request.wheels:
            self.wheel_source = choose_wheel_topic(bag, path, request.wheel_topic)
        self.frame_count = self._bag.counts[self.camera_topic]
        self.format = f"ROS {1 if self._bag.is_ros1 else 2} bag"

    def stored_frames(self) -> Iterator[StoredFrame]:
        for stamp_ns, message in self._stamped(self.camera_topic):
            yield stamp_ns, partial(decode_image, message=message)

    def stored_samples(self) -> Iterator[ImuSample]:
        for stamp_ns, message in self._stamped(self.imu_topic):
            yield ImuSample(stamp_ns, *sample_from(message)[1:])

    def stored_wheel_samples(self) -> Iterator[WheelSample]:
        if self.wheel_source is not None:
            yield from read_twists(self._stamped(self.wheel_source), self.wheel_source)

    def unused_twist_topics(self) -> list[str]:
        return twist_topics(self._bag) if self._wants_wheels and not self.wheel_source else []

    def stored_base(self, known: PartialCalibration) -> BasePose | None:
        if self.wheel_source is None:
            return None
        frame = base_frame(self._bag, self.wheel_source)
        try:
            return read_base(self._bag, frame, self.camera_topic, self.imu_topic, known)
        except GyrolessError as error:
            self.problems.report(
                "base not from TF", f"learning the base's pose from the motion, because {error}"
            )
            return None

    def stored_calibration(self, known: PartialCalibration) -> PartialCalibration:
        camera, mounting, rectification = known.camera, None, known.rectification
        if camera is None:
            rectified = is_rectified(self.camera_topic, self._image_type)
            try:
                camera, rectification = read_camera(self._bag, self.camera_topic, rectified)
            except GyrolessError as error:
                raise GyrolessError(f"{self.path}, {error}") from None
        if known.mounting is None:
            try:
                mounting = read_mounting(self._bag, self.camera_topic, self.imu_topic)
            except GyrolessError as error:  # `calibrate` and `convert` work without a mounting
                self._why_no_mounting = str(error)
        if mounting is not None and rectification is not None:
            mounting = rectified_mounting(mounting, rectification)
        return PartialCalibration(camera, mounting, 0.0, str(self.path), rectification)

    @property
    def calibration(self) -> Calibration:
        known = self.partial_calibration
        if known.camera is not None and known.mounting is None:
            raise GyrolessError(
                f"{self.path} has no camera-accelerometer calibration ({self._why_no_mounting}); "
                "give a file that has T_cam_imu with --calibration, or make one with "
                "'gyroless calibrate'"
            )
        return known.complete()

    def ground_truth(self) -> Trajectory | None:
        if (truth := own_truth(self._bag, self.path, self.wheel_source)) is not None:
            return truth
        return super().ground_truth() if self.path.is_dir() else None

    def _stamped(self, topic: str) -> Iterator[tuple[int, Any]]:
        """Yields messages with their header stamps.

        If the first stamps are all zero, it uses the times of recording instead.
        """
        is_unset = not any(stamp_of(one.header) for one in islice(self._bag.peek(topic), 5))
        if is_unset and f"zero stamps on {topic}" not in self.problems.counts:
            self.problems.report(
                f"zero stamps on {topic}",
                f"the stamps on {topic} are zero, so the times of recording are used instead, and "
                "those lag the measurements; make the driver fill in header.stamp",
            )
        for time_ns, message in self._bag.messages(topic, self.problems):
            yield time_ns if is_unset else stamp_of(message.header), message

    def _choose(self, asked: str | None, topics: list[str], kind: str) -> str:
        listed = ", ".join(topics)
        if not topics:
            wanted = "an Image or CompressedImage" if kind == "camera" else "an Imu"
            others = ", ".join(sorted(self._bag.types)[:20]) or "none"
            raise GyrolessError(
                f"{self.path} has no {kind} topic (it has: {others}); record {wanted} topic"
            )
        if asked is not None:
            if topic := topic_named(asked, topics):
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


def _is_derived(topic: str, topics: list[str]) -> bool:
    """Whether the topic is a depth image, or a compressed or filtered copy of another topic."""
    is_copy = topic.endswith("/compressed") and topic.removesuffix("/compressed") in topics
    return is_copy or "depth" in topic.lower() or f"{topic}_raw" in topics
