"""Detects an accelerometer that holds its values, samples too slowly, or has gaps."""

import math
from collections import deque
from itertools import pairwise

from gyroless_ros.core.inputs.frames import LEAP_NS
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.units import STANDARD_GRAVITY
from gyroless_ros.core.values import ImuSample

_SLOW_PERIOD_NS = 35_000_000  # a shorter period is enough to follow a hand or a robot
_GAP_NS = 500_000_000
# This many runs of equal values must have the same length. A coarse sensor at rest has runs of
# random lengths.
_REGULAR_RUNS = 3
_ROUGH_SAMPLES = 16
# The signal is undersampled if the median sample is this share of g from its neighbours' mean.
_ROUGH = 0.03


class SamplingGuard:
    """Drops the repeats of a value that a driver holds, because they are not new measurements."""

    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._last: ImuSample | None = None
        self._changed_ns, self._repeats = 0, 0
        self._runs_ns: deque[int] = deque(maxlen=_REGULAR_RUNS)
        self._held_for_ns = 0
        self._slow: deque[ImuSample] = deque(maxlen=_ROUGH_SAMPLES)

    def filter(self, samples: list[ImuSample]) -> list[ImuSample]:
        kept = []
        for sample in samples:
            last, self._last = self._last, sample
            run_ns = sample[0] - self._changed_ns
            if last and tuple(sample[1]) == tuple(last[1]):
                self._repeats += 1
                # A value that stays for much longer than usual is that of a stuck sensor.
                if 0 <= run_ns < 2 * self._held_for_ns:
                    self._report_held()
                    continue
            elif last and run_ns > _SLOW_PERIOD_NS:
                self._end_long_run(last, sample, run_ns)
                self._changed_ns, self._repeats = sample[0], 0
            else:
                self._changed_ns, self._repeats, self._held_for_ns = sample[0], 0, 0
                self._runs_ns.clear()
                self._slow.clear()
            kept.append(sample)
        return kept

    def _end_long_run(self, last: ImuSample, sample: ImuSample, run_ns: int) -> None:
        step_ns, runs_ns = sample[0] - last[0], self._runs_ns
        is_new_reading = sum(a != b for a, b in zip(sample[1], last[1], strict=True)) > 1
        if is_new_reading and (self._repeats or self._held_for_ns):
            runs_ns.append(run_ns)
        else:
            runs_ns.clear()
        # A driver that holds values for one message or two has runs of both lengths.
        is_regular = len(runs_ns) == _REGULAR_RUNS and max(runs_ns) <= 1.2 * (
            min(runs_ns) + step_ns
        )
        is_held = is_regular and sum(runs_ns) > 1.1 * _REGULAR_RUNS * step_ns
        self._held_for_ns = sum(runs_ns) // _REGULAR_RUNS if is_held else 0
        if self._repeats:
            self._slow.clear()
            return
        usual_ns = self._slow[-1][0] - self._slow[-2][0] if len(self._slow) > 1 else 0
        if _GAP_NS + 3 * usual_ns < step_ns < LEAP_NS and (usual_ns or not self._slow):
            self._problems.report(
                "samples missing",
                f"the accelerometer gave no sample for {step_ns * 1e-9:.1f} s, so the estimate "
                "used vision alone; check its driver and its cable",
            )
        self._slow.append(sample)
        if len(self._slow) == _ROUGH_SAMPLES and self._is_rough():
            rate = 1e9 * (_ROUGH_SAMPLES - 1) / (sample[0] - self._slow[0][0])
            self._problems.report(
                "sample rate low",
                f"the accelerometer's rate of {rate:.2g} Hz is too low for this motion, so the "
                "scale and the tilt are less certain; set it to 100 Hz or more",
            )

    def _is_rough(self) -> bool:
        forces = [sample[1] for sample in self._slow]
        middles = [
            [(a + b) / 2 for a, b in zip(before, after, strict=True)]
            for (before, _), (_, after) in pairwise(pairwise(forces))
        ]
        misses = sorted(map(math.dist, forces[1:-1], middles))
        return misses[len(misses) // 2] > _ROUGH * STANDARD_GRAVITY

    def _report_held(self) -> None:
        self._problems.report(
            "values held",
            "the accelerometer's values repeat, and change only "
            f"{1e9 / self._held_for_ns:.2g} times a second, so the scale and the tilt are less "
            "certain; set the chip's own output rate to 100 Hz or more",
        )
