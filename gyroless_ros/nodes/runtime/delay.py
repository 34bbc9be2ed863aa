"""Measures how late an input is, so that a frame waits for a slow input but not for a dead one."""

import time
from collections import deque

MAX_DELAY = 1.0
"""Seconds. An input that is later than this is not waited for."""
MAX_WAITING = 128
"""The most frames that may wait. A fast camera delivers this many in `MAX_DELAY`."""

_SAME_MOMENT_NS = 200_000_000
_MIN_COUNT, _MAX_COUNT = 10, 100  # frames


class Delay:
    """The time from a frame's arrival until another input has caught up with its stamp."""

    def __init__(self) -> None:
        self._awaited: deque[tuple[int, float]] = deque(maxlen=4 * MAX_WAITING)
        self._recent: deque[float] = deque(maxlen=_MAX_COUNT)
        self._newest_ns: int | None = None
        self._has_given_up = False
        self.longest = 0.0
        """The longest delay among the recent frames, in seconds."""

    @property
    def usual(self) -> float:
        """The 90th percentile of the recent delays in seconds, which ignores single outliers."""
        return sorted(self._recent)[-(len(self._recent) // 10) - 1] if self._recent else 0.0

    @property
    def allowed(self) -> float:
        """How many seconds to wait. Until the delay has been measured, assume the longest."""
        if len(self._recent) < _MIN_COUNT and not self._has_given_up:
            return MAX_DELAY
        return self.longest if self.longest <= MAX_DELAY else 0.0

    def expect(self, stamp_ns: int, arrived_at: float, has_come: bool) -> None:
        """Records a frame's arrival. A second call for the same frame has no effect."""
        if stamp_ns == self._newest_ns:
            return
        if self._newest_ns is not None and stamp_ns < self._newest_ns:  # the clock has looped
            self._awaited.clear()
        self._newest_ns = stamp_ns
        if has_come:
            self._note(0.0)
        else:
            self._awaited.append((stamp_ns, arrived_at))

    def give_up(self) -> None:
        self._has_given_up = True

    def catch_up(self, stamp_ns: int) -> bool:
        """Records that the input has reached this stamp.

        Returns True if a frame was waiting for it, and the input's delay is within `MAX_DELAY`.
        """
        is_in_time = False
        while self._awaited and self._awaited[0][0] <= stamp_ns:
            frame_ns, arrived_at = self._awaited.popleft()
            if stamp_ns - frame_ns <= _SAME_MOMENT_NS:  # a larger gap is a dropout, and not a delay
                self._note(time.monotonic() - arrived_at)
                is_in_time = self.longest <= MAX_DELAY
        return is_in_time

    def _note(self, seconds: float) -> None:
        loses_longest = len(self._recent) == _MAX_COUNT and self._recent[0] == self.longest > 0
        self._recent.append(seconds)
        self.longest = max(self._recent) if loses_longest else max(self.longest, seconds)
