"""Tests wait for a condition, never for a time."""

import time

TIMEOUT = 90
"""Seconds. Only a failing test waits this long."""


def wait_until(condition, timeout=TIMEOUT, period=0.01):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < deadline, f"waited {timeout} s in vain"
        time.sleep(period)
    return value
