"""Wheel odometry from a topic of twists in a ROS 1 or ROS 2 bag."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.twist_watch import TwistWatch
from gyroless_ros.core.values import WheelSample
from gyroless_ros.io.bag_reader import BagReader, topic_named

WHEEL_TOPIC = "/gyroless/wheel_odometry"
"""Where `gyroless convert` puts the wheels. No driver uses this name, so it needs no flag."""

ODOMETRY = "nav_msgs/msg/Odometry"
_KINDS = (
    ODOMETRY,
    "geometry_msgs/msg/TwistStamped",
    "geometry_msgs/msg/TwistWithCovarianceStamped",
)


def twist_topics(bag: BagReader) -> list[str]:
    return bag.topics(*_KINDS)


def choose_wheel_topic(bag: BagReader, path: Path, asked: str | None) -> str | None:
    """Returns the topic `asked`, or else `WHEEL_TOPIC` if the bag has it.

    It never guesses, because an Odometry topic may be ground truth or another estimator's output.
    """
    topics = twist_topics(bag)
    if asked is None:
        return WHEEL_TOPIC if WHEEL_TOPIC in topics else None
    if topic := topic_named(asked, topics):
        return topic
    *kinds, last = (kind.replace("/msg/", "/") for kind in _KINDS)
    other = topic_named(asked, list(bag.types))
    cause = f"{other} is a {bag.types[other]}" if other else f"there is no message on {asked}"
    remedy = f"use one of: {', '.join(topics)}"
    if not topics:
        others = ", ".join(sorted(bag.types)[:20])
        remedy = f"record {', '.join(kinds)} or {last} (it has: {others})"
    raise GyrolessError(f"{path} has no wheel odometry on that topic: {cause}; {remedy}")


def base_frame(bag: BagReader, topic: str) -> str:
    """The frame that the twists are in."""
    for message in bag.peek(topic):
        return str(getattr(message, "child_frame_id", message.header.frame_id)).lstrip("/")
    return ""


def read_twists(stamped: Iterable[tuple[int, Any]], source: str) -> Iterator[WheelSample]:
    """Yields the twists as wheel samples.

    It raises an error at the end if a part of the twist was always zero although the pose moved.
    """
    watch = TwistWatch()
    for stamp_ns, message in stamped:
        twist = getattr(message.twist, "twist", message.twist)
        sample = WheelSample(stamp_ns, twist.linear.x, twist.angular.z, twist.linear.y)
        if hasattr(message, "pose"):
            place, turn = message.pose.pose.position, message.pose.pose.orientation
            watch.add(sample, (place.x, place.y, place.z, turn.x, turn.y, turn.z, turn.w))
        yield sample
    if missing := watch.missing_part:
        part = "twist" if len(watch.zero_parts) > 1 else f"{missing} twist"
        raise GyrolessError(
            f"the {part} of {source} is always zero while its pose moves, and only the twist is "
            "used; make the driver fill in twist.twist"
        )
