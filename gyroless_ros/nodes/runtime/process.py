"""Runs one or more nodes as a process."""

import atexit
import gc
import logging
import signal
import sys
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from typing import Any

import cv2
import rclpy
from rclpy.signals import SignalHandlerOptions

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.io.signals import STOP_SIGNALS
from gyroless_ros.nodes.runtime.dds_profile import PROMPT_HEARTBEAT, use_own_dds_profile
from gyroless_ros.nodes.runtime.deadline import exit_after
from gyroless_ros.nodes.runtime.loop import Loop

_SHUTDOWN_S = 10


class Process:
    """What the nodes of one process share."""

    def __init__(self) -> None:
        self.loop = Loop()
        self.published: set[str] = set()
        self.receivers: defaultdict[str, list[Callable[[Any], None]]] = defaultdict(list)
        """For each published topic, the callbacks in this process that get its values directly."""
        self.stopping = False
        self.error: GyrolessError | None = None

    def stop(self, error: GyrolessError | None = None) -> None:
        """Ends the process soon, as a failure if there is an error. Any thread may call this."""
        self.error = self.error or error
        self.stopping = True


def run(*node_types: Callable[[Process], Any], heartbeat: float = PROMPT_HEARTBEAT) -> int:
    """Spin `BaseNode`s until a signal comes or one of them stops the process."""
    logging.basicConfig(format="%(message)s")
    cv2.setNumThreads(1)  # OpenCV's idle threads busy-wait, which costs more CPU than they save
    use_own_dds_profile(heartbeat)
    rclpy.init(signal_handler_options=SignalHandlerOptions.NO)
    process = Process()
    for number in STOP_SIGNALS:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # under nohup
            signal.signal(number, lambda *_: process.stop())
    with ExitStack() as middleware:
        middleware.callback(rclpy.shutdown)
        middleware.callback(process.loop.shutdown)
        try:
            _spin(node_types, process, middleware)
        except GyrolessError as error:
            process.stop(error)
        for number in STOP_SIGNALS:
            signal.signal(number, signal.SIG_IGN)  # a launcher repeats the terminal's signal
        if process.error is not None:
            print(f"gyroless: {process.error}", file=sys.stderr)
        status = int(process.error is not None)
        cancel = exit_after(_SHUTDOWN_S, status)
    cancel()
    # The libraries run their own clean-up at exit, which can hang too.
    atexit.register(exit_after, _SHUTDOWN_S, status)
    return status


def _spin(
    node_types: Iterable[Callable[[Process], Any]], process: Process, middleware: ExitStack
) -> None:
    with ExitStack() as work:
        nodes = [node_type(process) for node_type in node_types]
        for node in nodes:
            middleware.callback(node.destroy_node)
            node.connect()
            process.loop.add_node(node)
            work.callback(node.close)
        gc.freeze()  # otherwise a full garbage collection would sometimes delay a frame
        while not process.stopping:
            process.loop.turn()
