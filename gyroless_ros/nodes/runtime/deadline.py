"""Forces a process to exit if its middleware hangs during shutdown.

Fast DDS can deadlock when several participants leave at once, and rclpy holds the GIL meanwhile. No
Python thread or signal handler can run then, so the timer comes from the C library.
"""

import ctypes
import faulthandler
import sys
from collections.abc import Callable
from contextlib import suppress

_SIGEV_THREAD, _CLOCK_MONOTONIC = 2, 1


class _Event(ctypes.Structure):
    """Linux's `struct sigevent`."""

    _fields_ = (
        ("argument", ctypes.c_void_p),
        ("signal", ctypes.c_int),
        ("notify", ctypes.c_int),
        ("function", ctypes.c_void_p),
        ("rest", ctypes.c_char * 64),
    )


def exit_after(seconds: int, status: int) -> Callable[[], None]:
    """Exits with `status` after this many seconds, and prints a traceback just before.

    Returns the function that cancels the exit.
    """
    if sys.platform != "linux":
        return lambda: None
    libc, timer = ctypes.CDLL(None), ctypes.c_void_p()
    event = _Event(status, 0, _SIGEV_THREAD, ctypes.cast(libc._exit, ctypes.c_void_p))
    create = getattr(libc, "timer_create", None)  # in librt before glibc 2.34
    if create is None or create(_CLOCK_MONOTONIC, ctypes.byref(event), ctypes.byref(timer)):
        return lambda: None
    libc.timer_settime(timer, 0, (ctypes.c_long * 4)(0, 0, seconds, 0), None)
    with suppress(OSError, ValueError, AttributeError):  # stderr is no file
        faulthandler.dump_traceback_later(0.9 * seconds)

    def cancel() -> None:
        faulthandler.cancel_dump_traceback_later()
        libc.timer_delete(timer)

    return cancel
