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

_LONGEST_WAIT = 0.1


def drain(subscription: Subscription) -> None:
    """Run a subscription's callback on the messages that wait, up to its depth."""
    handle = subscription.handle
    for _ in range(max(1, subscription.qos_profile.depth)):
        taken = handle.take_message(subscription.msg_type, subscription.raw)
        if taken is None:
            break
        subscription.callback(taken[0])


class Loop:
    """Everything runs on one thread, by a steady clock. Other threads may use `call_soon`."""

    def __init__(self) -> None:
        self.unwatched: set[Subscription] = set()
        """Subscriptions that wake nobody, because their owner drains them."""
        self._executor = SingleThreadedExecutor()
        self._nodes: list[Node] = []
        self._guard = GuardCondition(None, None, context=self._executor.context)
        self._thread = threading.get_ident()
        self._tasks: deque[Callable[[], None]] = deque()
        self._timers: list[tuple[float, int, Callable[[], None]]] = []
        self._order = itertools.count()
        self.every(1.0, self._serve_rare_event)  # QoS events are not in the wait set

    def add_node(self, node: Node) -> None:
        self._nodes.append(node)
        self._executor.add_node(node)

    def call_soon(self, task: Callable[[], None]) -> None:
        self._tasks.append(task)
        if threading.get_ident() != self._thread:
            self._guard.trigger()

    def call_later(self, delay: float, task: Callable[[], None]) -> None:
        heapq.heappush(self._timers, (time.monotonic() + delay, next(self._order), task))

    def every(self, period: float, task: Callable[[], None]) -> None:
        def repeat() -> None:
            self.call_later(period, repeat)
            task()

        self.call_later(period, repeat)

    def turn(self) -> None:
        """Take the messages that have come, then run the timers that are due and one task."""
        pause = min(max(self._timers[0][0] - time.monotonic(), 0), _LONGEST_WAIT)
        self._receive(0 if self._tasks else pause)
        now = time.monotonic()
        while self._timers[0][0] <= now:
            heapq.heappop(self._timers)[2]()
        if self._tasks:
            self._tasks.popleft()()

    def shutdown(self) -> None:
        self._executor.shutdown()
        self._guard.destroy()

    def _receive(self, timeout: float) -> None:
        watched = [one for one in self._entities("subscriptions") if one not in self.unwatched]
        timers, clients, services = map(self._entities, ("timers", "clients", "services"))
        sizes = len(watched), 1, len(timers), len(clients), len(services), 0
        wait_set = rclpy_implementation.WaitSet(*sizes, self._executor.context.handle)
        wait_set.clear_entities()
        wait_set.add_guard_condition(self._guard.handle)
        for entities, add in (
            (watched, wait_set.add_subscription),
            (timers, wait_set.add_timer),
            (clients, wait_set.add_client),
            (services, wait_set.add_service),
        ):
            for entity in entities:
                add(entity.handle)
        wait_set.wait(math.ceil(timeout * 1e9))
        for index, subscription in enumerate(watched):
            if wait_set.is_ready("subscription", index):
                drain(subscription)
        if any(map(wait_set.get_ready_entities, ("timer", "client", "service"))):
            self._serve_rare_event()

    def _entities(self, kind: str) -> list[Any]:
        return [entity for node in self._nodes for entity in getattr(node, kind)]

    def _serve_rare_event(self) -> None:
        self._executor.spin_once(timeout_sec=0)
