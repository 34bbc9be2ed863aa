"""A calibration with its standard deviations, and its file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from gyroless_ros.calibrate.evidence import Evidence
from gyroless_ros.calibrate.fit import Fit, Trace
from gyroless_ros.core.factors.states import (
    BIAS,
    EXTRINSIC,
    GAIN,
    GYRO_BIAS,
    LENS,
    LEVER_ARM,
    READOUT,
    TIME_OFFSET,
)
from gyroless_ros.core.geometry.lens import corrected_camera
from gyroless_ros.core.geometry.rotations import Array, level, skew, to_quaternion
from gyroless_ros.core.learnt import with_sigma
from gyroless_ros.core.values import AccelerometerIntrinsics, Calibration, Mounting
from gyroless_ros.io.calibration import save_calibration
from gyroless_ros.io.files import PathLike

_MIN_READOUT = 0.002
# Systematic errors that the fit cannot observe.
_AXIS_SIGMA = 0.002  # rad: a given principal point is off by about a pixel
_LENS_SIGMA = 0.01  # an estimated lens leaves out tangential and higher terms
_STAMP_SIGMA = 0.0005  # s: stamps follow the exposure time


class Sigmas(NamedTuple):
    """The standard deviations of a `Result`. A field is None if it was not estimated."""

    rotation: Array
    """(3,) radians, about the camera's axes."""
    lever_arm: Array
    time_offset: float
    bias: Array
    readout_time: float
    focal: float | None
    """Pixels."""
    radial: Array | None
    centre: Array | None
    gyro_bias: Array | None
    matrix: Array | None = None
    """(3, 3) the σ of each entry of the accelerometer's matrix."""


class InitialState(NamedTuple):
    """The IMU's attitude and velocity at the first image that was used."""

    stamp_ns: int
    world_from_imu: Array
    """With zero yaw."""
    tilt_sigma: float
    velocity: Array
    """m/s in the IMU's frame."""
    velocity_sigma: Array


@dataclass(frozen=True, eq=False)
class Result:
    """A calibration, with its standard deviations and the other estimates of the fit."""

    calibration: Calibration
    sigmas: Sigmas
    bias: Array
    """The accelerometer's bias in m/s²."""
    gyro_bias: Array | None
    initial: InitialState
    hinted: bool
    """Whether the hint was needed to determine the rotation."""
    trace: Trace

    def summary(self) -> list[str]:
        """A line for each estimate, with one standard deviation."""
        mounting, camera, sigmas = self.calibration.mounting, self.calibration.camera, self.sigmas
        turn = Rotation.from_matrix(mounting.camera_from_imu).as_rotvec()
        gains = 1 / mounting.intrinsics.matrix.diagonal()
        gain_sigmas = None if sigmas.matrix is None else sigmas.matrix.diagonal() * gains**2
        rows: list[tuple[str, Any, Any, float, int, str]] = [
            ("rotation vector", turn, sigmas.rotation, 180 / np.pi, 2, "°"),
            ("lever arm", mounting.imu_in_camera, sigmas.lever_arm, 1e3, 0, " mm"),
            ("time offset", mounting.time_offset, sigmas.time_offset, 1e3, 1, " ms"),
            ("accelerometer bias", self.bias, sigmas.bias, 1, 3, " m/s²"),
            ("accelerometer gains", gains, gain_sigmas, 1, 3, ""),
            ("readout time", self.calibration.readout_time, sigmas.readout_time, 1e3, 1, " ms"),
            ("focal length", camera.fx, sigmas.focal, 1, 1, " px"),
            ("principal point", [camera.cx, camera.cy], sigmas.centre, 1, 1, " px"),
            ("radial terms", camera.distortion[:2], sigmas.radial, 1, 3, ""),
        ]
        if self.gyro_bias is not None:
            start = self.initial
            tilt = Rotation.from_matrix(start.world_from_imu).as_euler("xyz")[:2]
            rows += [
                ("gyro bias", self.gyro_bias, sigmas.gyro_bias, 1, 4, " rad/s"),
                ("initial roll, pitch", tilt, start.tilt_sigma, 180 / np.pi, 2, "°"),
                ("initial velocity", start.velocity, start.velocity_sigma, 1, 3, " m/s"),
            ]
        lines = [
            f"{name:<20}{with_sigma(value, sigma, scale, digits)}{unit}"
            for name, value, sigma, scale, digits, unit in rows
            if sigma is not None
        ]
        return lines + ["the device's known axes determined the rotation"] * self.hinted

    def save(self, path: PathLike) -> None:
        """Writes the calibration in Kalibr's camchain layout, with the other estimates and σs."""
        sigmas, start = self.sigmas, self.initial
        extra = {
            "rotation_std": sigmas.rotation,
            "translation_std": sigmas.lever_arm,
            "timeshift_cam_imu_std": sigmas.time_offset,
            "readout_time_std": sigmas.readout_time,
            "focal_length_std": sigmas.focal,
            "radial_terms_std": sigmas.radial,
            "principal_point_std": sigmas.centre,
            "accelerometer_matrix_std": sigmas.matrix,
            "accelerometer_bias_std": sigmas.bias,
            "rotation_from_hint": self.hinted or None,
        }
        if self.gyro_bias is not None:
            extra |= {
                "gyro_bias": self.gyro_bias,
                "gyro_bias_std": sigmas.gyro_bias,
                "initial_stamp_ns": start.stamp_ns,
                "initial_attitude": to_quaternion(start.world_from_imu),
                "initial_tilt_std": start.tilt_sigma,
                "initial_velocity": start.velocity,
                "initial_velocity_std": start.velocity_sigma,
            }
        save_calibration(path, self.calibration, {k: v for k, v in extra.items() if v is not None})

    def plot(self, path: PathLike) -> None:
        """Draws the measured and fitted specific force, and the residuals, to an image file."""
        from gyroless_ros.calibrate.plot import plot_fit

        plot_fit(self.trace, self.summary(), Path(path))


def summarise(evidence: Evidence, fit: Fit, first_seconds: float, hinted: bool) -> Result:
    """Builds a `Result` from a fit. `first_seconds` is the time of the first keyframe."""
    state, lens, given = fit.state, fit.state.lens, evidence.accelerometer
    known, gyro = evidence.camera_is_known, evidence.use_gyro
    assert fit.trace is not None
    of_lens, unseen = fit.sigmas_of(LENS), _AXIS_SIGMA if known else _LENS_SIGMA
    sigmas = Sigmas(
        np.hypot(fit.sigmas_of(EXTRINSIC), unseen),
        fit.sigmas_of(LEVER_ARM),
        np.hypot(fit.sigmas_of(TIME_OFFSET), _STAMP_SIGMA).item(),
        fit.sigmas_of(BIAS),
        fit.sigmas_of(READOUT).item(),
        None if known else float(np.hypot(of_lens[0], unseen) * lens.fx),
        None if known else of_lens[1:3],
        None if known else np.hypot(of_lens[3:], unseen) * lens.focal * (1 + state[LENS][0]),
        fit.sigmas_of(GYRO_BIAS) if gyro else None,
        fit.sigmas_of(GAIN).reshape(3, 3) * np.linalg.norm(given.matrix, axis=0),
    )
    readout = evidence.readout_time
    if abs(extra := state[READOUT].item()) >= max(3 * sigmas.readout_time, _MIN_READOUT):
        readout += extra
    camera, turn = (lens, np.eye(3)) if known else corrected_camera(lens, state[LENS])
    gains = np.eye(3) + state[GAIN].reshape(3, 3)
    intrinsics = AccelerometerIntrinsics(gains, state[BIAS]).after(given)
    mounting = Mounting(
        turn @ state.camera_from_imu,
        turn @ state[LEVER_ARM],
        state[TIME_OFFSET].item(),
        intrinsics=intrinsics,
    )
    return Result(
        Calibration(replace(camera, is_rough=False), mounting, readout),
        sigmas,
        intrinsics.bias,
        state[GYRO_BIAS] if gyro else None,
        _initial_state(evidence.frames[0].stamp_ns + round(first_seconds * 1e9), fit),
        hinted,
        fit.trace,
    )


def _initial_state(stamp_ns: int, fit: Fit) -> InitialState:
    state, camera = fit.state, fit.state.rotations[0]
    attitude, velocity = camera @ state.camera_from_imu, state.velocities[0]
    # The error of the IMU's attitude is the sum of the keyframe's error and the mounting's.
    by_errors = np.hstack([np.eye(3, 9), camera])
    by_velocity = attitude.T @ (skew(velocity) @ by_errors + np.eye(3, 12, 6))
    tilt = np.diag(by_errors @ fit.first_covariance @ by_errors.T)[:2]
    speed = np.diag(by_velocity @ fit.first_covariance @ by_velocity.T)
    return InitialState(
        stamp_ns,
        level(attitude[2]),
        float(np.sqrt(tilt.max())),
        velocity @ attitude,
        np.sqrt(speed),
    )
