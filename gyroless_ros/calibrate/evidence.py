"""What a calibration is made from: tracked pixels and inertial samples, with no images."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gyroless_ros.calibrate.stacks import chain, exps
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import AccelerometerIntrinsics

MAX_TIME_OFFSET = 0.25
"""Seconds by which the clocks may differ."""
_SAME_TIME = 1e-5  # seconds


class TrackedFrame(NamedTuple):
    stamp_ns: int
    ids: Array
    pixels: Array
    precisions: Array


class Imu:
    """IMU readings: `times` (N,) in seconds, `forces` (N, 3) in m/s², `rates` (N, 3) in rad/s.

    `means` averages the readings instead of sampling them, which avoids aliasing.
    """

    def __init__(self, times: Array, forces: Array, rates: Array | None = None) -> None:
        self.times, self.forces, self.rates = times, forces, rates
        readings = forces if rates is None else np.hstack([forces, rates])
        areas = (readings[1:] + readings[:-1]) / 2 * np.diff(times)[:, None]
        self._integrals = np.vstack([0 * readings[:1], areas.cumsum(axis=0)]).T

    @property
    def period(self) -> float:
        return float(np.median(np.diff(self.times)))

    def means(self, edges: Array) -> Array:
        """Returns the mean specific force, and any angular rate, between consecutive `edges`."""
        integrals = np.stack([np.interp(edges, self.times, row) for row in self._integrals], -1)
        return np.diff(integrals, axis=-2) / np.diff(edges)[..., None]

    def sampled_at(self, times: Array) -> tuple["Imu", Array]:
        """Returns the readings over the span of `times`, with a sample interpolated at each.

        It also returns the rows of those samples.
        """
        after = times.searchsorted(self.times).clip(1, len(times) - 1)
        apart = np.minimum(self.times - times[after - 1], times[after] - self.times)
        merged = np.sort(np.r_[times, self.times[apart > _SAME_TIME]])

        def resampled(readings: Array) -> Array:
            return np.column_stack([np.interp(merged, self.times, axis) for axis in readings.T])

        rates = None if self.rates is None else resampled(self.rates)
        return Imu(merged, resampled(self.forces), rates), merged.searchsorted(times)

    def attitudes(self, gyro_bias: Array) -> Array:
        """Integrates the gyro: (N, 3, 3) rotations from each sample's frame to the first one's."""
        turned = self._integrals[3:].T - self.times[:, None] * gyro_bias
        return chain(exps(np.diff(turned, axis=0, prepend=turned[:1])))

    def unbroken(self, starts: Array, ends: Array) -> Array:
        """Which spans of time have samples throughout."""
        gaps = np.diff(self.times) > max(0.05, 2.5 * self.period)
        missing = np.r_[0, np.cumsum(gaps)]
        before, after = (np.interp(at, self.times, missing) for at in (starts, ends))
        return (before == after) & (starts >= self.times[0]) & (ends <= self.times[-1])


@dataclass(frozen=True, eq=False)
class Evidence:
    """All that `solve` reads. It shares nothing mutable with the `Calibrator` that made it."""

    frames: tuple[TrackedFrame, ...] = ()
    imu: Imu | None = None
    """Its times count from the first frame's stamp."""
    camera: Camera | None = None
    camera_is_known: bool = True
    readout_time: float = 0.0
    hint: Array | None = None
    use_gyro: bool = False
    fault: str | None = None
    """Why the incoming samples are unusable, if they are."""
    accelerometer: AccelerometerIntrinsics = field(default_factory=AccelerometerIntrinsics)
    """The given intrinsics, which have been applied to `imu` already."""
