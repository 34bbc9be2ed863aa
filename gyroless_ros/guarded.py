"""What all methods share: the guards on input, and timing."""

from collections.abc import Iterable

from gyroless_ros.errors import GyrolessError
from gyroless_ros.inputs.intake import Intake
from gyroless_ros.stopwatch import Stopwatch
from gyroless_ros.values import Attitude, Calibration, Frame, ImuSample


class Guarded:
    """Owns the guards and the stopwatch, which outlast a `reset`."""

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


class GuardedEstimator(Guarded):
    """A subclass gives `reset` and `estimate`, and sees only clean input on an unbroken clock."""

    needs_gyro = False

    def estimate(self, frame: Frame, samples: list[ImuSample]) -> Attitude | None:
        raise NotImplementedError

    def step(self, frame: Frame, samples: Iterable[ImuSample]) -> Attitude | None:
        clean = self._intake.admit(frame, samples)
        if clean is None:
            return None
        if clean.jumped:
            self.reset()
        if self.needs_gyro and any(sample.angular_velocity is None for sample in clean.samples):
            raise GyrolessError(
                "this method needs a gyro, and the samples have none; use the method 'full'"
            )
        return self.estimate(clean.frame, clean.samples)
