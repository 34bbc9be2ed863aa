"""Keeps the packets of one extra input of a stage until their frame is processed."""

from collections import deque
from typing import Any, Generic

from gyroless_ros.nodes.runtime.base import CHANNEL_DEPTH
from gyroless_ros.nodes.runtime.delay import MAX_WAITING, Delay
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.wire import Packet, Value


class Inbox(Generic[Value]):
    """An extra input of a stage: another node's value for this frame or for the previous one."""

    def __init__(self, topic: str, is_feedback: bool, is_awaited: bool) -> None:
        self.topic, self.is_feedback, self.is_awaited = topic, is_feedback, is_awaited
        self.packet: Packet[Value] | None = None
        """The packet for the frame that is being processed."""
        self.is_overdue = False
        """Set after a timeout. Frames do not wait for this input again until a packet arrives."""
        self.heard_at = 0.0
        """When the latest packet arrived, by `time.monotonic`. Zero until the first one."""
        self.delay = Delay()
        depth = 2 * CHANNEL_DEPTH + (0 if is_feedback else MAX_WAITING)
        self.packets: deque[Packet[Value]] = deque(maxlen=depth)
        self.absence = Fault(
            f"frames without {topic}",
            f"going on without {topic}; check the node that publishes it",
            is_error=False,
        )

    @property
    def value(self) -> Value | None:
        return None if self.packet is None else self.packet.value

    def has_timed_out(self, now: float, waited: float, timeout: float) -> bool:
        """Whether a frame that has `waited` seconds for this input should go on without it.

        Feedback times out first, so that this node continues before the nodes after it time out. It
        does not time out while its node still publishes, because a node that has fallen behind can
        catch up only if the others wait for it.
        """
        if self.is_feedback:
            return min(waited, now - self.heard_at) > timeout / 2
        return waited > timeout + self.delay.allowed

    def has_reached(self, epoch: int, stamp_ns: int) -> bool:
        for packet in self.packets:
            if packet.stamp_ns == stamp_ns or (packet.epoch, packet.stamp_ns) > (epoch, stamp_ns):
                return True
        return False

    def has_skipped(self, frame: Packet[Any]) -> bool:
        """Whether the node that publishes it has gone past this frame without a value for it."""
        if not self.packets or self.packets[-1].stamp_ns <= frame.stamp_ns:
            return False
        is_absent = all(packet.stamp_ns != frame.stamp_ns for packet in self.packets)
        return is_absent and self.packets[-1].epoch >= frame.epoch

    def select(self, epoch: int, stamp_ns: int) -> None:
        """Choose the packet for a frame, and forget those before it."""
        self.packet, used = None, 0
        for index, packet in enumerate(self.packets):
            if not self.is_feedback and packet.stamp_ns == stamp_ns:
                self.packet, used = packet, index + 1
            elif self.is_feedback and packet.stamp_ns < stamp_ns and packet.epoch >= epoch:
                self.packet, used = packet, index  # keep it in case no newer feedback arrives
        for _ in range(used):
            self.packets.popleft()
