"""Joining a stage's inputs by frame stamp, so that the graph computes what `Pipeline` does."""

import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, Generic

from rclpy.subscription import Subscription

from gyroless_ros.core.inputs.frames import time_jumped
from gyroless_ros.kernels import IN_USE
from gyroless_ros.nodes.runtime.base import CHANNEL_DEPTH, BaseNode
from gyroless_ros.nodes.runtime.channels import CALIBRATION, Channel
from gyroless_ros.nodes.runtime.delay import MAX_WAITING, Delay
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.runtime.loop import drain
from gyroless_ros.nodes.runtime.process import Process
from gyroless_ros.nodes.runtime.wire import Packet, Value

_TIMEOUT = 0.3
_REPLAY_TIMEOUT = 20.0
_SILENT_LEADER = 0.1


class Inbox(Generic[Value]):
    """A second input of a stage: another node's value for this frame, or for the one before."""

    def __init__(self, topic: str, is_feedback: bool, is_awaited: bool) -> None:
        self.topic, self.is_feedback, self.is_awaited = topic, is_feedback, is_awaited
        self.packet: Packet[Value] | None = None
        """The one that goes with the frame in hand."""
        self.is_overdue = False
        """Once it has been given up on, it is not waited for until it speaks again."""
        self.has_spoken = False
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

    def patience(self, timeout: float) -> float:
        """Feedback is given up on first, so that those who wait for this node need not give up."""
        return timeout / 2 if self.is_feedback else timeout + self.delay.allowed

    def has_reached(self, epoch: int, stamp_ns: int) -> bool:
        return any(
            packet.stamp_ns == stamp_ns or (packet.epoch, packet.stamp_ns) > (epoch, stamp_ns)
            for packet in self.packets
        )

    def select(self, epoch: int, stamp_ns: int) -> None:
        """Choose the packet for a frame, and forget those before it."""
        fits = [
            packet.stamp_ns < stamp_ns and packet.epoch >= epoch
            if self.is_feedback
            else packet.stamp_ns == stamp_ns
            for packet in self.packets
        ]
        self.packet = None
        while any(fits):
            self.packet = self.packets.popleft()
            del fits[0]
        if self.is_feedback and self.packet is not None:
            self.packets.appendleft(self.packet)  # stale feedback is better than none


class StageNode(BaseNode, Generic[Value]):
    """A node that takes one step for each frame, once its other inputs are in or overdue.

    Callbacks only queue. The work is done in tasks, between which the loop empties the DDS
    queues, so that under overload it is the oldest frames that are dropped.
    """

    def __init__(self, name: str, process: Process, depth: int = CHANNEL_DEPTH) -> None:
        super().__init__(name, process)
        self._queue: deque[tuple[float, Packet[Value]]] = deque(maxlen=MAX_WAITING)
        self._depth = depth
        self._inboxes: list[Inbox[Any]] = []
        self._joined: set[str] = set()
        self._inputs: set[Subscription] = set()
        """Of the inboxes that another process feeds."""
        self._is_draining = False
        self._leader = ""
        self._heard_at = self._stepped_at = time.monotonic()
        self._is_scheduled = False
        self._epoch = 0
        self._wants_reset = False
        self._frame_count, self._busy_seconds = 0, 0.0
        self.timeout = _REPLAY_TIMEOUT if self.replay else _TIMEOUT
        """Seconds for which a frame waits for its other inputs."""
        self.previous_ns: int | None = None
        """The stamp of the frame before the one in hand; None after a reset."""

    def start_afresh(self) -> None:
        """Construct the stage anew. Called before the first frame, and at every reset."""
        raise NotImplementedError

    def step(self, packet: Packet[Value]) -> None:
        raise NotImplementedError

    def is_ready(self, packet: Packet[Value], waited: float) -> bool:
        """Whether the inputs that are not channels are in, after `waited` seconds."""
        return True

    def input_delay(self) -> float:
        """Seconds for which a frame may be waiting for a slow input, and not for the CPU."""
        slow = (one for one in self._inboxes if not (one.is_feedback or one.is_overdue))
        return max((inbox.delay.allowed for inbox in slow), default=0.0)

    def lead_with(self, channel: Channel[Value]) -> None:
        """Take a step for every packet of this channel."""
        self._leader = self.resolve_topic_name(channel.topic)
        self.listen(channel, self.enqueue)

    def join(self, channel: Channel[Any], feedback: bool = False, wait: bool = True) -> Inbox[Any]:
        """Wait for this channel's value for the same frame or, as `feedback`, the previous one.

        Without `wait`, a step takes whatever has come.
        """
        inbox: Inbox[Any] = Inbox(self.resolve_topic_name(channel.topic), feedback, wait)
        self._inboxes.append(inbox)
        self._joined.add(channel.topic)

        def receive(packet: Packet[Any]) -> None:
            inbox.packets.append(packet)
            inbox.delay.catch_up(packet.stamp_ns)
            inbox.is_overdue, inbox.has_spoken = False, True
            if not self._is_draining:
                self.wake()

        self.listen(channel, receive)
        return inbox

    def result_sender(self, channel: Channel[Any]) -> Callable[[int, str, Any], None]:
        """The function that publishes a stamp, a frame id and a value, in this node's epoch."""
        send = self.sender(channel)
        return lambda stamp_ns, frame, value: send(Packet(stamp_ns, frame, value, self._epoch))

    def enqueue(self, packet: Packet[Value]) -> None:
        self._drain_inboxes()
        if self._is_full():
            self._queue.popleft()
            self.problems.report(
                "frames dropped",
                "dropping frames to keep up; lower the camera's rate, max_image_side or "
                "max_features",
            )
        self._heard_at = time.monotonic()
        self._queue.append((self._heard_at, packet))
        for inbox in self._inboxes:
            if not inbox.is_feedback:
                has_come = inbox.has_reached(max(self._epoch, packet.epoch), packet.stamp_ns)
                inbox.delay.expect(packet.stamp_ns, self._heard_at, has_come)
        self.wake()

    def request_reset(self) -> None:
        """Make this node, and all that hear from it, start afresh at its next frame."""
        self._wants_reset = self._frame_count > 0

    def begin_epoch(self) -> None:
        """Like `request_reset`, but at once: for use within `step`."""
        # The clock keeps a restarted node's epochs above those that it has forgotten.
        self._epoch = max(self._epoch + 1, time.time_ns() // 1000)
        self._reset()

    def wake(self) -> None:
        if self._queue and not self._is_scheduled and self._can_step():
            self._is_scheduled = True
            self.process.loop.call_soon(self._work)
        if self._inputs:
            self._choose_what_wakes()

    def connect(self) -> None:
        super().connect()
        self._inputs = {one for topic, one in self.channels.items() if topic in self._joined}
        self.start_afresh()

    def tick(self) -> None:
        super().tick()
        self.wake()

    def faults(self) -> Iterator[Fault]:
        if self._awaits_phone():
            yield from self._misspelt
            return
        yield from super().faults()
        if self._leader and not self.replay and time.monotonic() - self._heard_at > SILENT_AFTER:
            message = f"waiting for {self._leader}; see what the node that publishes it reports"
            yield Fault(self._leader, message, is_error=False)
            return
        yield from (inbox.absence for inbox in self._inboxes if inbox.is_overdue)

    def figures(self) -> dict[str, object]:
        each = 1e3 * self._busy_seconds / max(self._frame_count, 1)
        return {"frames": self._frame_count, "CPU ms per frame": f"{each:.2f}", "kernels": IN_USE}

    def _awaits_phone(self) -> bool:
        """While no phone streams, its bridge speaks for it, and the code to scan stays in view."""
        if self._frame_count and time.monotonic() - self._heard_at < SILENT_AFTER / 2:
            return False
        if self._graph_settings.fed_by_phone:  # the bridge is the slowest to start
            return True
        sources = self.get_publishers_info_by_topic(self.resolve_topic_name(CALIBRATION.topic))
        return any(source.node_name == "phone" for source in sources)

    def _choose_what_wakes(self) -> None:
        """Most inputs come before their frame does, and are read when it has come.

        They wake the process only while a frame waits, or while they run far ahead of the frames.
        """
        is_waiting = len(self._queue) > self._is_scheduled
        is_silent = time.monotonic() - self._heard_at > _SILENT_LEADER
        if is_waiting or is_silent or any(len(inbox.packets) > 2 for inbox in self._inboxes):
            self.process.loop.unwatched -= self._inputs
        else:
            self.process.loop.unwatched |= self._inputs

    def _drain_inboxes(self) -> None:
        self._is_draining = True
        for subscription in self._inputs:
            drain(subscription)
        self._is_draining = False

    def _can_step(self) -> bool:
        arrived_at, packet = self._queue[0]
        now = time.monotonic()
        # An input is not late for time spent on earlier frames, nor while this process may make it.
        stalled = 0 if self.process.loop.is_busy else now - max(arrived_at, self._stepped_at)
        can_step = self.is_ready(packet, now - arrived_at)
        for inbox in self._lacking(packet):
            if stalled > inbox.patience(self.timeout):
                inbox.is_overdue = True
                inbox.delay.give_up()
            can_step &= inbox.is_overdue
        return can_step or self._is_full()

    def _is_full(self) -> bool:
        if len(self._queue) < self._depth:
            return False
        waited = time.monotonic() - self._queue[self._depth - 1][0]
        return waited >= self.input_delay() or len(self._queue) == MAX_WAITING

    def _lacking(self, packet: Packet[Value]) -> Iterator[Inbox[Any]]:
        """The awaited inputs that have not come for this frame."""
        epoch = max(self._epoch, packet.epoch)
        previous_ns = self.previous_ns if epoch == self._epoch else None
        for inbox in self._inboxes:
            stamp_ns = previous_ns if inbox.is_feedback else packet.stamp_ns
            if inbox.is_awaited and stamp_ns is not None and not inbox.has_reached(epoch, stamp_ns):
                yield inbox

    def _work(self) -> None:
        started = time.thread_time()
        self._is_scheduled = False
        _, packet = self._queue.popleft()
        for inbox in self._lacking(packet):
            if inbox.has_spoken:  # nodes that start a moment apart are no fault
                self.problems.report(inbox.absence.kind, inbox.absence.message)
        try:
            self._take(packet)
        except Exception:  # a robot is better served by a fresh stage than by a dead node
            if "stage failures" not in self.problems.counts:
                self.get_logger().error(traceback.format_exc())
            self.problems.report(
                "stage failures", "the stage failed and was restarted; please report the log"
            )
            self.start_afresh()
        self._frame_count += 1
        self._stepped_at = time.monotonic()
        self._busy_seconds += time.thread_time() - started
        self.wake()

    def _take(self, packet: Packet[Value]) -> None:
        epoch = max(self._epoch, packet.epoch)
        for inbox in self._inboxes:
            inbox.select(epoch, packet.stamp_ns)
        epoch = max([epoch, *(inbox.packet.epoch for inbox in self._inboxes if inbox.packet)])
        if epoch > self._epoch:
            self._epoch = epoch
            self._reset()
        elif self._wants_reset:
            self.begin_epoch()
        elif self._leader and self.previous_ns is not None:
            if time_jumped(self.previous_ns, packet.stamp_ns):  # while the tracker was down
                self._epoch += 1  # every node sees the same jump, and so counts alike
                self._reset()
            elif packet.stamp_ns <= self.previous_ns:
                return
        self.step(packet)
        self.previous_ns = packet.stamp_ns

    def _reset(self) -> None:
        self.previous_ns, self._wants_reset = None, False
        for inbox in self._inboxes:
            if inbox.is_feedback and inbox.packet and inbox.packet.epoch < self._epoch:
                inbox.packet = None
        self.start_afresh()
