"""Lowers the frame rate when the CPU cannot keep up.

A frame waits in `motion_detector` until the later stages have finished the previous one, so that
is where a backlog shows. That node then tells the tracker how far apart the frames must be, and the
tracker skips images before it has spent any time on them. So all stages get the same, evenly spaced
frames. This costs less accuracy than if each node dropped frames from its own full queue.
"""

import math

_OVERLOAD_BACKLOG = 0.3  # seconds; a single slow keyframe causes less
_TARGET_BACKLOG = 0.15  # seconds; enough to keep the stages busy
_GAIN = 1.5  # relative change of the interval per second of backlog
_SMOOTHING = 0.25  # the weight of the newest step in the mean time between steps
_RECOVERY_S = 5.0
# The estimator uses no sample that is over 0.25 s older than its frame. So the frames stay closer
# together than that, unless the backlog keeps growing.
_USUAL_MAX_INTERVAL, _SEVERE_BACKLOG, _MAX_INTERVAL = 0.2, 0.6, 1.0
_REQUEST_LIFETIME_S = 3.0  # in case `motion_detector` dies


class RateController:
    """Chooses the interval between frames that the stages after the tracker can keep up with."""

    def __init__(self) -> None:
        self.interval = 0.0
        """Seconds. It is zero while the stages keep up with the camera."""
        self._step_period = 0.0
        self._stepped_at = self._behind_at = -math.inf

    def note_step(self, now: float, backlog: float) -> None:
        """`backlog` is the seconds for which this step's frame has waited for the CPU."""
        elapsed, self._stepped_at = min(now - self._stepped_at, _MAX_INTERVAL), now
        self._step_period += _SMOOTHING * (elapsed - self._step_period)
        if backlog > (_TARGET_BACKLOG if self.interval else _OVERLOAD_BACKLOG):
            self._behind_at = now
        if now - self._behind_at > _RECOVERY_S:
            self.interval = 0.0
            return
        # With a backlog, the stages step as fast as they can. Ask for a little less than that
        # rate while the backlog is too long, and for a little more while it is short.
        wanted = self._step_period * (1 + _GAIN * (backlog - _TARGET_BACKLOG))
        longest = _USUAL_MAX_INTERVAL + max(backlog - _SEVERE_BACKLOG, 0)
        self.interval = min(wanted, longest, _MAX_INTERVAL)


class FrameThinner:
    """Lets through one frame per requested interval, on average."""

    def __init__(self) -> None:
        self._interval_ns = self._due_ns = 0
        self._requested_at = -math.inf

    def request(self, now: float, interval: float) -> None:
        self._requested_at, self._interval_ns = now, round(1e9 * interval)

    def admits(self, now: float, stamp_ns: int) -> bool:
        if now - self._requested_at > _REQUEST_LIFETIME_S:
            return True
        late_ns = stamp_ns - self._due_ns
        if -self._interval_ns <= late_ns < 0:
            return False
        is_on_schedule = 0 <= late_ns < self._interval_ns
        self._due_ns = (self._due_ns if is_on_schedule else stamp_ns) + self._interval_ns
        return True
