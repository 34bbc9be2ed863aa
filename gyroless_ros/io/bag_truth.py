"""Ground truth from a topic of poses in a ROS 1 or ROS 2 bag."""

import logging
from array import array
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.messages import stamp_of
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.bag_reader import BagReader, topic_named
from gyroless_ros.io.bag_wheels import ODOMETRY, WHEEL_TOPIC
from gyroless_ros.io.trajectory import BodyFrame, Trajectory, from_poses

logger = logging.getLogger(__name__)

TRUTH_TOPICS: dict[BodyFrame, str] = {"imu": "/ground_truth/imu", "camera": "/ground_truth/camera"}

_POSE_WITH_COVARIANCE = attrgetter("pose.pose.position", "pose.pose.orientation")
_POSE_OF = {
    "geometry_msgs/msg/PoseStamped": attrgetter("pose.position", "pose.orientation"),
    "geometry_msgs/msg/PoseWithCovarianceStamped": _POSE_WITH_COVARIANCE,
    "nav_msgs/msg/Odometry": _POSE_WITH_COVARIANCE,
    "geometry_msgs/msg/TransformStamped": attrgetter("transform.translation", "transform.rotation"),
}


def own_truth(bag: BagReader, path: Path, wheel_topic: str | None = None) -> Trajectory | None:
    """The truth on one of `TRUTH_TOPICS`, if the bag has it. `path` names the bag in errors."""
    topic = _own_topic(bag)
    return None if topic is None or topic == wheel_topic else read_poses(bag, path, topic)


def choose_truth_topic(bag: BagReader, path: Path, asked: str | None = None) -> str:
    """The topic asked for, or else one of `TRUTH_TOPICS`, or else the only topic of poses.

    Wheel odometry is the truth only if it is asked for, or there is no other.
    """
    topics = [topic for topic in bag.topics(*_POSE_OF) if topic != WHEEL_TOPIC]
    listed = ", ".join(topics)
    if not topics:
        *kinds, last = (kind.rpartition("/")[2] for kind in _POSE_OF)
        others = ", ".join(sorted(bag.types)[:20]) or "none"
        raise GyrolessError(
            f"{path} has no topic of poses (it has: {others}); record the truth as "
            f"{', '.join(kinds)} or {last}, or give it as a file"
        )
    if asked is not None:
        if topic := topic_named(asked, topics):
            return topic
        raise GyrolessError(f"{path} has no poses on {asked}; use one of: {listed}")
    if own := _own_topic(bag):
        return own
    measured = [one for one in topics if not _is_wheel_odometry(bag, one)]
    topics = measured or topics
    if len(topics) > 1:
        raise GyrolessError(
            f"{path} has several topics of poses ({listed}); choose one with --truth-topic"
        )
    if not measured:
        logger.warning(
            "the only poses of %s, on %s, look like wheel odometry, which is poor ground truth",
            path,
            topics[0],
        )
    return topics[0]


def read_poses(bag: BagReader, path: Path, topic: str) -> Trajectory:
    """Reads the poses by header stamp, without dropouts.

    Their body frame is known only for `TRUTH_TOPICS`.
    """
    pose_of = _POSE_OF[bag.types[topic]]
    stamps, recorded, numbers, links = array("q"), array("q"), array("d"), set()
    for time_ns, message in bag.messages(topic, Problems()):
        p, q = pose_of(message)
        stamps.append(stamp_of(message.header))
        recorded.append(time_ns)
        numbers.extend((q.x, q.y, q.z, q.w, p.x, p.y, p.z))
        frames = message.header.frame_id, getattr(message, "child_frame_id", "")
        links.add(" to ".join(frame.lstrip("/") for frame in frames if frame))
    if len(links := links - {""}) > 1:
        raise GyrolessError(
            f"{path}, {topic} mixes the poses of several frames ({', '.join(sorted(links)[:8])}); "
            "record each on a topic of its own"
        )
    if stamps and not any(stamps):
        logger.warning(
            "the stamps on %s are zero, so the times of recording are used instead, and those "
            "lag the measurements; make the publisher fill in header.stamp",
            topic,
        )
        stamps = recorded
    rows = np.array(numbers).reshape(-1, 7)
    body = next((body for body, own in TRUTH_TOPICS.items() if own == topic), None)
    truth = from_poses(np.array(stamps, np.int64), rows[:, :4], rows[:, 4:], body)
    if truth is None:
        raise GyrolessError(
            f"{path}, {topic} holds no orientations, or ones that are not of unit length; give a "
            "truth that measures attitude"
        )
    return truth


def _is_wheel_odometry(bag: BagReader, topic: str) -> bool:
    """Whether the topic's poses are in an odom frame, with no height, roll or pitch."""

    def is_flat(message: Any) -> bool:
        place, turn = _POSE_WITH_COVARIANCE(message)
        return "odom" in message.header.frame_id and not (place.z or turn.x or turn.y)

    return bag.types[topic] == ODOMETRY and all(map(is_flat, bag.peek(topic)))


def _own_topic(bag: BagReader) -> str | None:
    return next((one for one in TRUTH_TOPICS.values() if bag.types.get(one) in _POSE_OF), None)
