"""Sheds work when the CPU cannot keep up, in the order that costs the least accuracy.

A frame waits in `motion_detector` until the later stages have finished the previous one, so a slow
CPU shows as a backlog there. That node then decides for all stages:

1. It skips tracked frames, down to about five a second. The tracker still sees every image, and so
   keeps its features.
2. If the backlog still grows, it asks the tracker to skip images, down to that same rate.
3. It skips every frame that has waited too long, which bounds the latency.
"""

import math

# The backlog in seconds at which each of those three begins.
_SKIP_FRAMES_AT, _SKIP_IMAGES_AT, _MAX_BACKLOG = 0.3, 0.35, 0.7
_MAX_FRAME_GAP = 0.21  # seconds; the estimator ignores samples over 0.25 s before their frame
_MAX_IMAGE_INTERVAL = 0.2  # seconds; so the frames stay within that gap
_INTERVAL_PER_BACKLOG = 0.8
_REQUEST_LIFETIME = 2.0  # seconds


def should_skip(backlog: float, gap: float) -> bool:
    """Whether to skip a frame that has waited `backlog` seconds, leaving a gap of `gap` seconds."""
    return backlog > _MAX_BACKLOG or (backlog > _SKIP_FRAMES_AT and 0 < gap <= _MAX_FRAME_GAP)


def image_interval(backlog: float) -> float:
    """The seconds between images to ask the tracker for. Zero asks for all of them."""
    return min(_INTERVAL_PER_BACKLOG * max(backlog - _SKIP_IMAGES_AT, 0.0), _MAX_IMAGE_INTERVAL)


class ImageThinner:
    """Lets through one image per requested interval on average, until the request expires."""

    def __init__(self) -> None:
        self._interval_ns = self._due_ns = 0
        self._requested_at = -math.inf

    def request(self, now: float, interval: float) -> None:
        self._requested_at, self._interval_ns = now, round(1e9 * interval)

    def admits(self, now: float, stamp_ns: int) -> bool:
        if now - self._requested_at > _REQUEST_LIFETIME:
            return True
        late_ns = stamp_ns - self._due_ns
        if -self._interval_ns <= late_ns < 0:
            return False
        is_on_schedule = 0 <= late_ns < self._interval_ns
        self._due_ns = (self._due_ns if is_on_schedule else stamp_ns) + self._interval_ns
        return True
