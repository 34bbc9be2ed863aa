"""Holds each live frame until its samples have come, as the sensors deliver independently.

All waiting is measured by the stamps, and never by the computer's clock.
"""

from bisect import bisect_right, insort
from collections import deque
from dataclasses import dataclass, field
from operator import itemgetter
from typing import Any

from gyroless_ros.core.inputs.accelerometer import describe_clock_gap
from gyroless_ros.core.inputs.frames import DISORDER_NS, LEAP_NS, describe_span
from gyroless_ros.core.inputs.limits import MAX_CAMERA_RATE
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Frame, ImuSample, WheelSample

_MAX_FRAMES, _MAX_FRAME_BYTES = 1000, 512 << 20
_RATE_FRAMES = 10
_MAX_SAMPLES, _MAX_RUNS = 100_000, 64
_NEXT_SAMPLE_NS = 50_000_000  # a frame needs the sample after it too, which is due this much later
_OTHER_CLOCK_NS = 2_000_000_000
_stamp = itemgetter(0)


@dataclass
class _Run:
    """The waiting items of one stretch of unbroken time, in order."""

    first_ns: int
    newest_ns: int
    used_ns: int | None = None
    """The time of the last frame that was released. An item up to this time comes too late."""
    items: list[Any] = field(default_factory=list)


class _Sensor:
    """Sorts one sensor's items into runs, with a new run wherever its clock jumps."""

    def __init__(self, name: str, delay_ns: int, problems: Problems) -> None:
        self.name, self._delay_ns, self._problems = name, delay_ns, problems
        self.tolerance_ns = max(DISORDER_NS, delay_ns)
        self.runs: deque[_Run] = deque()
        self.is_shuffled = self.has_bursts = False
        self.is_overdue = False
        """Whether a wait for this sensor has timed out.

        We do not wait again until it sends an item.
        """
        self._suspect: Any = None
        """An item that is far from the newest. The next item shows whether its stamp was wrong."""
        self._used_ns: int | None = None

    def __len__(self) -> int:
        return sum(len(run.items) for run in self.runs)

    def add(self, item: Any) -> None:
        self.is_overdue = False
        if not self.runs:
            self.runs.append(_Run(item[0], item[0], self._used_ns))
        elif (suspect := self._suspect) is not None:
            newest_ns, stamp_ns = self.runs[-1].newest_ns, item[0]
            if suspect[0] > newest_ns:
                is_borne_out = stamp_ns >= suspect[0] - self.tolerance_ns
            else:
                is_borne_out = suspect[0] <= stamp_ns + self.tolerance_ns < newest_ns
            self._settle(is_borne_out)
        if abs(item[0] - self.runs[-1].newest_ns) > self.tolerance_ns:
            self._suspect = item
        else:
            self._insert(item)

    def finish(self) -> None:
        """Decide on a suspect item without waiting for the next: accept a gap, but not a jump."""
        if self._suspect is not None:
            self._settle(0 < self._suspect[0] - self.runs[-1].newest_ns <= LEAP_NS)

    def covers(self, until_ns: int) -> bool:
        """Whether an item after this time has come, or none can come any more."""
        if (run := self._run_at(until_ns)) is None:
            return False
        if run is not self.runs[-1]:
            return True
        after = bisect_right(run.items, until_ns, key=_stamp)
        if self.has_bursts and after < len(run.items):  # more may come with the same stamp
            return run.newest_ns > run.items[after][0]
        return run.newest_ns > until_ns

    def take(self, until_ns: int, with_next: bool) -> list[Any]:
        """Remove and return the items up to this time. `with_next` adds those at the next stamp."""
        self._used_ns = until_ns
        if (run := self._run_at(until_ns)) is None:
            return []
        while self.runs[0] is not run:
            self.runs.popleft()
        end = bisect_right(run.items, until_ns, key=_stamp)
        if with_next and end < len(run.items):
            end = bisect_right(run.items, run.items[end][0], key=_stamp)
        taken, run.items, run.used_ns = run.items[:end], run.items[end:], until_ns
        return taken

    def _run_at(self, stamp_ns: int) -> _Run | None:
        """Return the first run that covers this time, or else the last that starts before it."""
        found = None
        for run in self.runs:
            start_ns = run.first_ns if run.used_ns is None else min(run.used_ns, run.newest_ns)
            if start_ns - self.tolerance_ns <= stamp_ns:
                found = run
                if stamp_ns <= run.newest_ns + self.tolerance_ns:
                    break
        return found

    def _settle(self, is_borne_out: bool) -> None:
        suspect, self._suspect = self._suspect, None
        if not is_borne_out:
            self._problems.report(
                f"{self.name} with a stray stamp",
                f"dropping {self.name} whose stamp is far from those around it; if there are "
                "many, check the driver's stamps, or raise max_delay",
            )
            return
        if not 0 < suspect[0] - self.runs[-1].newest_ns <= LEAP_NS:
            self.runs.append(_Run(suspect[0], suspect[0]))
        self._insert(suspect)

    def _insert(self, item: Any) -> None:
        run, stamp_ns = self.runs[-1], item[0]
        if is_late := run.used_ns is not None and stamp_ns <= run.used_ns:
            self._problems.report(
                f"{self.name} too late",
                f"some {self.name} came after the estimate had gone past their stamp; raise "
                f"max_delay, which is {describe_span(self._delay_ns)}, or check their stamps",
            )
        if stamp_ns < run.newest_ns and not self.is_shuffled and self._delay_ns:
            self.is_shuffled = True
            self._problems.report(
                f"{self.name} out of order",
                f"some {self.name} are out of order, so every frame now waits for all of "
                "max_delay; for less latency, add them in order",
            )
        if is_late and isinstance(item, Frame):  # a late sample is still of use
            return
        self.has_bursts |= bool(run.items) and stamp_ns == run.newest_ns
        insort(run.items, item, key=_stamp)
        run.newest_ns = max(run.newest_ns, stamp_ns)


class WaitingRoom:
    """Gives each frame with the samples that it would have had from a recording.

    A frame is ready once every sensor has a later sample, or once a frame has come that is later by
    the whole delay. The first frame always waits that long, to see which sensors there are and
    whether each is in order. If any sensor is out of order, all frames wait that long.
    """

    def __init__(self, delay: float, time_offset: float, always_wait: bool = False) -> None:
        self.problems = Problems()
        self.clock_shift = 0.0
        """Seconds beyond `time_offset` by which the samples' stamps have turned out to be late."""
        self._delay_ns, self._offset_ns = round(delay * 1e9), round(time_offset * 1e9)
        self._frames, self._samples, self._wheels = (
            _Sensor(name, self._delay_ns, self.problems)
            for name in ("frames", "samples", "wheel samples")
        )
        self._always_waits, self._has_started = always_wait, False
        self._urgent = 0
        """The number of oldest frames that must be released without further waiting."""

    def add_frame(self, frame: Frame) -> None:
        self._frames.add(frame)
        newest = self._frames.runs[-1].items[-_RATE_FRAMES:]
        span_ns = newest[-1].stamp_ns - newest[0].stamp_ns if newest else 0
        if len(newest) == _RATE_FRAMES and span_ns < _RATE_FRAMES * 0.5e9 / MAX_CAMERA_RATE:
            self.problems.report(
                "frames too close",
                f"the stamps of {_RATE_FRAMES} frames span only {span_ns} ns; give nanoseconds",
            )
        most = max(min(_MAX_FRAMES, _MAX_FRAME_BYTES // frame.image.nbytes), 2)
        if len(self._frames) - self._urgent > most:
            self._urgent += 1
            self.problems.report(
                "frames hurried",
                f"more than {most} frames are waiting, so the oldest go on without their samples; "
                "lower max_delay or the resolution",
            )

    def add_sample(self, sample: ImuSample | WheelSample) -> None:
        sensor = self._wheels if isinstance(sample, WheelSample) else self._samples
        sensor.add(sample)
        if len(sensor) > _MAX_SAMPLES or len(sensor.runs) > _MAX_RUNS:
            oldest = sensor.runs[0].items
            count = len(oldest) if len(sensor.runs) > 1 else _MAX_SAMPLES // 10
            del oldest[:count]
            if len(sensor.runs) > 1:
                sensor.runs.popleft()
            self.problems.report(
                f"{sensor.name} without frames",
                f"dropping the oldest {sensor.name}, because no frames of their time come; check "
                "the camera, and that both have one clock",
                count,
            )

    def hurry(self) -> None:
        """Release all the frames so far without further waiting."""
        for sensor in (self._frames, self._samples, self._wheels):
            sensor.finish()
        self._urgent = len(self._frames)

    @property
    def is_ready(self) -> bool:
        run = self._oldest_run()
        return run is not None and (self._urgent > 0 or self._can_go(run, run.items[0][0]))

    def take(self) -> tuple[Frame, list[ImuSample | WheelSample]] | None:
        """The oldest frame if it is ready, with the samples that have not yet been given."""
        if not self.is_ready:
            return None
        while not self._frames.runs[0].items:
            self._frames.runs.popleft()
        run = self._frames.runs[0]
        frame = run.items.pop(0)
        is_hurried = not self._can_go(run, frame.stamp_ns)
        for sensor, until_ns in self._lacking(frame.stamp_ns):
            if not is_hurried:
                sensor.is_overdue = True
                self._report_absence(sensor, until_ns)
            elif sensor is self._samples:
                self.problems.report(
                    "frames flushed without samples",
                    "some frames were flushed before their samples had come; add the samples up "
                    "to one past a frame before flush or close",
                )
        self._urgent, self._has_started = max(self._urgent - 1, 0), True
        run.used_ns = frame.stamp_ns
        samples = self._samples.take(self._sample_time(frame.stamp_ns), with_next=True)
        return frame, samples + self._wheels.take(frame.stamp_ns, with_next=False)

    def thin_out(self) -> int:
        """Drops every second frame of those that are ready, and gives their number."""
        count = 0
        for run in self._frames.runs:
            ready = sum(self._can_go(run, frame.stamp_ns) for frame in run.items)
            del run.items[:ready:2]
            count += (ready + 1) // 2
        self._urgent = max(self._urgent - count, 0)
        return count

    def _oldest_run(self) -> _Run | None:
        return next((run for run in self._frames.runs if run.items), None)

    def _sample_time(self, stamp_ns: int) -> int:
        """Return the time up to which a frame needs samples. The pipeline keeps any surplus."""
        return stamp_ns + self._offset_ns + max(round(self.clock_shift * 1e9), 0)

    def _can_go(self, run: _Run, stamp_ns: int) -> bool:
        waited_ns = run.newest_ns - stamp_ns
        for later in reversed(self._frames.runs):  # time goes on after a jump of the clock
            if later is run:
                break
            waited_ns += later.newest_ns - later.first_ns
        needed_ns = self._sample_time(stamp_ns) - self._offset_ns - stamp_ns + _NEXT_SAMPLE_NS
        if waited_ns > self._delay_ns + needed_ns:
            return True
        sensors = self._frames, self._samples, self._wheels
        if self._always_waits or not self._has_started or any(one.is_shuffled for one in sensors):
            return False
        return all(sensor.is_overdue for sensor, _ in self._lacking(stamp_ns))

    def _lacking(self, stamp_ns: int) -> list[tuple[_Sensor, int]]:
        """Return the sensors that a frame waits for, each with the frame's time on its clock."""
        needs = [(self._samples, self._sample_time(stamp_ns))]
        if self._wheels.runs:
            needs.append((self._wheels, stamp_ns - 1))  # one at the frame's own stamp is enough
        return [(sensor, until_ns) for sensor, until_ns in needs if not sensor.covers(until_ns)]

    def _report_absence(self, sensor: _Sensor, until_ns: int) -> None:
        message = (
            f"going on without {sensor.name}, since those of a frame did not come within "
            f"max_delay, {describe_span(self._delay_ns)}; check the sensor, or raise max_delay"
        )
        if sensor is self._samples and sensor.runs and sensor.runs[-1].items:
            gap_ns = sensor.runs[-1].newest_ns - until_ns
            if abs(gap_ns) > _OTHER_CLOCK_NS + self._delay_ns:
                message = describe_clock_gap(gap_ns)
        self.problems.report(f"frames without {sensor.name}", message)
