"""A live accelerometer: its samples, and how long a frame should wait for them."""

from collections.abc import Callable, Iterator

from sensor_msgs.msg import Imu

from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard
from gyroless_ros.core.values import ImuSample
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import read_imu
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.topics.messages import ACCELEROMETER_TOPIC
from gyroless_ros.nodes.topics.sensors import Sensor

SAMPLE_DEPTH = 4000
_TIMEOUT = 0.1
_REPLAY_TIMEOUT = 2.0
_RETRY_PERIOD = 0.002
_SLOW_PERIOD_NS = 15_000_000


class AccelerometerInput:
    """Reads the samples in a batch for each frame. `retry` is called while a frame waits."""

    def __init__(self, node: BaseNode, reliability: str, retry: Callable[[], None]) -> None:
        self.frame_id: str | None = None
        self._loop, self._replay, self._retry = node.process.loop, node.replay, retry
        self._guard = AccelerometerGuard(node.problems)
        self._newest_ns = self._period_ns = self._taken_ns = 0
        self._is_overdue = self._will_retry = False
        self._sensor = Sensor(
            node,
            Imu,
            ACCELEROMETER_TOPIC,
            self._receive,
            depth=SAMPLE_DEPTH,
            reliability=reliability,
            raw=True,
            batched=True,
            remedy="start the accelerometer, and set imu:= to its topic",
        )

    def has_reached(self, until_ns: int, waited: float) -> bool:
        """Whether every sample up to this time is in, or not worth waiting for."""
        if not self._guard.covers(until_ns):
            self._sensor.drain()
        if self._guard.covers(self._taken_ns):
            self._is_overdue = False
        is_slow = self._period_ns > _SLOW_PERIOD_NS and not self._replay
        none_is_due = is_slow and self._newest_ns + self._period_ns > until_ns
        if self._guard.covers(until_ns) or none_is_due or self._is_overdue:
            return True
        self._is_overdue = waited > (_REPLAY_TIMEOUT if self._replay else _TIMEOUT)
        if not self._is_overdue and not self._will_retry:
            self._will_retry = True
            self._loop.call_later(_RETRY_PERIOD, self._try_again)
        return self._is_overdue

    def take(self, until_ns: int) -> list[ImuSample]:
        self._taken_ns = until_ns
        if self._is_overdue and self.frame_id is not None and not self._guard.covers(until_ns):
            self._guard.problems.report(
                "frames without samples",
                "going on without the accelerometer's samples, which are late; check its driver",
            )
        return self._guard.take(until_ns)

    def faults(self) -> Iterator[Fault]:
        if self._guard.fault:
            yield Fault("accelerometer", self._guard.fault)

    def _try_again(self) -> None:
        self._will_retry = False
        self._retry()

    def _receive(self, data: bytes) -> None:
        sample, self.frame_id = read_imu(data)
        if sample.stamp_ns != self._newest_ns:
            self._period_ns = min(sample.stamp_ns - self._newest_ns, 10**9)
            self._newest_ns = sample.stamp_ns
        self._guard.add(sample)
