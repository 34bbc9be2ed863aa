"""Section 4 of the paper: the scene's axes in every frame, associated and filtered."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, level, log, skew
from gyroless_ros.core.guarded import GuardedEstimator
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.vanishing_compass.axes import (
    UP_IN_UPRIGHT_CAMERA,
    associate,
    find_axes,
)
from gyroless_ros.core.stages.vanishing_compass.segments import SegmentDetector
from gyroless_ros.core.values import Attitude, Calibration, Frame, ImuSample, Status

_TURN, _RATE = slice(0, 3), slice(3, 6)
_RATE_WALK = 1.5  # rad/s/√s
_FIRST_RATE_SIGMA = 1.0
# A velocity says little of the next second, and kept for longer it would spin the estimate.
_COAST_S = 0.5
_FIT_INFLATION, _FIT_FLOOR = 4.0, math.radians(0.2)
_GATE = 30.0
_ACCELEROMETER_SMOOTHING = 0.3
_UNSEEN_COVARIANCE = np.diag([0.2**2, 0.2**2, math.pi**2])


class ConstantRateFilter:
    """An EKF of orientation and angular velocity. Its error is a turn about the camera's axes."""

    def __init__(self, scene_from_camera: Array, covariance: Array) -> None:
        self.scene_from_camera, self.rate = scene_from_camera, np.zeros(3)
        self.covariance = _FIRST_RATE_SIGMA**2 * np.eye(6)
        self.covariance[_TURN, _TURN] = covariance
        self._coasted = 0.0

    def predict(self, elapsed: float) -> None:
        span = min(elapsed, max(_COAST_S - self._coasted, 0.0))
        transition = self.transition(span)
        self.scene_from_camera = self.scene_from_camera @ exp(self.rate * span)
        self.covariance[_RATE, _RATE] += _RATE_WALK**2 * span * np.eye(3)
        self.covariance = transition @ self.covariance @ transition.T
        if span < elapsed:
            spread = self.covariance[_TURN, _TURN] + (elapsed - span) * np.eye(3)
            self.rate, self.covariance = np.zeros(3), _FIRST_RATE_SIGMA**2 * np.eye(6)
            self.covariance[_TURN, _TURN] = spread * min(1.0, math.pi**2 / spread.trace())
        self._coasted += elapsed

    def transition(self, span: float) -> Array:
        """The Jacobian of `span` seconds of constant rate, to second order in the turn."""
        turn, jacobian = skew(self.rate * span), np.eye(6)
        jacobian[_TURN, _TURN] = exp(-self.rate * span)
        jacobian[_TURN, _RATE] = span * (np.eye(3) - turn / 2 + turn @ turn / 6)
        return jacobian

    def update(self, scene_from_camera: Array, covariance: Array) -> bool:
        """False for a measurement too far from the prediction to be of the same axes."""
        residual = log(self.scene_from_camera.T @ scene_from_camera)
        precision = np.linalg.inv(self.covariance[_TURN, _TURN] + covariance)
        if residual @ precision @ residual > _GATE:
            return False
        gain = self.covariance[:, _TURN] @ precision
        self.scene_from_camera = self.scene_from_camera @ exp(gain[_TURN] @ residual)
        self.rate = self.rate + gain[_RATE] @ residual
        reduced = self.covariance - gain @ self.covariance[_TURN]
        self.covariance, self._coasted = (reduced + reduced.T) / 2, 0.0
        return True


class CameraGyroscope(GuardedEstimator):
    """Attitude from vanishing points alone. The accelerometer only picks which axis is up."""

    def __init__(self, calibration: Calibration, parameters: Parameters | None = None) -> None:
        self._camera_from_imu = calibration.mounting.camera_from_imu
        self._detector = SegmentDetector(calibration.camera, readout_time=calibration.readout_time)
        self._bias_variance = (parameters or Parameters()).bias_sigma ** 2
        super().__init__(calibration)

    def reset(self) -> None:
        self._filter: ConstantRateFilter | None = None
        self._world_from_scene = np.eye(3)
        self._specific_force: Array | None = None
        self._stamp_ns = 0

    def estimate(self, frame: Frame, samples: list[ImuSample]) -> Attitude | None:
        if samples:
            specific_force = np.mean([sample.acceleration for sample in samples], axis=0)
            before = specific_force if self._specific_force is None else self._specific_force
            self._specific_force = before + _ACCELEROMETER_SMOOTHING * (specific_force - before)
        if self._filter is not None:
            self._filter.predict((frame.stamp_ns - self._stamp_ns) * 1e-9)
        self._stamp_ns = frame.stamp_ns
        if self._specific_force is None:
            return self._report(Status.NO_GRAVITY)
        is_seen = self._observe(frame.image, self._specific_force)
        return self._report(Status.TRACKING if is_seen else Status.VISION_LOST)

    def _observe(self, image: Array, specific_force: Array) -> bool:
        with self._timed("segments"):
            segments = self._detector.detect(image, self._filter.rate if self._filter else None)
        with self._timed("axes"):
            axes = find_axes(segments)
        if axes is None:
            return False
        covariance = _FIT_INFLATION * axes.covariance + _FIT_FLOOR**2 * np.eye(3)
        expected = self._filter.scene_from_camera.T if self._filter else np.eye(3)
        up = self._camera_from_imu @ specific_force
        measured = associate(axes.camera_from_scene, expected, up).T
        if self._filter is not None:
            return self._filter.update(measured, covariance)
        self._filter = ConstantRateFilter(measured, covariance)
        scene_from_imu = measured @ self._camera_from_imu
        self._world_from_scene = level(UP @ scene_from_imu) @ scene_from_imu.T
        return True

    def _report(self, status: Status) -> Attitude:
        camera_from_imu, specific_force = self._camera_from_imu, self._specific_force
        if self._filter is None:
            upright = UP_IN_UPRIGHT_CAMERA @ camera_from_imu
            up = upright if specific_force is None else specific_force
            world_from_camera = level(up) @ camera_from_imu.T
            covariance = _UNSEEN_COVARIANCE.copy()
            rate, rate_covariance = np.zeros(3), _FIRST_RATE_SIGMA**2 * np.eye(3)
        else:
            world_from_camera = self._world_from_scene @ self._filter.scene_from_camera
            spread = self._filter.covariance
            covariance = world_from_camera @ spread[_TURN, _TURN] @ world_from_camera.T
            rate, rate_covariance = self._filter.rate, spread[_RATE, _RATE]
        return Attitude(
            stamp_ns=self._stamp_ns,
            status=status,
            world_from_imu=world_from_camera @ camera_from_imu,
            world_from_camera=world_from_camera,
            covariance=covariance,
            angular_velocity=rate @ camera_from_imu,
            angular_velocity_covariance=camera_from_imu.T @ rate_covariance @ camera_from_imu,
            acceleration=np.zeros(3) if specific_force is None else specific_force,
            bias=np.zeros(3),
            bias_covariance=self._bias_variance * np.eye(3),
        )
