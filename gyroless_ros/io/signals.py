"""The signals that stop a command: Ctrl-C, `kill` and a terminal that closes."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

STOP_SIGNALS = signal.SIGINT, signal.SIGTERM, signal.SIGHUP

_REPEAT_S = 1.0  # a closing terminal and its shell each send SIGHUP


@contextmanager
def terminate_as_interrupt() -> Iterator[None]:
    """Makes every stop signal raise `KeyboardInterrupt`, once for a burst of them."""
    last = -math.inf

    def interrupt(_number: int) -> None:
        nonlocal last
        if time.monotonic() - last > _REPEAT_S:
            last = time.monotonic()
            raise KeyboardInterrupt

    with _handled_by(interrupt):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Delays stop signals until the block has ended."""
    received: list[int] = []
    try:
        with _handled_by(received.append):
            yield
    finally:
        if received:
            signal.raise_signal(received[0])


@contextmanager
def _handled_by(handler: Callable[[int], None]) -> Iterator[None]:
    """Handles the stop signals within the block.

    An ignored signal, as under `nohup`, stays ignored.
    """
    # Only the main thread gets signals.
    is_main = threading.current_thread() is threading.main_thread()
    previous = {number: signal.getsignal(number) for number in STOP_SIGNALS if is_main}
    previous = {
        number: old for number, old in previous.items() if old not in (None, signal.SIG_IGN)
    }
    try:
        for number in previous:
            signal.signal(number, lambda received, _frame: handler(received))
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)
