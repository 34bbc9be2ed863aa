"""Telling from its readings whether an accelerometer gives m/s², g, or no gravity at all."""

import math
from collections.abc import Sequence
from itertools import starmap

from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import ImuSample, Vector

STANDARD_GRAVITY = 9.80665

_REVIEW_NS = 2_000_000_000
_FEWEST = 10  # this many readings are needed to judge whether they are steady
_LARGEST_GAIN = 10.0  # a 16 g range that is mistaken for a 2 g range gives a gain of 8


def unit_scale(readings: Sequence[Vector], so_far: float | None = None) -> float | None:
    """Return the factor that converts these readings to m/s², or None if they hold no gravity.

    The factor `so_far` is kept while it is plausible, so that rough motion does not change the
    unit.
    """
    sizes = sorted(starmap(math.hypot, readings))
    lower, middle, upper = (sizes[len(sizes) * quarter // 4] for quarter in (1, 2, 3))
    # Strong vibration can have any size, but its mean is zero, so the mean shows gravity. Clipping
    # makes that mean smaller.
    mean = math.hypot(*map(sum, zip(*readings, strict=True))) / len(readings)
    for scale in (so_far or 1.0, 1.0):
        gravity = STANDARD_GRAVITY / scale
        if 0.5 < middle / gravity < 3 or (middle > gravity and 0.25 < mean / gravity < 1.5):
            return scale
    # Vibration with gravity removed can be 1 m/s² too, but its size is not steady.
    if 0.75 < middle < 1.3 and upper - lower < 0.45:
        return STANDARD_GRAVITY
    # A steady force of another size is gravity times a wrong gain, which the estimator learns.
    is_steady = len(sizes) >= _FEWEST and mean > 0.9 * middle and upper - lower < 0.45 * middle
    if is_steady and 1.3 <= middle < _LARGEST_GAIN * STANDARD_GRAVITY:
        return 1.0
    return None


def describe_unusable(readings: Sequence[Vector]) -> str:
    """The message for readings in which `unit_scale` finds no gravity."""
    size = sorted(math.hypot(*reading) for reading in readings)[len(readings) // 2]
    if size < STANDARD_GRAVITY:
        return (
            f"the accelerometer reads about {size:.2f}, not 9.81, so gravity has been removed; use "
            "the raw accelerometer, not the linear or user acceleration"
        )
    return f"the accelerometer reads about {size:.4g}, not 9.81; convert its values to m/s²"


class UnitDetector:
    """Settles on a unit at the first samples, and reviews it every two seconds."""

    def __init__(self, problems: Problems) -> None:
        self.fault: str | None = None
        self._problems = problems
        self._scale: float | None = None
        self._readings: list[Vector] = []
        self._since_ns = 0
        self._is_reviewed = False

    def convert(self, samples: list[ImuSample]) -> list[ImuSample]:
        """Return the samples in m/s², or an empty list while they hold no gravity."""
        if not samples:
            return samples
        if not self._readings:
            self._since_ns = samples[0].stamp_ns
        self._readings += [sample[1] for sample in samples]
        if abs(samples[-1].stamp_ns - self._since_ns) >= _REVIEW_NS:
            self._review()
        elif not self._is_reviewed:  # decide again each time, so one odd first sample does no harm
            self._scale = unit_scale(self._readings)
        if self._scale is None:
            return []
        if self._scale == 1:
            return samples
        self._problems.report(
            "samples in g", "the accelerometer reads in g; converting to m/s²", len(samples)
        )
        k = self._scale
        return [ImuSample(t, (k * x, k * y, k * z), gyro) for t, (x, y, z), gyro in samples]

    def _review(self) -> None:
        so_far = self._scale if self._is_reviewed else None
        self._scale, self.fault = unit_scale(self._readings, so_far), None
        if self._scale is None:
            self.fault = describe_unusable(self._readings)
            self._problems.report("no gravity", self.fault)
        self._readings, self._is_reviewed = [], True
