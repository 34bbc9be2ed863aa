"""Counting the frames that the graph has yet to answer, so that it is never given too many."""

import math
from collections import deque

MAX_IN_FLIGHT = 4  # the tracker's queue: with no more than this, the graph drops nothing
TIMEOUT = 2.0


class Backlog:
    """A graph that answers is waited for, however slow. Times are seconds on a steady clock.

    One that is silent may have lost its frames to a restart. It gets one more each `TIMEOUT`,
    and the answer to that one settles all before it.
    """

    def __init__(self) -> None:
        self._stamps: deque[int] = deque(maxlen=16 * MAX_IN_FLIGHT)
        self._changed_at = -math.inf

    def add(self, stamp_ns: int, now: float) -> None:
        self._stamps.append(stamp_ns)
        self._changed_at = now

    def answer(self, stamp_ns: int, now: float) -> None:
        # By position, not by value: the clock may have been set back.
        while stamp_ns in self._stamps:
            self._stamps.popleft()
            self._changed_at = now

    def has_room(self, now: float) -> bool:
        return len(self._stamps) < MAX_IN_FLIGHT or self.is_idle(now)

    def is_idle(self, now: float) -> bool:
        """Whether no more answers are to be expected."""
        return not self._stamps or now - self._changed_at > TIMEOUT
