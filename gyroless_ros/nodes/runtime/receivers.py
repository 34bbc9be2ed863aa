"""Two ways for the event loop to receive messages: a fast one, and a fallback.

rclpy's executors spend about a millisecond on each message, which is more than most stages take.
The experimental executor is faster, but Humble lacks it. So `WaitSetReceiver` takes the messages
itself, as `rclpy.wait_for_message` does. That needs rclpy's private interface, which any
distribution may change. `ExecutorReceiver` then does the same job with the public interface only.
"""

import importlib
import math
import time
from typing import Any

from rclpy.executors import Executor, TimeoutException
from rclpy.guard_condition import GuardCondition
from rclpy.subscription import Subscription

PRIVATE_MODULE = "rclpy.impl.implementation_singleton"
ENTITY_KINDS = ("subscription", "guard_condition", "timer", "client", "service", "event")
"""In the order in which the constructor of a wait set takes their counts."""

_INTERFACE_ERRORS = ImportError, AttributeError, TypeError, LookupError
_MAX_RECEIVING = 0.05  # seconds after which a flood of messages must let the loop's tasks run


class RclpyChanged(Exception):
    """rclpy's private interface is not the one that `WaitSetReceiver` expects."""


class ExecutorReceiver:
    """Leaves everything to a stock executor. Every message wakes the process."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def watch(self, subscriptions: list[Subscription]) -> None:
        """The executor watches all subscriptions."""

    def receive(self, timeout: float) -> None:
        """Waits for a message, and then runs the callbacks of all messages that have arrived."""
        deadline, has_run = time.monotonic() + timeout + _MAX_RECEIVING, False
        while time.monotonic() < deadline:
            try:
                task, _, _ = self._executor.wait_for_ready_callbacks(timeout_sec=timeout)
            except TimeoutException:  # each round takes only one message from each subscription
                if not has_run:
                    return
                has_run = False
            else:
                task()
                task.result()  # raises the callback's exception, if any
                has_run, timeout = True, 0

    def drain(self, subscription: Subscription) -> None:
        """`receive` has already run the callbacks."""

    def has_requests(self) -> bool:
        return False

    def wake(self) -> None:
        self._executor.create_task(lambda: None)

    def close(self) -> None:
        pass


class WaitSetReceiver:
    """Waits only for the watched subscriptions. Any method may raise `RclpyChanged`."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._watched: list[Subscription] = []
        self._wait_sets: dict[tuple[int, ...], Any] = {}
        self._waiting: tuple[Any, list[tuple[Any, Any]]] | None = None
        try:
            self._rclpy = importlib.import_module(PRIVATE_MODULE).rclpy_implementation
            self._guard = GuardCondition(None, None, context=executor.context)
            self.wake()
        except _INTERFACE_ERRORS as error:
            raise RclpyChanged(error) from error

    def watch(self, subscriptions: list[Subscription]) -> None:
        """Sets the subscriptions whose messages end the wait of `receive`."""
        self._watched, self._waiting = subscriptions, None

    def receive(self, timeout: float) -> None:
        """Waits for a message, and then runs the callbacks of the watched subscriptions."""
        try:
            self._waiting = self._waiting or self._prepare(
                subscription=self._watched, guard_condition=[self._guard]
            )
            wait_set = self._wait(*self._waiting, timeout)
            ready = [
                subscription
                for index, subscription in enumerate(self._watched)
                if wait_set.is_ready("subscription", index)
            ]
        except _INTERFACE_ERRORS as error:
            raise RclpyChanged(error) from error
        for subscription in ready:
            self.drain(subscription)

    def drain(self, subscription: Subscription) -> None:
        """Runs a subscription's callback on the messages that have arrived, up to its depth."""
        for _ in range(subscription.qos_profile.depth or 1):
            try:
                taken = subscription.handle.take_message(subscription.msg_type, subscription.raw)
                if taken is None:
                    return
                message = taken[0]
            except _INTERFACE_ERRORS as error:
                raise RclpyChanged(error) from error
            subscription.callback(message)

    def has_requests(self) -> bool:
        """Whether a service, a client or an rclpy timer has work for the executor."""
        nodes = self._executor.get_nodes()
        entities = {
            kind: [entity for node in nodes for entity in getattr(node, f"{kind}s")]
            for kind in ("timer", "client", "service")
        }
        try:
            wait_set = self._wait(*self._prepare(**entities), 0)
            return any(map(wait_set.get_ready_entities, entities))
        except _INTERFACE_ERRORS as error:
            raise RclpyChanged(error) from error

    def wake(self) -> None:
        self._guard.trigger()

    def close(self) -> None:
        self._wait_sets.clear()
        self._waiting = None
        self._guard.destroy()

    def _prepare(self, **entities: list[Any]) -> tuple[Any, list[tuple[Any, Any]]]:
        """A wait set of the right size, and each entity's handle with the method that adds it."""
        sizes = tuple([len(entities.get(kind, ())) for kind in ENTITY_KINDS])
        if sizes not in self._wait_sets:
            self._wait_sets[sizes] = self._rclpy.WaitSet(*sizes, self._executor.context.handle)
        wait_set = self._wait_sets[sizes]
        return wait_set, [
            (getattr(wait_set, f"add_{kind}"), entity.handle)
            for kind, group in entities.items()
            for entity in group
        ]

    @staticmethod
    def _wait(wait_set: Any, additions: list[tuple[Any, Any]], timeout: float) -> Any:
        wait_set.clear_entities()
        for add, handle in additions:
            add(handle)
        wait_set.wait(math.ceil(timeout * 1e9))
        return wait_set
