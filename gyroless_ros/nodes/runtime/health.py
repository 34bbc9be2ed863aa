"""Tells the user what is wrong, in the log and on /diagnostics."""

import math
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from rclpy.node import Node

from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.nodes.runtime.cdr import write_diagnostics

SILENT_AFTER = 3.0
"""A topic that is silent for this many seconds is a fault. Discovery can take this long."""
_PROBLEM_SHOWN_FOR = 5.0
_LOG_AGAIN_AFTER = 30.0


class Fault(NamedTuple):
    """A condition that holds now. The message gives the cause, then the remedy."""

    kind: str
    message: str
    is_error: bool = True
    """True if the fault stops the estimate. Otherwise it is reported as a warning."""


class Health:
    def __init__(self, node: Node, problems: Problems) -> None:
        self._node, self._problems = node, problems
        self._publisher = node.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._name = f"{node.get_namespace().rstrip('/')}/{node.get_name()}"
        self._last_risen: dict[str, tuple[int, float]] = {}
        self._last_seen: dict[str, float] = {}

    def report(self, standing: Iterable[Fault], figures: Mapping[str, object]) -> None:
        now = time.monotonic()
        faults = {fault.kind: fault for fault in (*self._recent_problems(now), *standing)}
        ranked = sorted(faults.values(), key=lambda fault: not fault.is_error)
        for fault in ranked:
            if now - self._last_seen.get(fault.kind, -math.inf) > _LOG_AGAIN_AFTER:
                self._log(fault)
            self._last_seen[fault.kind] = now
        if not self._publisher.get_subscription_count():
            return
        level, message = DiagnosticStatus.OK, "ok"
        if ranked:
            level = DiagnosticStatus.ERROR if ranked[0].is_error else DiagnosticStatus.WARN
            message = " | ".join(dict.fromkeys(fault.message for fault in ranked))
        stamp_ns = self._node.get_clock().now().nanoseconds
        texts, values = (self._name, message, "gyroless"), {**figures, **self._problems.counts}
        self._publisher.publish(write_diagnostics(stamp_ns, level, texts, values))

    def _recent_problems(self, now: float) -> Iterable[Fault]:
        for kind, count in list(self._problems.counts.items()):
            if self._last_risen.get(kind, (0, now))[0] != count:
                self._last_risen[kind] = count, now
            if now - self._last_risen[kind][1] < _PROBLEM_SHOWN_FOR:
                yield Fault(kind, self._problems.messages.get(kind, kind), is_error=False)

    def _log(self, fault: Fault) -> None:
        if fault.is_error:  # rclpy allows only one severity per source line
            self._node.get_logger().error(fault.message)
        else:
            self._node.get_logger().warning(fault.message)
