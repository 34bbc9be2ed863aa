"""Times the messages of `output_rate`: at a steady rate, and stamped by the node's clock."""

import math
import time
from collections.abc import Callable, Iterator
from typing import cast

from rclpy.clock import JumpThreshold, ROSClock
from rclpy.duration import Duration

from gyroless_ros.core.inputs.frames import DISORDER_NS, describe_span
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.settings import PredictionSettings

_IDLE_PERIOD = 0.2  # seconds between checks of whether the clock is still simulated


class Pacer:
    """Calls `publish` with the current stamp, for as long as the newest estimate is recent.

    The stamps are multiples of the period. They always increase, unless a clock jumps back.
    """

    def __init__(
        self, node: BaseNode, settings: PredictionSettings, publish: Callable[[int], None]
    ) -> None:
        self._loop, self._publish = node.process.loop, publish
        self._clock = cast(ROSClock, node.get_clock())
        self.period_ns = round(1e9 / settings.output_rate)
        self._max_age_ns = round(settings.max_prediction * 1e9)
        self.lead_ns = self.period_ns + round(settings.tf_lead * 1e9)
        """How far ahead a transform is stamped, so that lookups succeed until the next one."""
        self._frame_ns: int | None = None
        self._has_estimate, self._is_simulated = False, True
        self._published_ns = self._furthest_ns = -math.inf
        """The newest stamps published so far, on the topics and on /tf."""
        self._now_ns = self._age_ns = 0
        # A simulated clock advances only with each /clock message, so follow its steps, not a
        # timer.
        step = JumpThreshold(min_forward=Duration(nanoseconds=1), min_backward=None)
        self._steps = self._clock.create_jump_callback(
            step, post_callback=lambda _: self._loop.call_later(0, self._follow_simulation)
        )
        self._follow_timer()

    def forget(self) -> None:
        """Publish nothing until the next estimate."""
        self._has_estimate = False

    def note_estimate(self, stamp_ns: int) -> bool:
        """Records a new estimate. Returns True if the caller should publish it unchanged.

        That is the case when its stamp is too far from the node's clock for a prediction.
        """
        if self._frame_ns is not None:
            self._follow_jump(self._frame_ns, stamp_ns)
        self._frame_ns, self._has_estimate = stamp_ns, True
        self._is_simulated = self._clock.ros_time_is_active
        now_ns = self._clock.now().nanoseconds if self._is_simulated else time.time_ns()
        self._age_ns = now_ns - stamp_ns
        if abs(self._age_ns) <= self._max_age_ns or stamp_ns <= self._furthest_ns:
            return False
        self._published_ns = self._furthest_ns = stamp_ns
        return True

    def next_stamp(self) -> int | None:
        """The stamp that will be published next, or None if that is not known."""
        if self._is_simulated or abs(self._age_ns) > self._max_age_ns:
            return None
        now_ns = time.time_ns()
        now_ns -= now_ns % self.period_ns
        return now_ns if now_ns > self._published_ns else now_ns + self.period_ns

    def faults(self) -> Iterator[Fault]:
        if self._frame_ns is None:
            return
        reach = f"max_prediction, {describe_span(self._max_age_ns)}"
        if abs(self._age_ns) > self._max_age_ns:
            side = "behind" if self._age_ns > 0 else "ahead of"
            message = (
                "not predicting: poses are published at the images' stamps, because those are "
                f"{describe_span(self._age_ns)} {side} this node's clock, which is more than "
                f"{reach}; stamp the sensors by that clock, or for a bag set use_sim_time"
            )
            yield Fault("not predicting", message, is_error=False)
        elif self._clock.now().nanoseconds - self._frame_ns > self._max_age_ns:
            message = (
                f"prediction has stopped, because the newest estimate is older than {reach}; "
                "check the camera, and what the other nodes report"
            )
            yield Fault("prediction stopped", message, is_error=False)

    def _follow_timer(self) -> None:
        wait = _IDLE_PERIOD
        if self._is_simulated:  # otherwise `note_estimate` asks, since asking is slow
            self._is_simulated = self._clock.ros_time_is_active
        if not self._is_simulated:  # the node's clock is the system's, which `time` reads faster
            self._publish_if_due(time.time_ns())
            wait = 1e-9 * (self.period_ns - time.time_ns() % self.period_ns)
        self._loop.call_later(wait, self._follow_timer)

    def _follow_simulation(self) -> None:
        self._is_simulated = self._clock.ros_time_is_active
        self._publish_if_due(self._clock.now().nanoseconds)

    def _publish_if_due(self, now_ns: int) -> None:
        now_ns -= now_ns % self.period_ns
        self._follow_jump(self._now_ns, now_ns)
        self._now_ns = now_ns
        if self._frame_ns is None or not self._has_estimate:
            return
        if now_ns > self._published_ns and abs(now_ns - self._frame_ns) <= self._max_age_ns:
            self._published_ns, self._furthest_ns = now_ns, now_ns + self.lead_ns
            self._publish(now_ns)

    def _follow_jump(self, before_ns: int, after_ns: int) -> None:
        """Restarts the stamps after a large jump back. After a small one, the output just waits."""
        if after_ns < min(before_ns, self._published_ns) - DISORDER_NS:
            self._published_ns = self._furthest_ns = -math.inf
