"""Matches a stage's inputs by frame stamp, so that the nodes give the result of `Pipeline`."""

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
from gyroless_ros.nodes.runtime.delay import MAX_WAITING
from gyroless_ros.nodes.runtime.health import SILENT_AFTER, Fault
from gyroless_ros.nodes.runtime.inbox import Inbox
from gyroless_ros.nodes.runtime.process import Process
from gyroless_ros.nodes.runtime.wire import Packet, Value

BACKLOG_DEPTH = 40
"""The queue's depth in the nodes that follow `shedding`, which keeps it from filling up."""

_TIMEOUT = 0.3
_OVERLOADED_TIMEOUT = 1.5
_REPLAY_TIMEOUT = 20.0
_SILENT_LEADER = 0.1


class StageNode(BaseNode, Generic[Value]):
    """A node that takes one step per frame, once its other inputs have arrived or timed out.

    Callbacks only put frames in a queue, and each step runs as a task of the event loop. The loop
    reads new messages between tasks, so an overloaded node drops its oldest frames.
    """

    steps_per_task = 1
    """A node that takes more steps in a row gets more of an overloaded process's time."""

    def __init__(self, name: str, process: Process, depth: int = CHANNEL_DEPTH) -> None:
        super().__init__(name, process)
        self._queue: deque[tuple[float, Packet[Value]]] = deque(maxlen=MAX_WAITING)
        self._depth = depth
        self._inboxes: list[Inbox[Any]] = []
        self._last_inbox: Inbox[Any] | None = None
        self._inputs: dict[str, Subscription] = {}
        """Those of the main input and the inboxes that another process publishes, by topic."""
        self._unwatched: list[Subscription] = []
        self._is_draining = False
        self._leader = ""
        self._heard_at = self._stepped_at = time.monotonic()
        self._is_scheduled = False
        self._epoch = 0
        self._wants_reset = False
        self._frame_count, self._busy_seconds = 0, 0.0
        self.timeout = _REPLAY_TIMEOUT if self.replay else _TIMEOUT
        """Seconds for which a frame waits for its other inputs."""
        self.arrived_at = 0.0
        """When the frame that is being processed arrived, by `time.monotonic`."""
        self.previous_ns: int | None = None
        """The stamp of the previous frame, or None after a reset."""

    @property
    def sheds_work(self) -> bool:
        """False with a player or a phone's bridge, because those wait for slow nodes."""
        return not (self.replay or self._graph_settings.fed_by_phone)

    def start_afresh(self) -> None:
        """Constructs a new stage. Called before the first frame, and at every reset."""
        raise NotImplementedError

    def step(self, packet: Packet[Value]) -> None:
        raise NotImplementedError

    def is_ready(self, packet: Packet[Value], waited: float) -> bool:
        """Whether the inputs other than channels have arrived. The frame has `waited` seconds."""
        return True

    def is_skipped(self, packet: Packet[Value], arrived_at: float, next_ns: int) -> bool:
        """Whether to drop the oldest frame without a step. `next_ns` is the next frame's stamp."""
        return False

    def input_delay(self) -> float:
        """For how many seconds a queued frame may be waiting for a slow input, not for the CPU."""
        slow = (one for one in self._inboxes if not (one.is_feedback or one.is_overdue))
        return max((inbox.delay.allowed for inbox in slow), default=0.0)

    def lead_with(self, channel: Channel[Value]) -> None:
        """Makes this channel the main input: the node takes one step for each of its packets."""
        self._leader = self.resolve_topic_name(channel.topic)
        self.listen(channel, self.enqueue)

    def join(self, channel: Channel[Any], feedback: bool = False, wait: bool = True) -> Inbox[Any]:
        """Adds an input. Each step waits for its value for the same frame.

        With `feedback`, a step waits for the previous frame's value instead. Without `wait`, a step
        uses whatever has arrived.
        """
        inbox: Inbox[Any] = Inbox(self.resolve_topic_name(channel.topic), feedback, wait)
        self._inboxes.append(inbox)

        def receive(packet: Packet[Any]) -> None:
            inbox.packets.append(packet)
            inbox.delay.catch_up(packet.stamp_ns)
            inbox.is_overdue, inbox.heard_at = False, time.monotonic()
            if self._is_draining:
                return
            if inbox is self._last_inbox and self._leader in self._inputs:
                self.process.loop.drain(self._inputs[self._leader])
            self.wake()

        self.listen(channel, receive)
        return inbox

    def join_last(self, channel: Channel[Any]) -> Inbox[Any]:
        """Like `join`, for the input that arrives last. Only that one needs to wake the process."""
        self._last_inbox = self.join(channel)
        return self._last_inbox

    def result_sender(self, channel: Channel[Any]) -> Callable[[int, str, Any], None]:
        """Like `sender`, but the function takes a stamp, frame id and value, and adds the epoch."""
        send = self.sender(channel)
        return lambda stamp_ns, frame, value: send(Packet(stamp_ns, frame, value, self._epoch))

    def enqueue(self, packet: Packet[Value]) -> None:
        self._drain_inboxes()
        if self._is_full():
            self._queue.popleft()
            self.report_dropped_frame()
        self._heard_at = time.monotonic()
        self._queue.append((self._heard_at, packet))
        for inbox in self._inboxes:
            if not inbox.is_feedback:
                has_come = inbox.has_reached(max(self._epoch, packet.epoch), packet.stamp_ns)
                inbox.delay.expect(packet.stamp_ns, self._heard_at, has_come)
        self.wake()

    def note_overload(self, is_overloaded: bool) -> None:
        """On an overloaded CPU, a late input is not a sign of a dead node, so wait longer."""
        if not self.replay:
            self.timeout = _OVERLOADED_TIMEOUT if is_overloaded else _TIMEOUT

    def report_dropped_frame(self) -> None:
        self.problems.report(
            "frames dropped",
            "dropping frames to keep up, because the CPU is too slow; set composed:=true, or lower "
            "the camera's rate, max_image_side or max_features",
        )

    def request_reset(self) -> None:
        """Resets this node at its next frame. The nodes that read its output then reset too."""
        self._wants_reset = self._frame_count > 0

    def begin_epoch(self) -> None:
        """Like `request_reset`, but resets immediately. Call it from within `step`."""
        # Using the clock makes a restarted node's epochs larger than those from before the restart.
        self._epoch = max(self._epoch + 1, time.time_ns() // 1000)
        self._reset()

    def wake(self) -> None:
        """Schedules a step if the oldest frame is ready."""
        if self._queue and not self._is_scheduled and self._can_step():
            self._is_scheduled = True
            self.process.loop.call_soon(self._work)
        if self._inputs:
            self._choose_what_wakes()

    def connect(self) -> None:
        super().connect()
        topics = {self._leader, *(inbox.topic for inbox in self._inboxes)}
        self._inputs = {topic: one for topic, one in self.channels.items() if topic in topics}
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
        """Whether the graph is waiting for a phone to start streaming.

        Silent inputs are not reported then, so that warnings do not scroll the QR code away.
        """
        if self._frame_count and time.monotonic() - self._heard_at < SILENT_AFTER / 2:
            return False
        if self._graph_settings.fed_by_phone:  # the bridge is the slowest to start
            return True
        sources = self.get_publishers_info_by_topic(self.resolve_topic_name(CALIBRATION.topic))
        return any(source.node_name == "phone" for source in sources)

    def _choose_what_wakes(self) -> None:
        """Chooses which inputs wake the process, so that it normally wakes only once per frame.

        The last input to arrive wakes it, and the others are read then. All of them wake it while
        a frame waits, or while messages pile up with no frames.
        """
        last, quiet = self._last_inbox, []
        is_waiting = len(self._queue) > self._is_scheduled
        is_silent = time.monotonic() - self._heard_at > _SILENT_LEADER
        if not (is_waiting or is_silent or any(len(one.packets) > 2 for one in self._inboxes)):
            waking = self._leader
            if last and last.topic in self._inputs:
                is_ahead = len(last.packets) > len(self._queue)
                waking = self._leader if last.is_overdue or is_ahead else last.topic
            quiet = [one for topic, one in self._inputs.items() if topic != waking]
        if quiet != self._unwatched:
            self._unwatched = quiet
            for subscription in self._inputs.values():
                self.process.loop.watch(subscription, subscription not in quiet)

    def _drain_inboxes(self) -> None:
        self._is_draining = True
        for topic, subscription in self._inputs.items():
            if topic != self._leader:
                self.process.loop.drain(subscription)
        self._is_draining = False

    def _can_step(self) -> bool:
        while len(self._queue) > 1:
            arrived_at, packet = self._queue[0]
            if not self.is_skipped(packet, arrived_at, self._queue[1][1].stamp_ns):
                break
            self._queue.popleft()
        arrived_at, packet = self._queue[0]
        now = time.monotonic()
        # Time spent on earlier frames does not count towards the timeout. Nor does time in which
        # this process is busy, because it may be computing that very input.
        stalled = 0 if self.process.loop.is_busy else now - max(arrived_at, self._stepped_at)
        can_step = self.is_ready(packet, now - arrived_at)
        for inbox in self._missing_inputs(packet):
            if inbox.has_timed_out(now, stalled, self.timeout):
                inbox.is_overdue = True
                inbox.delay.give_up()
            can_step &= inbox.is_overdue
        return can_step or self._is_full()

    def _is_full(self) -> bool:
        if len(self._queue) < self._depth:
            return False
        waited = time.monotonic() - self._queue[self._depth - 1][0]
        return waited >= self.input_delay() or len(self._queue) == MAX_WAITING

    def _missing_inputs(self, packet: Packet[Value]) -> Iterator[Inbox[Any]]:
        """The inputs that this frame is still waiting for."""
        epoch = max(self._epoch, packet.epoch)
        previous_ns = self.previous_ns if epoch == self._epoch else None
        for inbox in self._inboxes:
            stamp_ns = previous_ns if inbox.is_feedback else packet.stamp_ns
            if inbox.is_awaited and stamp_ns is not None and not inbox.has_reached(epoch, stamp_ns):
                yield inbox

    def _work(self) -> None:
        self._step_oldest()
        for _ in range(1, self.steps_per_task):
            if self._queue and self._can_step():
                self._step_oldest()
        self._is_scheduled = False
        self.wake()

    def _step_oldest(self) -> None:
        started = time.thread_time()
        self.arrived_at, packet = self._queue.popleft()
        for inbox in self._missing_inputs(packet):
            if inbox.heard_at:  # at start-up, the other node may simply not be running yet
                self.problems.report(inbox.absence.kind, inbox.absence.message)
        try:
            self._take(packet)
        except Exception:  # restarting the stage is better for the robot than a dead node
            if "stage failures" not in self.problems.counts:
                self.get_logger().error(traceback.format_exc())
            self.problems.report(
                "stage failures", "the stage failed and was restarted; please report the log"
            )
            self.start_afresh()
        self._frame_count += 1
        self._stepped_at = time.monotonic()
        self._busy_seconds += time.thread_time() - started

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
            # The clock jumped while the tracker was down, so the tracker began no new epoch.
            if time_jumped(self.previous_ns, packet.stamp_ns):
                self._epoch += 1  # every node sees the same jump, so all reach the same epoch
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
