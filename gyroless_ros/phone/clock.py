"""Mapping a phone's clock to ours without the network's jitter."""

from collections import deque

_WARM_UP_NS = 300_000_000
_WINDOW_NS = 10_000_000_000
_MAX_SLEW = 1e-3  # twenty times the drift of a poor crystal, and too small to affect the estimator
_STEP_NS = 250_000_000


class ClockMap:
    """Estimates the offset between the clocks from the recent message with the least delay.

    The offset in use moves slowly toward that estimate, which preserves the spacing of the phone's
    stamps. It jumps only when a clock has been set.
    """

    def __init__(self) -> None:
        self._quickest: deque[tuple[int, int]] = deque()
        """Arrivals and their offsets, both ascending."""
        self._offset_ns = self._observed_ns = 0
        self._first_ns: int | None = None
        self.is_ready = False
        """False at first, while the offset still moves freely."""

    def observe(self, sent_ns: int, arrived_ns: int) -> None:
        """Note a message: when it left by the phone's clock, and when it came by ours."""
        offset_ns, quickest = arrived_ns - sent_ns, self._quickest
        while quickest and quickest[-1][1] >= offset_ns:
            quickest.pop()
        quickest.append((arrived_ns, offset_ns))
        while quickest[0][0] < arrived_ns - _WINDOW_NS:
            quickest.popleft()
        error_ns = quickest[0][1] - self._offset_ns
        if self.is_ready and abs(error_ns) < _STEP_NS:
            limit_ns = round(_MAX_SLEW * max(0, sent_ns - self._observed_ns))
            error_ns = max(-limit_ns, min(error_ns, limit_ns))
        self._offset_ns += error_ns
        self._observed_ns = sent_ns
        self._first_ns = arrived_ns if self._first_ns is None else self._first_ns
        self.is_ready |= abs(arrived_ns - self._first_ns) >= _WARM_UP_NS

    def to_host(self, phone_ns: int) -> int:
        return phone_ns + self._offset_ns

    def to_phone(self, host_ns: int) -> int:
        return host_ns - self._offset_ns
