"""Subscribes to a driver's topic with matching QoS, and explains why a topic is silent."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from rclpy.qos import QoSProfile, ReliabilityPolicy
from rclpy.subscription import Subscription

from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.topics import middleware

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks

_QUIET_AFTER = 0.5


class Sensor:
    """A subscription whose reliability follows that of the driver.

    A best-effort subscription would match every driver, but it loses large images that a reliable
    driver could deliver. It starts as best effort, because otherwise a best-effort driver would
    warn of a QoS mismatch. The node reports a sensor that stays silent.

    With `raw`, the callback gets bytes. A `batched` sensor does not wake the process for each
    message: its callback runs at `drain`, and at every tick. If it `is_optional`, its silence is
    only a warning.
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
        is_optional: bool = False,
    ) -> None:
        self.topic: str = node.resolve_topic_name(topic)
        self._loop = node.process.loop
        self._is_batched, self._is_optional = batched, is_optional
        self.is_needed = not node.replay
        """Whether its silence is a fault. In a replay, the player reports missing data instead."""
        self._node, self._type, self._given_topic = node, message_type, topic
        self._callback, self._depth, self._raw, self._remedy = callback, depth, raw, remedy
        self._adapts = reliability == "auto"
        self._is_reliable = reliability == "reliable" or (self._adapts and node.replay)
        self._has_met_driver = False
        self._outgoing: Subscription | None = None
        """The old subscription. It is kept until the new one delivers, so no message is lost."""
        self._delivered: deque[Any] = deque(maxlen=depth)
        """The messages from the old subscription, which the new one may deliver a second time."""
        self._has_handed_over = False
        self._heard_at = time.monotonic()
        self._has_heard = False
        self._subscription = self._subscribe()
        node.sensors.append(self)

    def drain(self) -> None:
        """Run the callback on every message that waits."""
        if self._outgoing is not None:
            self._loop.drain(self._outgoing)
        self._loop.drain(self._subscription)

    def publishers(self) -> list[Any]:
        return self._node.get_publishers_info_by_topic(self.topic)

    def tick(self) -> None:
        if self._is_batched:
            self.drain()
        if self._outgoing is not None and self._has_handed_over:
            self._node.destroy_subscription(self._outgoing)
            self._outgoing = None
        is_quiet = not self._has_heard or time.monotonic() - self._heard_at > _QUIET_AFTER
        if self._adapts and (is_quiet or not self._has_met_driver):
            self._match(self.publishers())

    def faults(self) -> Iterator[Fault]:
        if self.is_needed and time.monotonic() - self._heard_at > SILENT_AFTER:
            message = self._explain_silence()
            yield Fault(message, message, is_error=not self._is_optional)

    def _match(self, publishers: list[Any]) -> None:
        self._has_met_driver = bool(publishers)
        # A killed driver stays in the graph for a while, so there may be several. Best effort
        # matches all of them.
        is_reliable = not any(map(_is_best_effort, publishers))
        if publishers and is_reliable != self._is_reliable:
            if self._outgoing is not None:
                self._node.destroy_subscription(self._outgoing)
            self._is_reliable, self._outgoing = is_reliable, self._subscription
            self._outgoing.callback, self._has_handed_over = self._receive_outgoing, False
            self._subscription = self._subscribe()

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
            self._loop.watch(subscription, False)
        return subscription

    def _receive_outgoing(self, message: Any) -> None:
        if not self._has_handed_over:
            self._delivered.append(message)
            self._deliver(message)

    def _receive(self, message: Any) -> None:
        if self._outgoing is not None and not self._has_handed_over:
            self._loop.drain(self._outgoing)
            self._has_handed_over = True
        if message not in self._delivered:
            self._delivered.clear()
            self._deliver(message)

    def _deliver(self, message: Any) -> None:
        self._heard_at, self._has_heard = time.monotonic(), True
        self._callback(message)

    def _explain_silence(self) -> str:
        publishers, wanted = self.publishers(), self._type.__name__
        if not publishers:
            return f"nothing publishes {self.topic}; {self._remedy}{middleware.for_no_publisher()}"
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
        if wanted == "Image" and (advice := middleware.for_lost_images(is_best_effort)):
            return f"no image arrives on {self.topic}, and {advice}"
        return f"{self.topic} has a publisher but no messages; check its driver"


def _is_best_effort(publisher: Any) -> bool:
    return publisher.qos_profile.reliability == ReliabilityPolicy.BEST_EFFORT
