"""The guard on the wheels' samples: finite, plausible, in order, and still coming."""

import math
from collections import deque
from collections.abc import Iterable

from gyroless_ros.core.inputs.frames import DISORDER_NS, time_jumped
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import WheelSample

_MAX_QUEUED = 10_000
_MAX_SPEED, _MAX_YAW_RATE = 100.0, 20.0  # m/s and rad/s
_SILENCE_NS = 1_000_000_000
_OLDEST_NS = 5_000_000_000  # an older sample is too old to bridge a gap between two frames


class WheelGuard:
    """A bounded queue: `add` samples as they come, and `take` them frame by frame."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._queue: deque[WheelSample] = deque(maxlen=_MAX_QUEUED)
        self._newest_ns: int | None = None
        self._taken_ns: int | None = None

    def add(self, samples: Iterable[WheelSample]) -> None:
        for sample in samples:
            stamp_ns, forward, yaw_rate, left = sample
            newest_ns = self._newest_ns
            if not (math.hypot(forward, left) <= _MAX_SPEED and abs(yaw_rate) <= _MAX_YAW_RATE):
                self._problems.report(
                    "wheel samples implausible",
                    f"dropping wheel odometry that is NaN, or above {_MAX_SPEED:g} m/s or "
                    f"{_MAX_YAW_RATE:g} rad/s; check the units of its twist",
                )
            elif newest_ns is not None and 0 <= newest_ns - stamp_ns <= DISORDER_NS:
                self._problems.report(
                    "wheel samples late",
                    "dropping wheel odometry whose stamp is not after the previous one; make the "
                    "driver fill in header.stamp",
                )
            else:
                if newest_ns is not None and time_jumped(newest_ns, stamp_ns):
                    self._queue.clear()
                self._queue.append(sample)
                self._newest_ns = stamp_ns

    def take(self, until_ns: int) -> list[WheelSample]:
        """Remove and return the samples up to this time. Those that are much older are dropped."""
        taken = []
        while self._queue and self._queue[0].stamp_ns <= until_ns:
            if until_ns - (sample := self._queue.popleft()).stamp_ns < _OLDEST_NS:
                taken.append(sample)
        is_heard = taken and until_ns - taken[-1].stamp_ns < _SILENCE_NS
        if self._newest_ns is not None and (is_heard or self._taken_ns is None):
            self._taken_ns = until_ns
        elif self._taken_ns is not None and until_ns - self._taken_ns > _SILENCE_NS:
            self._problems.report(
                "wheels silent",
                "going on without the wheels, whose odometry has stopped or is on another clock "
                "than the camera; check the base's driver",
            )
        return taken
