"""The guard and the rest detector of the filters that run on every sample of a full IMU."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.frames import describe_span, time_jumped
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.units import STANDARD_GRAVITY, UnitDetector
from gyroless_ros.core.values import ImuSample

_MAX_RATE = math.radians(4000)  # the widest range that MEMS gyros have
_MAX_SPECIFIC_FORCE = 32 * STANDARD_GRAVITY

_SMOOTHING = 0.5  # s
_REST_AFTER = 1.0  # s
_STEADY = np.array([0.035] * 3 + [0.5] * 3)  # rad/s, then m/s²


class GyroGuard:
    """Passes samples in order of time and in m/s². An impossible rate becomes None."""

    def __init__(self, problems: Problems) -> None:
        self.jumped = False
        """Whether the filter must start afresh before the sample last accepted."""
        self._problems = problems
        self._units = UnitDetector(problems)
        self._last_ns: int | None = None

    @property
    def fault(self) -> str | None:
        return self._units.fault

    def accept(self, sample: ImuSample) -> ImuSample | None:
        stamp_ns, specific_force, rate = sample
        last_ns, report = self._last_ns, self._problems.report
        if not 0 < math.hypot(*specific_force) < _MAX_SPECIFIC_FORCE:
            report(
                "samples corrupt",
                "dropping IMU samples whose acceleration is NaN, zero or above 32 g; if there are "
                "many, check the driver and its units",
            )
            return None
        jumped = last_ns is not None and stamp_ns != 0 and time_jumped(last_ns, stamp_ns)
        if last_ns is not None and stamp_ns <= last_ns and not jumped:
            report(
                "samples repeated or late",
                "dropping IMU samples whose stamp is not after the previous one; stamp each "
                "sample when it is measured",
            )
            return None
        if rate is None or not math.hypot(*rate) < _MAX_RATE:
            rate = None
            report(
                "rates missing",
                "ignoring gyro readings that are absent, NaN or above 4000°/s; if there are many, "
                "check that the driver gives rad/s",
            )
        converted = self._units.convert([ImuSample(stamp_ns, specific_force, rate)])
        if not converted:
            return None
        if jumped and last_ns is not None:
            span = describe_span(stamp_ns - last_ns)
            report("time jumps", f"the IMU's clock jumped by {span}; starting afresh")
        self._last_ns, self.jumped = stamp_ns, jumped
        return converted[0]


class RestDetector:
    """Detects rest: a second in which both sensors stay near their running means."""

    def __init__(self) -> None:
        self._mean: Array = np.zeros(6)
        self._steady_for = 0.0
        self._count = 0

    @property
    def rate(self) -> Array:
        """The gyro's running mean. A smooth turn is steady too, so check that this is small."""
        return self._mean[:3]

    def step(self, elapsed: float, rate: Array, specific_force: Array) -> bool:
        change = np.concatenate([rate, specific_force]) - self._mean
        self._count += 1
        self._mean = self._mean + change * min(1, max(elapsed / _SMOOTHING, 1 / self._count))
        steady = elapsed < _SMOOTHING and (np.abs(change) < _STEADY).all()
        self._steady_for = self._steady_for + elapsed if steady else 0.0
        return self._steady_for > _REST_AFTER
