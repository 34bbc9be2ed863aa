"""The base classes of all methods, which check the input and measure CPU time."""

from collections.abc import Iterable

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.intake import CleanInput, Intake
from gyroless_ros.core.stopwatch import Stopwatch
from gyroless_ros.core.values import (
    AccelerometerIntrinsics,
    Attitude,
    Calibration,
    Frame,
    ImuSample,
)


def corrected_samples(
    samples: list[ImuSample], intrinsics: AccelerometerIntrinsics
) -> list[ImuSample]:
    """Apply the intrinsics to samples that have passed the guards, and so are in m/s²."""
    readings = np.array([sample.acceleration for sample in samples]).reshape(-1, 3)
    forces = intrinsics.corrected(readings).tolist()
    return [
        sample._replace(acceleration=(x, y, z))
        for sample, (x, y, z) in zip(samples, forces, strict=True)
    ]


class Guarded:
    """Owns the input guards and the stopwatch. A `reset` keeps both."""

    def __init__(self, calibration: Calibration) -> None:
        self._intake = Intake(calibration)
        self._timed = Stopwatch()
        self.problems = self._intake.problems
        """What was wrong with the input so far."""
        self.stage_seconds = self._timed.seconds
        """CPU time so far, by stage."""
        self.reset()

    def reset(self) -> None:
        raise NotImplementedError

    def _admit(self, frame: Frame, samples: Iterable[ImuSample]) -> CleanInput | None:
        """Return the checked input, or None to drop the frame. A clock jump causes a `reset`."""
        clean = self._intake.admit(frame, samples)
        if clean is not None and clean.jumped:
            self.reset()
        return clean


class GuardedEstimator(Guarded):
    """A base class for methods. A subclass implements `reset` and `estimate`.

    It receives only checked input with no clock jumps, and the accelerometer's intrinsics have
    already been applied to its samples.
    """

    needs_gyro = False

    def __init__(self, calibration: Calibration) -> None:
        self._intrinsics = calibration.mounting.intrinsics
        super().__init__(calibration)

    def estimate(self, frame: Frame, samples: list[ImuSample]) -> Attitude | None:
        raise NotImplementedError

    def step(self, frame: Frame, samples: Iterable[ImuSample]) -> Attitude | None:
        if (clean := self._admit(frame, samples)) is None:
            return None
        if self.needs_gyro and any(sample.angular_velocity is None for sample in clean.samples):
            raise GyrolessError(
                "this method needs a gyro, and the samples have none; use the method 'full'"
            )
        return self.estimate(clean.frame, corrected_samples(clean.samples, self._intrinsics))
