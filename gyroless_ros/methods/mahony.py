"""Mahony's explicit complementary filter: the comparison that uses the gyro and no images."""

import math
from collections import deque

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, cross, exp, level, unit
from gyroless_ros.core.guarded import GuardedEstimator
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.values import Attitude, Calibration, Frame, ImuSample, Status

_PROPORTIONAL_GAIN = 1.0  # 1/s
_INTEGRAL_GAIN = 0.3  # 1/s²
_MAX_STEP = 0.25  # s. A reading says nothing of a longer gap.
_LEVELLING_NS = 250_000_000
# The filter keeps no covariance, so it reports a typical tilt error and an unknown yaw.
_COVARIANCE = np.diag([math.radians(3) ** 2, math.radians(3) ** 2, math.pi**2])
_RATE_SIGMA = 0.02


class Mahony(GuardedEstimator):
    """Gravity's direction corrects the integrated gyro, and the integral term learns its bias.

    The bias about the vertical shows only as the device tilts, so yaw drifts.
    """

    needs_gyro = True

    def __init__(self, calibration: Calibration, parameters: Parameters | None = None) -> None:
        self._mounting = calibration.mounting
        self._bias_variance = (parameters or Parameters()).bias_sigma ** 2
        super().__init__(calibration)

    def reset(self) -> None:
        self.gyro_bias: Array = np.zeros(3)
        self._world_from_imu: Array = np.eye(3)
        self._rate: Array = np.zeros(3)
        self._specific_force: Array = np.zeros(3)
        self._stamp_ns: int | None = None
        self._waiting: deque[ImuSample] = deque()

    def estimate(self, frame: Frame, samples: list[ImuSample]) -> Attitude | None:
        now_ns = frame.stamp_ns + round(self._mounting.time_offset * 1e9)
        self._waiting += samples
        with self._timed("mahony"):
            if self._stamp_ns is None:
                self._level(now_ns)
            while self._waiting and self._waiting[0].stamp_ns <= now_ns:
                self._update(self._waiting.popleft())
        return self._attitude(frame.stamp_ns, now_ns)

    def _level(self, now_ns: int) -> None:
        recent = [s.acceleration for s in self._waiting if s.stamp_ns >= now_ns - _LEVELLING_NS]
        if recent:
            self._specific_force = np.mean(recent, axis=0)
            self._world_from_imu, self._stamp_ns = level(self._specific_force), now_ns
        while self._waiting and self._waiting[0].stamp_ns <= now_ns:
            self._waiting.popleft()

    def _update(self, sample: ImuSample) -> None:
        elapsed = self._elapsed(sample.stamp_ns)
        gyro = np.array(sample.angular_velocity)
        self._specific_force = np.array(sample.acceleration)
        if np.isfinite(gyro).all():
            self._rate = gyro - self.gyro_bias
        predicted = self._world_from_imu @ exp(self._rate * elapsed)
        error = cross(unit(self._specific_force), predicted[2])
        self.gyro_bias = self.gyro_bias - _INTEGRAL_GAIN * elapsed * error
        self._world_from_imu = predicted @ exp(_PROPORTIONAL_GAIN * elapsed * error)
        self._stamp_ns = sample.stamp_ns

    def _elapsed(self, stamp_ns: int) -> float:
        return 0.0 if self._stamp_ns is None else min((stamp_ns - self._stamp_ns) * 1e-9, _MAX_STEP)

    def _attitude(self, stamp_ns: int, now_ns: int) -> Attitude:
        world_from_imu: Array = self._world_from_imu @ exp(self._rate * self._elapsed(now_ns))
        return Attitude(
            stamp_ns=stamp_ns,
            status=Status.NO_GRAVITY if self._stamp_ns is None else Status.TRACKING,
            world_from_imu=world_from_imu,
            world_from_camera=world_from_imu @ self._mounting.camera_from_imu.T,
            covariance=_COVARIANCE.copy(),
            angular_velocity=self._rate,
            angular_velocity_covariance=_RATE_SIGMA**2 * np.eye(3),
            acceleration=self._specific_force,
            bias=np.zeros(3),
            bias_covariance=self._bias_variance * np.eye(3),
        )
