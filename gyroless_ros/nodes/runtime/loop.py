"""The event loop of a process: it receives messages, and runs tasks and timers between them."""

import heapq
import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Callable

from rclpy.executors import SingleThreadedExecutor
from rclpy.logging import get_logger
from rclpy.node import Node
from rclpy.subscription import Subscription

from gyroless_ros.nodes.runtime.receivers import ExecutorReceiver, RclpyChanged, WaitSetReceiver

_SERVICE_PERIOD = 0.2
_RECEIVE_PERIOD = 0.01  # seconds for which tasks may run in a row before messages are read again
_SLACK = 0.06  # seconds for which a periodic task waits for a message to wake the process


def _next_multiple(period: float) -> float:
    return (math.floor(time.monotonic() / period) + 1) * period


class Loop:
    """Runs everything on one thread, by a steady clock. Other threads may use `call_soon`."""

    def __init__(self) -> None:
        self._executor = SingleThreadedExecutor()
        self._nodes: list[Node] = []
        self._unwatched: set[Subscription] = set()
        self._has_changed = True
        """Whether the receiver must be told again which subscriptions to watch."""
        self._thread = threading.get_ident()
        self._tasks: deque[Callable[[], object]] = deque()
        self._timers: list[tuple[float, int, Callable[[], object]]] = []
        self._periodic: dict[float, list[Callable[[], object]]] = {}
        self._due: dict[float, float] = {}
        self._next_due = math.inf
        self._order = itertools.count()
        self._received_at = 0.0
        self._receiver: WaitSetReceiver | ExecutorReceiver
        try:
            self._receiver = WaitSetReceiver(self._executor)
        except RclpyChanged as error:
            self._fall_back(error)
        self._close_receiver = self._receiver.close
        self.every(_SERVICE_PERIOD, self._serve_requests)
        self.every(3.0, self._serve_rare_event)  # for QoS events

    @property
    def is_busy(self) -> bool:
        """Whether a task is running or waits to run."""
        return bool(self._tasks)

    def add_node(self, node: Node) -> None:
        self._nodes.append(node)
        self._executor.add_node(node)
        self._has_changed = True

    def watch(self, subscription: Subscription, is_watched: bool = True) -> None:
        """Sets whether its messages wake the process. If not, its owner must `drain` it.

        Call this too whenever a subscription is created or destroyed.
        """
        (self._unwatched.discard if is_watched else self._unwatched.add)(subscription)
        self._has_changed = True

    def drain(self, subscription: Subscription) -> None:
        """Runs a subscription's callback on the messages that have arrived."""
        try:
            self._receiver.drain(subscription)
        except RclpyChanged as error:
            self._fall_back(error)

    def call_soon(self, task: Callable[[], object]) -> None:
        self._tasks.append(task)
        if threading.get_ident() != self._thread:
            self._receiver.wake()

    def call_later(self, delay: float, task: Callable[[], object]) -> None:
        heapq.heappush(self._timers, (time.monotonic() + delay, next(self._order), task))

    def every(self, period: float, task: Callable[[], object]) -> None:
        """Runs a task once per period, preferably when the process is awake anyway and idle."""
        self._periodic.setdefault(period, []).append(task)
        self._due.setdefault(period, _next_multiple(period))
        self._next_due = min(self._due.values())

    def turn(self) -> None:
        """Takes the messages that have arrived, then runs the timers that are due and one task."""
        tasks, timers, now = self._tasks, self._timers, time.monotonic()
        if not tasks or now - self._received_at > _RECEIVE_PERIOD:
            until = self._next_due + _SLACK
            until = min(until, timers[0][0]) if timers else until
            self._receive(0 if tasks else max(until - now, 0))
            now = self._received_at = time.monotonic()
        while timers and timers[0][0] <= now:
            heapq.heappop(timers)[2]()
        if tasks:
            tasks[0]()
            tasks.popleft()
        if self._next_due <= (now := now - _SLACK * bool(tasks)):
            for period in [period for period, due in self._due.items() if due <= now]:
                self._due[period] = _next_multiple(period)
                for task in self._periodic[period]:
                    task()
            self._next_due = min(self._due.values())

    def shutdown(self) -> None:
        self._executor.shutdown()
        self._close_receiver()

    def _receive(self, timeout: float) -> None:
        if self._has_changed:
            self._has_changed = False
            everything = (one for node in self._nodes for one in node.subscriptions)
            self._receiver.watch([one for one in everything if one not in self._unwatched])
        try:
            self._receiver.receive(timeout)
        except RclpyChanged as error:
            self._fall_back(error)

    def _serve_requests(self) -> None:
        """Services are polled, because watching all of them would make every wait slower."""
        try:
            if self._receiver.has_requests():
                self._serve_rare_event()
                self.call_soon(self._serve_requests)
        except RclpyChanged as error:
            self._fall_back(error)

    def _serve_rare_event(self) -> None:
        self._executor.spin_once(timeout_sec=0)

    def _fall_back(self, error: RclpyChanged) -> None:
        self._receiver = ExecutorReceiver(self._executor)
        get_logger("gyroless").warning(
            "using rclpy's standard executor, which takes more CPU, because the private interface "
            f"of this rclpy has changed ({error}); please report this with your ROS distribution"
        )
