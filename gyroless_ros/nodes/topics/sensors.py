"""Subscribing to a driver: matching its QoS, and explaining its silence."""

import time
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.runtime.loop import drain

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_QUIET_AFTER = 0.5


class Sensor:
    """A subscription that is reliable when its driver is, and best effort when it is not.

    Best effort alone would match every driver, but it loses large images that a reliable driver
    could deliver. The node watches over its sensors, and reports those that are silent.

    With `raw`, the callback gets bytes. A `batched` sensor does not wake the process for each
    message: its callback runs at `drain`, and at every tick.
    """

    def __init__(
        self,
        node: BaseNode,
        message_type: Any,
        topic: str,
        callback: Callable[[Any], None],
        *,
        depth: int,
        reliability: str = "auto",
        raw: bool = False,
        batched: bool = False,
        remedy: str = "start its driver, or remap the topic",
    ) -> None:
        self.topic: str = node.resolve_topic_name(topic)
        self._is_batched = batched
        self.is_needed = not node.replay
        """Whether its silence is a fault. In a replay, the player speaks for the sensors."""
        self._node, self._type, self._given_topic = node, message_type, topic
        self._callback, self._depth, self._raw, self._remedy = callback, depth, raw, remedy
        self._adapts = reliability == "auto"
        self._is_reliable = reliability != "best_effort"
        self._heard_at = time.monotonic()
        self._has_heard = False
        self._subscription = self._subscribe()
        node.sensors.append(self)

    def drain(self) -> None:
        """Run the callback on every message that waits."""
        drain(self._subscription)

    def tick(self) -> None:
        if self._is_batched:
            self.drain()
        is_quiet = not self._has_heard or time.monotonic() - self._heard_at > _QUIET_AFTER
        if self._adapts and is_quiet and (publishers := self._publishers()):
            # A driver that was killed lingers in the graph, but best effort suits its successor.
            is_reliable = not any(map(_is_best_effort, publishers))
            if is_reliable != self._is_reliable:
                self._is_reliable = is_reliable
                way = "reliable" if is_reliable else "best effort"
                self._node.get_logger().info(f"{self.topic} is {way}; subscribing to match")
                self._node.process.loop.unwatched.discard(self._subscription)
                self._node.destroy_subscription(self._subscription)
                self._subscription = self._subscribe()

    def faults(self) -> Iterator[Fault]:
        if self.is_needed and time.monotonic() - self._heard_at > SILENT_AFTER:
            message = self._explain_silence()
            yield Fault(message, message)

    def _subscribe(self) -> Subscription:
        policy = ReliabilityPolicy.RELIABLE if self._is_reliable else ReliabilityPolicy.BEST_EFFORT
        subscription = self._node.create_subscription(
            self._type,
            self._given_topic,
            self._receive,
            QoSProfile(depth=self._depth, reliability=policy),
            event_callbacks=SubscriptionEventCallbacks(use_default_callbacks=False),
            raw=self._raw,
        )
        if self._is_batched:
            self._node.process.loop.unwatched.add(subscription)
        return subscription

    def _receive(self, message: Any) -> None:
        self._heard_at, self._has_heard = time.monotonic(), True
        self._callback(message)

    def _publishers(self) -> list[Any]:
        return self._node.get_publishers_info_by_topic(self.topic)

    def _explain_silence(self) -> str:
        publishers, wanted = self._publishers(), self._type.__name__
        if not publishers:
            return f"nothing publishes {self.topic}; {self._remedy}"
        if all(publisher.topic_type.split("/")[-1] != wanted for publisher in publishers):
            return f"{self.topic} is {publishers[0].topic_type}, not {wanted}; {self._remedy}"
        is_best_effort = any(map(_is_best_effort, publishers))
        if is_best_effort and self._is_reliable:
            return (
                f"QoS mismatch: {self.topic} is published best effort, but the subscription is "
                "reliable; set the parameter reliability to auto"
            )
        if self._has_heard:
            return f"{self.topic} has stopped; check its driver"
        if is_best_effort and wanted == "Image":
            return (
                f"no image arrives on {self.topic}, and best effort loses large ones; make the "
                "driver reliable, or start it with FASTRTPS_DEFAULT_PROFILES_FILE set to this "
                "package's config/fastdds.xml"
            )
        return f"{self.topic} has a publisher but no messages; check its driver"


def _is_best_effort(publisher: Any) -> bool:
    return publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
