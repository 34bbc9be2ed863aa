"""Reads the twists of a wheeled base's odometry, and reports what is wrong with them."""

from collections import deque
from collections.abc import Callable, Iterator
from statistics import median

from nav_msgs.msg import Odometry
from rclpy.exceptions import InvalidTopicNameException
from rclpy.validate_topic_name import validate_topic_name

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.twist_watch import TwistWatch
from gyroless_ros.core.inputs.wheels import WheelGuard
from gyroless_ros.core.values import WheelSample
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import read_odometry
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.topics.messages import ODOMETRY_TOPIC, WHEEL_TOPIC
from gyroless_ros.nodes.topics.sensors import Sensor

WHEEL_DEPTH = 4000
_MEDIAN_COUNT = 9  # how many periods and delays go into each median
_LATE_S, _SLOW_S = 0.1, 0.15
_RETRY_PERIOD = 0.002
_OWN_OUTPUT = "wheel_odometry is {}, which is our own output; set it to the base driver's topic"


def wheel_topic(node: BaseNode, given: str) -> str:
    """The topic that `wheel_odometry` names, or else the player's."""
    try:
        validate_topic_name(topic := given or WHEEL_TOPIC)
    except InvalidTopicNameException:
        raise GyrolessError(
            f"wheel_odometry is '{given}', which is not a valid topic name; set it to the base's "
            "odometry topic"
        ) from None
    if node.resolve_topic_name(topic) == node.resolve_topic_name(ODOMETRY_TOPIC):
        raise GyrolessError(_OWN_OUTPUT.format(given))
    return topic


class WheelInput:
    """On live topics, a frame uses the samples that have arrived, and never waits for more."""

    def __init__(
        self, node: BaseNode, topic: str, reliability: str, retry: Callable[[], None]
    ) -> None:
        self.child_frame: str | None = None
        """The frame of the twists, which may be empty; None before the first message."""
        self._node, self._retry, self._will_retry = node, retry, False
        self._guard = WheelGuard(node.problems)
        self._arrived: deque[WheelSample] = deque(maxlen=WHEEL_DEPTH)
        self._count, self._newest_ns = 0, 0
        self._periods: deque[float] = deque(maxlen=_MEDIAN_COUNT)
        self._delays: deque[float] = deque(maxlen=_MEDIAN_COUNT)
        self._twists = TwistWatch()
        self._is_own = False
        self._sensor = Sensor(
            node,
            Odometry,
            wheel_topic(node, topic),
            self._receive,
            depth=WHEEL_DEPTH,
            reliability=reliability,
            raw=True,
            batched=True,
            remedy="start the base's driver, and set wheel_odometry:= to its odometry topic",
            is_optional=True,
        )

    def has_received(self, count: int) -> bool:
        """Whether the player's first `count` messages are in. If not, `retry` is called soon."""
        if self._count < count:
            self._sensor.drain()
        if self._count < count and not self._will_retry:
            self._will_retry = True
            self._node.process.loop.call_later(_RETRY_PERIOD, self._try_again)
        return self._count >= count

    def take(self, until_ns: int, count: int | None = None) -> list[WheelSample]:
        """The samples up to this time. In a replay, only the first `count` messages are used."""
        self._sensor.drain()
        self._count = max(self._count, count or 0)  # so later frames do not wait for a lost message
        ahead = 0 if count is None else self._count - count
        due = [self._arrived.popleft() for _ in range(len(self._arrived) - ahead)]
        if due and self._periods:
            self._delays.append(max((until_ns - self._newest_ns) * 1e-9 - self._period, 0.0))
        self._guard.add(due)
        taken = self._guard.take(until_ns)
        return [] if self._is_own or self._twists.missing_part else taken

    def faults(self) -> Iterator[Fault]:
        topic = self._sensor.topic
        # Check the graph, because a remapping that only `ekf` was given is not visible here.
        sources = {(one.node_namespace, one.node_name) for one in self._sensor.publishers()}
        self._is_own = (self._node.get_namespace(), "ekf") in sources
        if self._is_own:
            yield Fault("wheels are ours", _OWN_OUTPUT.format(topic))
        if part := self._twists.missing_part:
            yield Fault(
                "wheels without twist",
                f"going on without the wheels, because the {part} twist of {topic} is always zero "
                f"while its pose moves; make the driver fill in twist.twist.{part}",
                is_error=False,
            )
        if self._node.replay or len(self._delays) < _MEDIAN_COUNT:
            return
        if self._period > _SLOW_S:
            yield Fault(
                "wheels slow",
                f"{topic} has only {1 / self._period:.1f} messages a second, so the wheels help "
                "little or not at all; make the driver publish 20 or more",
                is_error=False,
            )
        if (delay := median(self._delays)) > _LATE_S:
            yield Fault(
                "wheels late",
                f"the stamps of {topic} lag the images by {delay:.2f} s, so the wheels help little "
                "or not at all; make the driver buffer less, and stamp by the camera's clock",
                is_error=False,
            )

    def figures(self) -> dict[str, object]:
        if self._node.replay or not self._delays:
            return {}
        return {
            "wheel rate (Hz)": f"{1 / self._period:.1f}",
            "wheel delay (ms)": round(1e3 * median(self._delays)),
        }

    @property
    def _period(self) -> float:
        return median(self._periods)

    def _try_again(self) -> None:
        self._will_retry = False
        self._retry()

    def _receive(self, data: bytes) -> None:
        sample, self.child_frame, pose = read_odometry(data)
        if self._count and sample.stamp_ns > self._newest_ns:
            self._periods.append((sample.stamp_ns - self._newest_ns) * 1e-9)
        self._count, self._newest_ns = self._count + 1, sample.stamp_ns
        self._arrived.append(sample)
        self._twists.add(sample, pose)
