"""The guard on accelerometer samples: finite, in m/s², in order, and on the camera's clock."""

import math
from bisect import bisect_right, insort
from collections.abc import Iterable, Iterator
from operator import itemgetter

from gyroless_ros.core.inputs.frames import DISORDER_NS, describe_span, time_jumped
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.sampling import SamplingGuard
from gyroless_ros.core.inputs.saturation import SaturationGuard
from gyroless_ros.core.inputs.units import UnitDetector
from gyroless_ros.core.values import ImuSample

_MAX_QUEUED = 50_000
_MAX_RUNS = 64
_MAX_AGE_NS = 5_000_000_000
_MAX_CLOCK_GAP_NS = 2_000_000_000

_stamp = itemgetter(0)


class AccelerometerGuard:
    """A bounded queue: `add` samples as they come, and `take` the clean ones frame by frame.

    It keeps a separate run of samples for each stretch of continuous time. So when a bag loops or a
    clock jumps, it does not matter whether the accelerometer or the camera jumps first.
    """

    def __init__(self, problems: Problems | None = None) -> None:
        self.problems = problems or Problems()
        self._units = UnitDetector(self.problems)
        self._saturation = SaturationGuard(self.problems)
        self._sampling = SamplingGuard(self.problems)
        self._runs: list[list[ImuSample]] = [[]]
        self._newest_ns: int | None = None
        self._added = 0
        self._until_ns: int | None = None
        self._released_ns: int | None = None
        self._clock_fault: str | None = None
        self._apart_since_ns: int | None = None

    @property
    def fault(self) -> str | None:
        """The reason why the arriving samples are unusable, or None while they are usable."""
        return self._clock_fault or self._units.fault

    def add(self, sample: ImuSample) -> None:
        if not is_usable(sample, self.problems):
            return
        stamp_ns = sample[0]
        newest_ns = self._newest_ns
        if stamp_ns == 0 and newest_ns is not None and newest_ns >= 0:
            message = "dropping samples whose stamp is zero; make the driver fill in header.stamp"
            self.problems.report("samples with a zero stamp", message)
            if newest_ns == 0:
                self._clock_fault = message
            return
        self._added += 1
        run = self._runs[-1]
        if newest_ns is None or 0 <= stamp_ns - newest_ns <= DISORDER_NS:
            run.append(sample)
        elif 0 < newest_ns - stamp_ns <= DISORDER_NS:
            insort(run, sample, key=_stamp)
            stamp_ns = newest_ns
        else:
            self._runs.append([sample])
            while len(self._runs) > _MAX_RUNS or sum(map(len, self._runs)) > 2 * _MAX_QUEUED:
                del self._runs[0]
        self._newest_ns = stamp_ns
        if len(run) > _MAX_QUEUED:
            del run[: _MAX_QUEUED // 10]

    def covers(self, until_ns: int) -> bool:
        """Whether a sample past `until_ns` has come, so that a frame need wait no longer."""
        return self._newest_ns is not None and self._newest_ns > until_ns

    def take(self, until_ns: int, clock_shift: float = 0.0) -> list[ImuSample]:
        """The clean samples not yet taken, up to and including the first past `until_ns`.

        `clock_shift` is the seconds by which the samples' stamps have turned out to be late.
        """
        if self._until_ns is not None and time_jumped(self._until_ns, until_ns):
            self._released_ns = None
        self._until_ns = until_ns
        until_ns += round(clock_shift * 1e9)
        taken: list[ImuSample] = []
        while not self._is_past(until_ns):
            taken += self._release(self._runs[0], until_ns)
            if self._is_past(until_ns) or not self._next_run(until_ns):
                break
        self._watch_clocks(until_ns, bool(taken) or self._is_past(until_ns))
        return self._saturation.filter(self._sampling.filter(self._units.convert(taken)))

    def _is_past(self, until_ns: int) -> bool:
        return self._released_ns is not None and self._released_ns > until_ns

    def _next_run(self, until_ns: int) -> bool:
        """Moves on to a later run, if one continues the stream or has reached this frame."""
        for index, run in enumerate(self._runs[1:], 1):
            if not run or run[0][0] > until_ns + DISORDER_NS:
                continue
            continues = self._released_ns is None or run[0][0] > self._released_ns
            if continues or run[-1][0] >= until_ns - DISORDER_NS:
                del self._runs[:index]
                return True
        return False

    def _release(self, run: list[ImuSample], until_ns: int) -> list[ImuSample]:
        end = bisect_right(run, until_ns, key=_stamp)
        if end < len(run) and run[end][0] <= until_ns + DISORDER_NS:
            end = bisect_right(run, run[end][0], key=_stamp)  # with all that share its stamp
        samples = run[bisect_right(run, until_ns - _MAX_AGE_NS, key=_stamp) : end]
        del run[:end]
        previous_ns = self._released_ns
        if previous_ns is not None and (late := bisect_right(samples, previous_ns, key=_stamp)):
            self.problems.report(
                "samples late",
                "dropping accelerometer samples that came after later ones were used; if there "
                "are many, check the driver's stamps",
                late,
            )
            del samples[:late]
        if not samples:
            return samples
        self._released_ns = samples[-1][0]
        if len(set(map(_stamp, samples))) < len(samples):
            self.problems.report(
                "sample bursts",
                "accelerometer samples share stamps; spreading each burst over the time before it",
            )
            return _spread(samples, previous_ns)
        return samples

    def _watch_clocks(self, until_ns: int, is_fed: bool) -> None:
        """Report different clocks if the new samples stay far from the frames for a second."""
        added, self._added = self._added, 0
        if self._newest_ns is None or not added:
            return
        gap_ns = self._newest_ns - until_ns
        # Samples may be ahead of the frames only because they follow a gap, and are soon due.
        is_due = any(sample[0] - until_ns <= _MAX_CLOCK_GAP_NS for sample in self._runs[-1][:1])
        if abs(gap_ns) <= _MAX_CLOCK_GAP_NS or ((is_fed or is_due) and gap_ns > 0):
            self._clock_fault = self._apart_since_ns = None
        elif self._apart_since_ns is None or until_ns < self._apart_since_ns:
            self._apart_since_ns = until_ns
        elif until_ns - self._apart_since_ns >= 10**9:
            self._clock_fault = describe_clock_gap(gap_ns)
            self.problems.report("clocks apart", self._clock_fault)


def is_usable(sample: ImuSample, problems: Problems) -> bool:
    """Whether a sample is finite and not all zero. An unusable one is reported to `problems`."""
    x, y, z = sample[1]
    if 0 < x * x + y * y + z * z < math.inf:
        return True
    problems.report(
        "samples NaN or zero",
        "dropping accelerometer samples that are NaN or all zero; if there are many, check the "
        "sensor's driver",
    )
    return False


def describe_clock_gap(gap_ns: int) -> str:
    """The message for an accelerometer whose clock is `gap_ns` ahead of the camera's."""
    return (
        f"the accelerometer's clock is {describe_span(gap_ns)} "
        f"{'ahead of' if gap_ns > 0 else 'behind'} the camera's; stamp both from one clock, or add "
        "that gap to timeshift_cam_imu in the calibration"
    )


def clean_samples(
    samples: Iterable[ImuSample], problems: Problems | None = None
) -> Iterator[ImuSample]:
    """Pass a whole log through the guard, for the tools that have no frames."""
    guard = AccelerometerGuard(problems)
    taken_ns = previous_ns = None
    for sample in samples:
        if taken_ns is None or previous_ns is None:
            taken_ns = sample.stamp_ns
        elif sample.stamp_ns != previous_ns and abs(sample.stamp_ns - taken_ns) > DISORDER_NS // 2:
            yield from guard.take(previous_ns)
            taken_ns = sample.stamp_ns
        guard.add(sample)
        previous_ns = sample.stamp_ns
    if previous_ns is not None:
        yield from guard.take(previous_ns)


def _spread(samples: list[ImuSample], previous_ns: int | None) -> list[ImuSample]:
    """Spread out samples that share a stamp.

    A driver that stamps on arrival gives a whole burst the time of its last sample.
    """
    spread: list[ImuSample] = []
    while len(spread) < len(samples):
        stamp_ns = samples[len(spread)][0]
        burst = samples[len(spread) : bisect_right(samples, stamp_ns, key=_stamp)]
        span_ns = 0 if previous_ns is None else stamp_ns - previous_ns
        step_ns = max(1, min(span_ns, DISORDER_NS) // len(burst))
        first_ns = stamp_ns - step_ns * (len(burst) - 1)
        spread += [ImuSample(first_ns + i * step_ns, *one[1:]) for i, one in enumerate(burst)]
        previous_ns = stamp_ns
    return spread
