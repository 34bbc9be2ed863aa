"""The event loop of a process.

rclpy's executors spend about a millisecond on each message, more than most stages take, and the
experimental one that does not is absent from Humble. So this loop serves subscriptions itself, from
a wait set as `rclpy.wait_for_message` does, and leaves the rare events to a stock executor.
"""

import heapq
import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from rclpy.executors import SingleThreadedExecutor
from rclpy.guard_condition import GuardCondition
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.node import Node
from rclpy.subscription import Subscription

_KINDS = ("subscription", "guard_condition", "timer", "client", "service", "event")
_SERVICE_PERIOD = 0.2
_LONGEST_DEAFNESS = 0.003
_SLACK = 0.06  # s for which a periodic task waits for a message to wake the process


def drain(subscription: Subscription) -> None:
    """Run a subscription's callback on the messages that wait, up to its depth."""
    handle = subscription.handle
    for _ in range(max(1, subscription.qos_profile.depth)):
        taken = handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            break
        subscription.callback(taken[0])


def _next_multiple(period: float) -> float:
    return (math.floor(time.monotonic() / period) + 1) * period


class Loop:
    """Everything runs on one thread, by a steady clock. Other threads may use `call_soon`."""

    def __init__(self) -> None:
        self.unwatched: set[Subscription] = set()
        """Subscriptions that wake nobody, because their owner drains them."""
        self._executor = SingleThreadedExecutor()
        self._nodes: list[Node] = []
        self._guard = GuardCondition(None, None, context=self._executor.context)
        self._thread = threading.get_ident()
        self._tasks: deque[Callable[[], object]] = deque()
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._periodic: dict[float, list[Callable[[], object]]] = {}
        self._due: dict[float, float] = {}
        self._order = itertools.count()
        self._received_at = 0.0
        self._wait_sets: dict[tuple[int, ...], Any] = {}
        self.every(_SERVICE_PERIOD, self._serve_requests)
        self.every(1.0, self._serve_rare_event)  # for QoS events

    @property
    def is_busy(self) -> bool:
        """Whether a task is running or waits to run."""
        return bool(self._tasks)

    def add_node(self, node: Node) -> None:
        self._nodes.append(node)
        self._executor.add_node(node)

    def call_soon(self, task: Callable[[], object]) -> None:
        self._tasks.append(task)
        if threading.get_ident() != self._thread:
            self._guard.trigger()

    def call_later(self, delay: float, task: Callable[[], object]) -> None:
        heapq.heappush(self._timers, (time.monotonic() + delay, next(self._order), task))

    def every(self, period: float, task: Callable[[], object]) -> None:
        """From each multiple of a period on, as soon as the process is awake and has no task."""
        self._periodic.setdefault(period, []).append(task)
        self._due.setdefault(period, _next_multiple(period))

    def turn(self) -> None:
        """Take the messages that have come, then run the timers that are due and one task."""
        now = time.monotonic()
        if not self._tasks or now - self._received_at > _LONGEST_DEAFNESS:
            until = min(self._due.values()) + _SLACK
            until = min(until, self._timers[0][0]) if self._timers else until
            self._receive(0 if self._tasks else max(until - now, 0))
            now = self._received_at = time.monotonic()
        while self._timers and self._timers[0][0] <= now:
            heapq.heappop(self._timers)[2]()
        if self._tasks:
            self._tasks[0]()
            self._tasks.popleft()
        if min(self._due.values()) <= (now := now - _SLACK * bool(self._tasks)):
            for period in [period for period, due in self._due.items() if due <= now]:
                self._due[period] = _next_multiple(period)
                for task in self._periodic[period]:
                    task()

    def shutdown(self) -> None:
        self._wait_sets.clear()
        self._executor.shutdown()
        self._guard.destroy()

    def _receive(self, timeout: float) -> None:
        watched = [one for one in self._entities("subscriptions") if one not in self.unwatched]
        timers = self._entities("timers")
        wait_set = self._wait(
            timeout, subscription=watched, guard_condition=[self._guard], timer=timers
        )
        for index, subscription in enumerate(watched):
            if wait_set.is_ready("subscription", index):
                drain(subscription)
        if timers and wait_set.get_ready_entities("timer"):
            self._serve_rare_event()

    def _serve_requests(self) -> None:
        """Polled, since each node's parameter services would add to the cost of every wait."""
        wait_set = self._wait(
            0, client=self._entities("clients"), service=self._entities("services")
        )
        if any(map(wait_set.get_ready_entities, ("client", "service"))):
            self._serve_rare_event()
            self.call_soon(self._serve_requests)

    def _wait(self, timeout: float, **entities: list[Any]) -> Any:
        sizes = tuple([len(entities.get(kind, ())) for kind in _KINDS])
        if sizes not in self._wait_sets:
            handle = self._executor.context.handle
            self._wait_sets[sizes] = rclpy_implementation.WaitSet(*sizes, handle)
        wait_set = self._wait_sets[sizes]
        wait_set.clear_entities()
        for kind, group in entities.items():
            for entity in group:
                getattr(wait_set, f"add_{kind}")(entity.handle)
        wait_set.wait(math.ceil(timeout * 1e9))
        return wait_set

    def _entities(self, kind: str) -> list[Any]:
        return [entity for node in self._nodes for entity in getattr(node, kind)]

    def _serve_rare_event(self) -> None:
        self._executor.spin_once(timeout_sec=0)
