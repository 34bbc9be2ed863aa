"""Counts the frames that still await an attitude, so that the nodes never get too many."""

import math
from collections import deque

MAX_IN_FLIGHT = 4  # the tracker's queue: with no more than this, the graph drops nothing
TIMEOUT = 2.0


class Backlog:
    """The frames in flight. Times are seconds on a monotonic clock.

    While attitudes keep coming, however slowly, the bridge waits for them. If none comes, the nodes
    may have restarted and lost the frames. They then get one more frame every `TIMEOUT`, and its
    attitude clears all earlier frames.
    """

    def __init__(self) -> None:
        self._stamps: deque[int] = deque(maxlen=16 * MAX_IN_FLIGHT)
        self._changed_at = -math.inf

    def add(self, stamp_ns: int, now: float) -> None:
        self._stamps.append(stamp_ns)
        self._changed_at = now

    def answer(self, stamp_ns: int, now: float) -> None:
        # Remove by position in the queue, not by comparing stamps: the clock may have been set
        # back.
        while stamp_ns in self._stamps:
            self._stamps.popleft()
            self._changed_at = now

    def has_room(self, now: float) -> bool:
        return len(self._stamps) < MAX_IN_FLIGHT or self.is_idle(now)

    def is_idle(self, now: float) -> bool:
        """Whether no more answers are to be expected."""
        return not self._stamps or now - self._changed_at > TIMEOUT
