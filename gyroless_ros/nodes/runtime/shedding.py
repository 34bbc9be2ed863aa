"""Sheds work when the CPU cannot keep up, in the order that costs the least accuracy.

A frame waits in `motion_detector` until the later stages have finished the previous one, so a slow
CPU shows as a backlog there. That node then decides for all stages:

1. `local_mapper` makes only the essential keyframes, and the tracker skips images, down to ten a
   second. Skipping alone would save little, because every frame would then become a keyframe.
2. The stages after the tracker skip frames, down to about five a second.
3. The tracker skips images down to that same rate. This comes late, because the tracker often loses
   the features of a hand-held camera across such gaps.
4. Every frame that has waited too long is skipped, which bounds the latency.
"""

import math

import numpy as np

# The backlog in seconds at which each of those four begins.
OVERLOADED_AT, _SKIP_FRAMES_AT, _SKIP_MORE_IMAGES_AT, _MAX_BACKLOG = 0.25, 0.5, 0.8, 1.0
_MAX_FRAME_GAP = 0.21  # seconds; the estimator ignores samples over 0.25 s before their frame
# The seconds between images at each of these backlogs. The longest stays within that gap. They
# rise slowly, because the backlog responds late and would otherwise oscillate.
_BACKLOGS = 0.05, 0.4, _SKIP_MORE_IMAGES_AT, _MAX_BACKLOG
_IMAGE_INTERVALS = 0.0, 0.1, 0.1, 0.2
_REQUEST_LIFETIME = 2.0  # seconds

IMAGE_BACKLOG_DEPTH, MAX_IMAGE_WAIT = 12, 0.4
"""How many images the tracker queues, and for how many seconds.

After a stall the images arrive all at once, and a shorter queue would drop several in a row.
"""


def should_skip(backlog: float, gap: float) -> bool:
    """Whether to skip a frame that has waited `backlog` seconds, leaving a gap of `gap` seconds."""
    return backlog > _MAX_BACKLOG or (backlog > _SKIP_FRAMES_AT and 0 < gap <= _MAX_FRAME_GAP)


def image_interval(backlog: float) -> float:
    """The seconds between images to ask the tracker for. Zero asks for all of them."""
    return float(np.interp(backlog, _BACKLOGS, _IMAGE_INTERVALS))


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
