"""Combines the guards on frames and on samples, for any method that takes both together."""

from collections.abc import Iterable
from typing import NamedTuple

from gyroless_ros.core.inputs.accelerometer import AccelerometerGuard
from gyroless_ros.core.inputs.frames import FrameGuard
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import Calibration, Frame, ImuSample


class CleanInput(NamedTuple):
    frame: Frame
    samples: list[ImuSample]
    """The samples up to and including the first one after the frame."""
    jumped: bool
    """Whether the clock jumped, so that the method must start afresh."""


class Intake:
    def __init__(self, calibration: Calibration) -> None:
        self.problems = Problems()
        self.frames = FrameGuard(calibration.camera, self.problems)
        self._samples = AccelerometerGuard(self.problems)
        self._offset_ns = round(calibration.mounting.time_offset * 1e9)

    def admit(self, frame: Frame, samples: Iterable[ImuSample]) -> CleanInput | None:
        """Return the clean input, or None to drop the frame. Its samples then wait for the next."""
        clean = self.frames.accept(frame)
        taken = self.samples_for(clean, samples)
        return clean and CleanInput(clean, taken, self.frames.jumped)

    def samples_for(
        self, clean: Frame | None, arrived: Iterable[ImuSample], clock_shift: float = 0.0
    ) -> list[ImuSample]:
        """Queue the samples, and return those for a frame. `clean` is None for a dropped frame."""
        for sample in arrived:
            self._samples.add(sample)
        return self._samples.take(clean.stamp_ns + self._offset_ns, clock_shift) if clean else []
