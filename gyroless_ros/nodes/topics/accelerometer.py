"""Reads a live accelerometer, and decides how long a frame waits for its samples."""

import time
from collections.abc import Callable, Iterator

from sensor_msgs.msg import Imu

from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard
from gyroless_ros.core.values import ImuSample
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import read_imu
from gyroless_ros.nodes.runtime.delay import MAX_DELAY, Delay
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.topics.messages import ACCELEROMETER_TOPIC
from gyroless_ros.nodes.topics.sensors import Sensor

SAMPLE_DEPTH = 4000
_TIMEOUT = 0.1
_REPLAY_TIMEOUT = 2.0
_RETRY_PERIODS = 0.002, 0.02
_SLOW_PERIOD_NS = 15_000_000


class AccelerometerInput:
    """Reads the samples in one batch per frame. It calls `retry` regularly while a frame waits."""

    def __init__(self, node: BaseNode, reliability: str, retry: Callable[[], None]) -> None:
        self.frame_id: str | None = None
        self._loop, self._replay, self._retry = node.process.loop, node.replay, retry
        self._guard = AccelerometerGuard(node.problems)
        self.delay = Delay()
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
        """Whether all samples up to this time have arrived, or the wait for them has timed out."""
        if not self._guard.covers(until_ns):
            self._sensor.drain()
        has_come = self._guard.covers(until_ns) or self._complete_until() > until_ns
        self.delay.expect(until_ns, time.monotonic() - waited, has_come)
        if self._guard.covers(self._taken_ns):
            self._is_overdue = False
        if has_come or self._is_overdue:
            return True
        if waited > (_REPLAY_TIMEOUT if self._replay else _TIMEOUT + self.delay.allowed):
            self._is_overdue = True
            self.delay.give_up()
        elif not self._will_retry:
            self._will_retry = True
            soonest, latest = _RETRY_PERIODS
            pause = min(max((until_ns - self._newest_ns) * 1e-9 / 4, soonest), latest)
            self._loop.call_later(pause, self._try_again)
        return self._is_overdue

    @property
    def allowed_delay(self) -> float:
        return 0.0 if self._is_overdue else self.delay.allowed

    def take(self, unshifted_ns: int, clock_shift: float = 0.0) -> list[ImuSample]:
        self._taken_ns = until_ns = unshifted_ns + round(clock_shift * 1e9)
        if self._is_overdue and self.frame_id is not None and not self._guard.covers(until_ns):
            self._guard.problems.report(
                "frames without samples",
                "going on without the accelerometer's samples, which are late; check its driver",
            )
        return self._guard.take(unshifted_ns, clock_shift)

    def faults(self) -> Iterator[Fault]:
        if self._guard.fault:
            yield Fault("accelerometer", self._guard.fault)
        elif not self._replay and (delay := self.delay.usual) > _TIMEOUT:
            effect = "the attitude is delayed by as much"
            if delay > MAX_DELAY:
                effect = f"frames wait at most {MAX_DELAY:g} s for them"
            yield Fault(
                "accelerometer late",
                f"the accelerometer's samples come {delay:.1f} s after their frames, and {effect}; "
                "make its driver or link buffer less",
                is_error=delay > MAX_DELAY,
            )

    def _complete_until(self) -> int:
        """The time up to which no more samples are expected.

        A frame does not wait for the next sample of a slow sensor, because that would add latency.
        """
        is_slow = self._period_ns > _SLOW_PERIOD_NS and not self._replay
        return self._newest_ns + self._period_ns * is_slow

    def _try_again(self) -> None:
        self._will_retry = False
        self._retry()

    def _receive(self, data: bytes) -> None:
        sample, self.frame_id = read_imu(data)
        if sample.stamp_ns != self._newest_ns:
            self._period_ns = min(sample.stamp_ns - self._newest_ns, 10**9) * (self._newest_ns > 0)
            self._newest_ns = sample.stamp_ns
        self._guard.add(sample)
        if self.delay.catch_up(self._complete_until() - 1):
            self._is_overdue = False
