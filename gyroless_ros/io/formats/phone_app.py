"""What the exports of phone apps share: a table for each sensor, and no calibration."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Calibration, ImuSample
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.formats.base import Recording

Series = tuple[Array, Array]
"""Stamps (N,) and readings (N, 3)."""


class PhoneExport(Recording):
    @cached_property
    def calibration(self) -> Calibration:
        """The known calibration, completed with a typical phone's values.

        `partial_calibration` never includes those guesses.
        """
        known = self.partial_calibration
        if known.is_complete:
            return known.complete()
        typical = self.typical_phone()
        self.problems.report(
            "calibration assumed",
            f"{self.path} is not calibrated, so a typical phone's rear camera is assumed and "
            "refined; for another camera, run 'gyroless calibrate'",
        )
        return known.over(PartialCalibration(typical.camera, typical.mounting)).complete()

    def check_gyro(self) -> None:
        self._read_gyro()

    @abstractmethod
    def _read_gyro(self) -> Series | None:
        """Reads the gyro, or returns None if it was off."""

    @cached_property
    def _readable_gyro(self) -> Series | None:
        try:
            return self._read_gyro()
        except GyrolessError:
            return None


def resampled(series: Series, stamps_ns: Array) -> Array:
    """Interpolates a sensor's readings at these stamps."""
    order = np.argsort(series[0])
    known, wanted = series[0][order] - stamps_ns[0], stamps_ns - stamps_ns[0]
    return np.column_stack([np.interp(wanted, known, axis) for axis in series[1][order].T])


def samples_of(accelerometer: Series, gyro: Series | None) -> Iterator[ImuSample]:
    stamps_ns, specific_forces = accelerometer
    rates = None if gyro is None else resampled(gyro, stamps_ns)
    for index, stamp_ns in enumerate(stamps_ns.tolist()):
        rate = None if rates is None else tuple(rates[index].tolist())
        yield ImuSample(stamp_ns, tuple(specific_forces[index].tolist()), rate)
