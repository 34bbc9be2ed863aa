"""Measuring how late an input is, so that a frame waits for a slow one but not for a dead one."""

import time
from collections import deque

MAX_DELAY = 1.0
"""Seconds. An input that is later than this is not waited for."""
MAX_WAITING = 128
"""Frames, which is `MAX_DELAY` of a fast camera."""

_SAME_MOMENT_NS = 200_000_000
_ENOUGH, _REMEMBERED = 10, 100  # frames


class Delay:
    """The time from a frame's arrival until another input has caught up with its stamp."""

    def __init__(self) -> None:
        self._awaited: deque[tuple[int, float]] = deque(maxlen=4 * MAX_WAITING)
        self._recent: deque[float] = deque(maxlen=_REMEMBERED)
        self._newest_ns: int | None = None
        self._has_given_up = False
        self.longest = 0.0
        """Seconds, of the recent frames."""

    @property
    def usual(self) -> float:
        """Seconds that a tenth of the recent frames reach, which one hiccup does not move."""
        return sorted(self._recent)[-(len(self._recent) // 10) - 1] if self._recent else 0.0

    @property
    def allowed(self) -> float:
        """Seconds for which to wait. Until something is known, the input may be a slow one."""
        if len(self._recent) < _ENOUGH and not self._has_given_up:
            return MAX_DELAY
        return self.longest if self.longest <= MAX_DELAY else 0.0

    def expect(self, stamp_ns: int, arrived_at: float, has_come: bool) -> None:
        """Note a frame. Noting it again changes nothing."""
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
        """The input has reached this stamp. True if that shows it to be slow, but in time."""
        is_in_time = False
        while self._awaited and self._awaited[0][0] <= stamp_ns:
            frame_ns, arrived_at = self._awaited.popleft()
            if stamp_ns - frame_ns <= _SAME_MOMENT_NS:  # or else it was absent, and not late
                self._note(time.monotonic() - arrived_at)
                is_in_time = self.longest <= MAX_DELAY
        return is_in_time

    def _note(self, seconds: float) -> None:
        loses_longest = len(self._recent) == _REMEMBERED and self._recent[0] == self.longest > 0
        self._recent.append(seconds)
        self.longest = max(self._recent) if loses_longest else max(self.longest, seconds)
