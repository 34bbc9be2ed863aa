"""The base class of all nodes: typed parameters, channels, a periodic tick and health reports."""

import itertools
import re
import struct
import time
from collections.abc import Callable, Iterator
from dataclasses import fields
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.subscription import Subscription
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
# Holds a fast camera's messages on an unwatched subscription until the next tick reads them.
_UNREAD_DEPTH = 32
_REPORT_PERIOD = 1.0
_MALFORMED = ArithmeticError, AttributeError, LookupError, TypeError, ValueError
_OUR_PARAMETERS = {field.name for group in GROUPS for field in fields(group)}


class Watched(Protocol):
    """An input whose `tick` the node calls regularly, and whose faults the node reports."""

    def tick(self) -> None: ...

    def faults(self) -> Iterator[Fault]: ...


class BaseNode(Node):
    """Subclasses set up in `__init__`, and may extend `tick`, `faults`, `figures` and `close`."""

    follows_replay = True
    """Whether the end of a replay ends this node."""

    def __init__(self, name: str, process: Process) -> None:
        self.process = process  # rclpy's constructor may already subscribe to /clock
        super().__init__(name)
        self.sensors: list[Watched] = []
        self.channels: dict[str, Subscription] = {}
        """The subscriptions to channels that another process publishes, by topic."""
        self.problems = Problems(log=False)
        """Problems reported here appear in the log and on /diagnostics."""
        self.parameters = self.declare(Parameters)
        graph = self.declare(GraphSettings)
        self.preset, self.replay = PRESETS[graph.method], graph.replay
        self._graph_settings = graph
        if graph.params_file and not Path(graph.params_file).is_file():  # ROS would only warn
            raise GyrolessError(f"params_file {graph.params_file} does not exist; check its path")
        self._health = Health(self, self.problems)
        self._wanted: list[tuple[Channel[Any], Callable[[Any], None]]] = []
        self._misspelt: list[Fault] = []
        self._reported_at = self._started_at = time.monotonic()
        self._has_seen_player = False
        process.loop.every(_TICK_PERIOD, self.tick)

    def declare(self, group: type[Group]) -> Group:
        """Declare a dataclass's fields as ROS parameters, and return their values."""
        values = {}
        for field in fields(group):  # type: ignore[arg-type]
            about = field.metadata["description"]
            is_fixed = not field.metadata.get("is_live")
            descriptor = ParameterDescriptor(
                description=about, read_only=is_fixed, dynamic_typing=True
            )
            values[field.name] = self.declare_parameter(field.name, field.default, descriptor).value
        return group(**values)

    def sender(self, channel: Channel[Value]) -> Callable[[Packet[Value]], None]:
        """Creates a channel's publisher, and returns the function that sends a packet on it."""
        publisher = self.create_publisher(PointCloud2, channel.topic, self._qos(channel))
        self.process.published.add(publisher.topic_name)
        receivers = self.process.receivers[publisher.topic_name]
        count = itertools.count()

        def send(packet: Packet[Value]) -> None:
            # In a replay, publish even with no subscriber, because a node in another process may be
            # discovered late and must still get the first frames.
            is_early = next(count) < CHANNEL_DEPTH
            is_kept = channel.latched or (self.replay and (is_early or not receivers))
            if is_kept or publisher.get_subscription_count():
                publisher.publish(encode(packet))
            for receive in receivers:
                receive(packet)

        return send

    def listen(self, channel: Channel[Value], callback: Callable[[Packet[Value]], None]) -> None:
        """Receive a channel: directly from a node of this process, or else over DDS."""
        self._wanted.append((channel, callback))

    def create_subscription(self, *arguments: Any, **options: Any) -> Subscription:
        subscription = super().create_subscription(*arguments, **options)
        self.process.loop.watch(subscription)
        return subscription

    def destroy_subscription(self, subscription: Subscription) -> bool:
        """Do not call this from a subscription's callback, while the loop may still be using it."""
        self.process.loop.watch(subscription)
        return super().destroy_subscription(subscription)

    def connect(self) -> None:
        """Creates the subscriptions. Called once, after all nodes of the process exist."""
        # If the phone's bridge fails to start, it uses the same message to end the launch.
        if (self.replay or self._graph_settings.fed_by_phone) and self.follows_replay:
            self.listen(REPLAY_END, self.end_replay)
        for channel, callback in self._wanted:
            topic = self.resolve_topic_name(channel.topic)
            if topic in self.process.published:
                self.process.receivers[topic].append(callback)
            else:
                receive = partial(self._decode, channel, callback)
                qos = self._qos(channel, _UNREAD_DEPTH)
                self.channels[topic] = self.create_subscription(
                    PointCloud2, channel.topic, receive, qos, raw=True
                )
        self._misspelt = list(self._unknown_parameters())
        self._report_inherited_arguments()

    def tick(self) -> None:
        """Called ten times a second."""
        for sensor in self.sensors:
            sensor.tick()
        if time.monotonic() - self._reported_at >= _REPORT_PERIOD:
            self.report_health()
            if self.replay and self.follows_replay:
                self._watch_player()

    def faults(self) -> Iterator[Fault]:
        """The faults that are present at this moment."""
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

    def _qos(self, channel: Channel[Any], depth: int = CHANNEL_DEPTH) -> QoSProfile:
        # In a replay, a node that is discovered late must still get the first frames.
        is_kept = channel.latched or self.replay
        return QoSProfile(
            depth=1 if channel.latched else depth,
            durability=DurabilityPolicy.TRANSIENT_LOCAL if is_kept else DurabilityPolicy.VOLATILE,
        )

    def _decode(self, channel: Channel[Any], callback: Callable[[Any], None], data: bytes) -> None:
        try:
            packet = decode(data, channel.kind)
        except (*_MALFORMED, struct.error, GyrolessError):
            self.problems.report(
                "messages unreadable",
                f"cannot read {self.resolve_topic_name(channel.topic)}; run the same version of "
                "gyroless_ros on every machine, and publish nothing else on that topic",
            )
        else:
            callback(packet)

    def _unknown_parameters(self) -> Iterator[Fault]:
        known = {*self.get_parameters_by_prefix(""), *_OUR_PARAMETERS}
        given = getattr(self, "_parameter_overrides", {})  # private, so rclpy may drop it
        for name in sorted(given.keys() - known):
            if not name.startswith("qos_overrides."):
                meant = get_close_matches(name, known, n=1)
                remedy = f"did you mean '{meant[0]}'?" if meant else "remove it"
                yield Fault(name, f"unknown parameter '{name}' has no effect; {remedy}", False)

    def _report_inherited_arguments(self) -> None:
        """Warns of signs that a parent launch file's arguments have leaked into ours."""
        remedy = "if a launch file includes ours, make it include include.launch.xml"
        parts = self.get_namespace().strip("/").split("/")
        if parts[: len(parts) // 2] == parts[len(parts) // 2 :]:
            message = f"the namespace {self.get_namespace()} repeats itself; {remedy}"
            self.problems.report("repeated namespace", message)
        if path := self._graph_settings.params_file:
            keys = set(re.findall(r"(\w+)[\"']?\s*:", Path(path).read_text(errors="replace")))
            if keys.isdisjoint(_OUR_PARAMETERS):
                message = f"params_file {path} sets no parameter of gyroless_ros; {remedy}"
                self.problems.report("foreign params_file", message)

    def _watch_player(self) -> None:
        is_present = self.count_publishers(self.resolve_topic_name(REPLAY_END.topic)) > 0
        if self._has_seen_player and not is_present:
            self.process.stop()
        self._has_seen_player |= is_present
        waited, timeout = time.monotonic() - self._started_at, self._graph_settings.player_timeout
        if not self._has_seen_player and 0 < timeout < waited:
            self.process.stop(GyrolessError("the player did not start; see its message above"))
