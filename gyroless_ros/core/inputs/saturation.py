"""Handles large accelerometer samples. A knock or a glitch is dropped, and a vibration is kept.

Leaving out the peaks of a vibration would bias its mean, which is gravity.
"""

import math
from collections import deque

from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.units import STANDARD_GRAVITY
from gyroless_ros.core.values import ImuSample

_RAIL_2G = (19.59, 19.63)
_KNOCK = 3.9 * STANDARD_GRAVITY  # below the limit of a ±4 g sensor, and of every wider range
_BEYOND_ANY_RANGE = 60 * STANDARD_GRAVITY
_VIBRATION_PEAKS, _VIBRATION_NS = 3, 200_000_000


class SaturationGuard:
    def __init__(self, problems: Problems) -> None:
        self._problems = problems
        self._peaks_ns: deque[int] = deque(maxlen=_VIBRATION_PEAKS)
        self._was_large, self._gain = False, 1.0

    def filter(self, samples: list[ImuSample]) -> list[ImuSample]:
        sizes = [math.hypot(*sample[1]) for sample in samples]
        if max(sizes, default=0) < _RAIL_2G[0]:
            self._was_large, self._gain = False, 1.0 if samples else self._gain
            return samples
        self._gain = gain = _gain_of(samples, sizes) if len(samples) > 2 else self._gain
        sizes = [size / gain for size in sizes]
        for sample, size in zip(samples, sizes, strict=True):
            if size >= _RAIL_2G[0] and not self._was_large:
                self._peaks_ns.append(sample.stamp_ns)
            self._was_large = size >= _RAIL_2G[0]
        peaks_ns, (low, high) = self._peaks_ns, _RAIL_2G
        if len(peaks_ns) == _VIBRATION_PEAKS and abs(samples[-1][0] - peaks_ns[0]) < _VIBRATION_NS:
            self._report_clipping(samples)
            fits = [size < _BEYOND_ANY_RANGE for size in sizes]
        else:
            fits = [
                size < _KNOCK and not any(low < abs(axis) / gain < high for axis in sample[1])
                for sample, size in zip(samples, sizes, strict=True)
            ]
        if not all(fits):
            self._problems.report(
                "samples saturated",
                "dropping accelerometer samples that are saturated or a lone peak above 3.9 g; if "
                "there are many, widen the sensor's range or damp its mount",
                fits.count(False),
            )
        return [sample for sample, is_kept in zip(samples, fits, strict=True) if is_kept]

    def _report_clipping(self, samples: list[ImuSample]) -> None:
        peaks = [max(map(abs, sample[1])) for sample in samples]
        if (rail := max(peaks)) > _RAIL_2G[0] and (count := peaks.count(rail)) > 2:
            self._problems.report(
                "samples clipped",
                f"vibration drives the accelerometer to its limit of {rail / STANDARD_GRAVITY:.2g} "
                "g, which biases the tilt; widen the sensor's range or damp its mount",
                count,
            )


def _gain_of(samples: list[ImuSample], sizes: list[float]) -> float:
    """Return the gain that explains large samples.

    It is one if they are a peak, a vibration or saturated.
    """
    middle = sorted(sizes)[len(sizes) // 2]
    mean = math.hypot(*map(sum, zip(*(sample[1] for sample in samples), strict=True))) / len(sizes)
    is_even = max(sizes) < 2 * middle and mean > 0.9 * middle
    varies = len({max(map(abs, sample[1])) for sample in samples}) > 1
    return max(middle / STANDARD_GRAVITY, 1.0) if is_even and varies else 1.0
