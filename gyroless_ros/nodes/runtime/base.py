"""What every node of the suite has: typed parameters, channels, a watchdog and health reports."""

import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import fields
from difflib import get_close_matches
from functools import partial
from typing import Any, Protocol, TypeVar

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.nodes.runtime.channels import REPLAY_END, Channel, ReplayEnd
from gyroless_ros.nodes.runtime.health import Fault, Health
from gyroless_ros.nodes.runtime.process import Process
from gyroless_ros.nodes.runtime.settings import GROUPS, GraphSettings
from gyroless_ros.nodes.runtime.wire import Packet, Value, decode, encode

Group = TypeVar("Group")

CHANNEL_DEPTH = 10
_TICK_PERIOD = 0.1
_REPORT_PERIOD = 1.0


class Watched(Protocol):
    """An input that its node ticks, and whose faults it reports."""

    def tick(self) -> None: ...

    def faults(self) -> Iterator[Fault]: ...


class BaseNode(Node):
    """Subclasses set up in `__init__`, and may extend `tick`, `faults`, `figures` and `close`."""

    follows_replay = True
    """Whether the end of a replay ends this node."""

    def __init__(self, name: str, process: Process) -> None:
        super().__init__(name)
        self.sensors: list[Watched] = []
        self.process = process
        self.problems = Problems(log=False)
        """What is reported here reaches the log and /diagnostics."""
        self.parameters = self.declare(Parameters)
        graph = self.declare(GraphSettings)
        self.preset, self.replay = PRESETS[graph.method], graph.replay
        self._health = Health(self, self.problems)
        self._wanted: list[tuple[Channel[Any], Callable[[Any], None]]] = []
        self._misspelt: list[Fault] = []
        self._reported_at = time.monotonic()
        self._has_seen_player = False
        process.loop.every(_TICK_PERIOD, self.tick)

    def declare(self, group: type[Group]) -> Group:
        """Declare a dataclass's fields as read-only ROS parameters, and return their values."""
        values = {}
        for field in fields(group):  # type: ignore[arg-type]
            about = field.metadata["description"]
            descriptor = ParameterDescriptor(description=about, read_only=True, dynamic_typing=True)
            values[field.name] = self.declare_parameter(field.name, field.default, descriptor).value
        return group(**values)

    def sender(self, channel: Channel[Value]) -> Callable[[Packet[Value]], None]:
        """The function that publishes on a channel."""
        publisher = self.create_publisher(PointCloud2, channel.topic, self._qos(channel))
        self.process.published.add(publisher.topic_name)
        receivers = self.process.receivers[publisher.topic_name]

        def send(packet: Packet[Value]) -> None:
            is_kept = channel.latched or (self.replay and not receivers)
            if is_kept or publisher.get_subscription_count():
                publisher.publish(encode(packet))
            for receive in receivers:
                receive(packet)

        return send

    def listen(self, channel: Channel[Value], callback: Callable[[Packet[Value]], None]) -> None:
        """Receive a channel: directly from a node of this process, or else over DDS."""
        self._wanted.append((channel, callback))

    def connect(self) -> None:
        """Called once, when every node of the process has been made."""
        if self.replay and self.follows_replay:
            self.listen(REPLAY_END, self.end_replay)
        for channel, callback in self._wanted:
            topic = self.resolve_topic_name(channel.topic)
            if topic in self.process.published:
                self.process.receivers[topic].append(callback)
            else:
                receive = partial(self._decode, channel, callback)
                qos = self._qos(channel)
                self.create_subscription(PointCloud2, channel.topic, receive, qos, raw=True)
        self._misspelt = list(self._unknown_parameters())

    def tick(self) -> None:
        """Called ten times a second."""
        for sensor in self.sensors:
            sensor.tick()
        if time.monotonic() - self._reported_at >= _REPORT_PERIOD:
            self.report_health()
            if self.replay and self.follows_replay:
                self._watch_player()

    def faults(self) -> Iterator[Fault]:
        """What is wrong at this moment."""
        yield from self._misspelt
        for sensor in self.sensors:
            yield from sensor.faults()

    def figures(self) -> dict[str, object]:
        """Values to show on /diagnostics."""
        return {}

    def report_health(self) -> None:
        self._reported_at = time.monotonic()
        self._health.report(self.faults(), self.figures())

    def end_replay(self, packet: Packet[ReplayEnd]) -> None:
        self.process.stop()

    def close(self) -> None:
        """Called once at the end, while the node can still publish."""

    def _qos(self, channel: Channel[Any]) -> QoSProfile:
        # In a replay, a node that is discovered late must still get the first frames.
        is_kept = channel.latched or self.replay
        return QoSProfile(
            depth=1 if channel.latched else CHANNEL_DEPTH,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if is_kept else DurabilityPolicy.VOLATILE,
        )

    def _decode(self, channel: Channel[Any], callback: Callable[[Any], None], data: bytes) -> None:
        try:
            packet = decode(data, channel.kind)
        except (KeyError, ValueError, TypeError, struct.error, GyrolessError):
            self.problems.report(
                "messages unreadable",
                f"cannot read {self.resolve_topic_name(channel.topic)}; run the same version of "
                "gyroless_ros on every machine, and publish nothing else on that topic",
            )
        else:
            callback(packet)

    def _unknown_parameters(self) -> Iterator[Fault]:
        known = {*self._parameters, *(field.name for group in GROUPS for field in fields(group))}
        for name in sorted(self._parameter_overrides.keys() - known):
            if not name.startswith("qos_overrides."):
                meant = get_close_matches(name, known, n=1)
                remedy = f"did you mean '{meant[0]}'?" if meant else "remove it"
                yield Fault(name, f"unknown parameter '{name}' has no effect; {remedy}", False)

    def _watch_player(self) -> None:
        is_present = self.count_publishers(self.resolve_topic_name(REPLAY_END.topic)) > 0
        if self._has_seen_player and not is_present:
            self.process.stop()
        self._has_seen_player = is_present
