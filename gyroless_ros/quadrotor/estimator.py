"""The filter with its guards, its phases and its camera."""

import math
from bisect import bisect_right
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.core.arguments import (
    as_array,
    check_choice,
    check_flag,
    check_kind,
    check_optional,
)
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, exp, unit
from gyroless_ros.core.inputs.arguments import check_gyro_sample
from gyroless_ros.core.inputs.gyro import GyroGuard, RestDetector
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import AccelerometerIntrinsics, ImuSample, Mounting, Tracks
from gyroless_ros.quadrotor.flight import FlightDetector
from gyroless_ros.quadrotor.heading import VisualHeading
from gyroless_ros.quadrotor.manifold import up_in_body
from gyroless_ros.quadrotor.model import Rotors, predicted_reading
from gyroless_ros.quadrotor.motors import KINDS, MotorGuard
from gyroless_ros.quadrotor.ukf import BIAS, COEFFICIENTS, TILT, VELOCITY, YAW, DragUkf

_MAX_STEP = 0.1  # s. One reading says nothing of a longer gap.
_MAX_MOTOR_AGE_NS = 200_000_000
_MAX_GYRO_BIAS = 0.1  # rad/s
_FLIGHT_DENSITY = np.array([0.015, 0.015, 0.1])  # m/s²·√s
_PARKED_DENSITY = 0.02
_SPINNING_DENSITY = 0.3  # it may be leaving the ground already
_TAKE_OFF_SIGMA = 0.08  # m/s
_CLIMB_DENSITY = 0.3  # m/s·√s
_HISTORY = 1000  # samples by which a frame may be late
_GYRO_BIAS_SIGMA, _PARKED_BIAS_SIGMA = 0.005, 0.001  # rad/s, before and after a rest
_BLIND_AFTER_NS = 500_000_000
_THRUST = slice(COEFFICIENTS.start, COEFFICIENTS.start + 1)


@dataclass(frozen=True, eq=False)
class FlightState:
    """A quadrotor's estimated state.

    The body's z is along the thrust. World z is up, and yaw starts at zero.
    """

    stamp_ns: int
    flying: bool
    world_from_body: Array
    attitude_covariance: Array
    """(3, 3) rad², about the world's axes."""
    velocity: Array
    """m/s in the body frame."""
    velocity_covariance: Array
    angular_velocity: Array
    position: Array
    """Metres, by dead reckoning: it drifts without bound."""
    bias: Array
    coefficients: Array
    """Thrust in m/s², side drag and axial drag in 1/s, each at the take-off's hover speed."""


class QuadrotorEstimator:
    """Estimates a quadrotor's attitude and velocity from its IMU and a model of rotor drag.

    Call `step` with each IMU sample, and with the motors' readings whenever there are new ones.
    """

    def __init__(
        self,
        motors: str = "speed",
        problems: Problems | None = None,
        accelerometer: AccelerometerIntrinsics | None = None,
    ) -> None:
        check_choice("motors", motors, KINDS)
        check_optional("problems", problems, Problems)
        check_optional("accelerometer", accelerometer, AccelerometerIntrinsics)
        self._accelerometer = accelerometer
        self.problems = problems or Problems()
        self.guard = GyroGuard(self.problems)
        self._commanded = motors != "speed"
        self._motors = MotorGuard(motors, self.problems)
        self.reset()

    def reset(self) -> None:
        self.ukf: DragUkf | None = None
        self._flight, self._rest = FlightDetector(), RestDetector()
        self._stamp_ns = self._motors_ns = 0
        self._speeds: Array | None = None
        self._hover, self._unlevelled = 1.0, 0.0
        self._bias_sigma, self._yaw_sigma = _GYRO_BIAS_SIGMA, 0.0
        self._heading = VisualHeading()
        self._history: deque[FlightState] = deque(maxlen=_HISTORY)
        self._corrections: deque[tuple[int, float]] = deque(maxlen=_HISTORY)
        self._rate: Array = np.zeros(3)
        self._gyro_bias: Array = np.zeros(3)
        self._position: Array = np.zeros(3)

    def step(self, sample: ImuSample, motors: ArrayLike | None = None) -> FlightState | None:
        """Processes one sample, and returns the state.

        It returns None if the sample was dropped, and `problems` then says why.
        """
        check_gyro_sample(sample)
        if motors is not None:
            as_array("the motors' speeds", motors)
        clean = self.guard.accept(sample)
        if clean is None:
            return None
        if self.guard.jumped:
            self.reset()
        specific_force = np.array(clean.acceleration)
        if self._accelerometer:
            specific_force = self._accelerometer.corrected(specific_force)
        gap, self._stamp_ns = (clean.stamp_ns - self._stamp_ns) * 1e-9, clean.stamp_ns
        self._take_motors(motors)
        if self.ukf is None:
            self.ukf = DragUkf(up_in_body(unit(specific_force)))
            return self._state(self.ukf, 0.0)
        elapsed = min(gap, _MAX_STEP)
        if gap > 2 * _MAX_STEP:
            self.ukf.inflate_covariance(min(gap, 1.0))
        if clean.angular_velocity is not None:
            self._rate = np.array(clean.angular_velocity) - self._gyro_bias
        if not self._corrections or self._stamp_ns - self._corrections[-1][0] > _BLIND_AFTER_NS:
            self._yaw_sigma += self._bias_sigma * elapsed
        (self._fly if self._flight.flying else self._stand)(self.ukf, elapsed, specific_force)
        return self._state(self.ukf, elapsed)

    def observe(self, tracks: Tracks, mounting: Mounting, reject_outliers: bool = True) -> bool:
        """Corrects the yaw with a frame's tracks, which may be late.

        Returns whether they gave a yaw.
        """
        check_kind("tracks", tracks, Tracks)
        check_kind("the mounting", mounting, Mounting)
        check_flag("reject_outliers", reject_outliers)
        stamp_ns = tracks.stamp_ns + round(mounting.time_offset * 1e9)
        place = bisect_right(self._history, stamp_ns, key=lambda state: state.stamp_ns)
        if self.ukf is None or place == 0:
            return False
        then = self._history[place - 1]
        ahead = (stamp_ns - then.stamp_ns) * 1e-9
        if ahead > _MAX_STEP:
            return False
        since = sum(change for at_ns, change in self._corrections if at_ns >= then.stamp_ns)
        rotation = exp(since * UP) @ then.world_from_body @ exp(then.angular_velocity * ahead)
        rotation = rotation @ mounting.camera_from_imu.T
        position = then.position + then.world_from_body @ then.velocity * ahead
        position = position - rotation @ mounting.imu_in_camera
        found = self._heading.step(tracks, rotation, position, reject_outliers)
        if found is not None:
            yaw = self.ukf.mean[YAW]
            self.ukf.observe_yaw(yaw + found[0], found[1])
            self._corrections.append((self._stamp_ns, self.ukf.mean[YAW] - yaw))
        return found is not None

    def _take_motors(self, readings: ArrayLike | None) -> None:
        if readings is not None:
            speeds = self._motors.speeds(readings, self._hover if self._flight.flying else None)
            if speeds is not None:
                self._speeds, self._motors_ns = speeds, self._stamp_ns
        if self._stamp_ns - self._motors_ns > _MAX_MOTOR_AGE_NS:
            self._speeds = None

    def _fly(self, ukf: DragUkf, elapsed: float, specific_force: Array) -> None:
        if self._speeds is None:
            self.problems.report(
                "motors missing", "no motor readings in flight; velocity drifts until they return"
            )
            ukf.predict(elapsed, self._rate, specific_force)
            return
        relative = self._speeds / self._hover
        count = len(relative)
        rotors = Rotors(sum(relative.tolist()) / count, float(relative @ relative) / count)
        ukf.predict(elapsed, self._rate, rotors)
        expected = predicted_reading(ukf.mean[VELOCITY], ukf.coefficients, rotors) + ukf.mean[BIAS]
        ukf.observe_specific_force(specific_force, _FLIGHT_DENSITY**2 / elapsed, rotors)
        self._unlevelled += elapsed
        # The thrust of a command sags with the battery, which looks just like a climb's drag.
        if self._commanded and self._unlevelled > _MAX_STEP:
            ukf.observe_level_flight(_CLIMB_DENSITY**2 / self._unlevelled)
            self._unlevelled = 0.0
        self._flight.watch_flight(elapsed, specific_force[2] - expected[2])
        if not self._flight.flying:
            ukf.inflate_covariance(0.2)  # the touch-down may have saturated the gyro
            ukf.assume(VELOCITY, np.zeros(3), 0.01)

    def _stand(self, ukf: DragUkf, elapsed: float, specific_force: Array) -> None:
        square = 0.0 if self._speeds is None else float(np.mean(self._speeds**2))
        still = self._rest.step(elapsed, self._rate + self._gyro_bias, specific_force)
        if still and square == 0 and math.hypot(*self._rest.rate) < _MAX_GYRO_BIAS:
            self._gyro_bias = self._rest.rate
            self._bias_sigma = _PARKED_BIAS_SIGMA
        ukf.predict(elapsed, self._rate, None)
        ukf.observe_specific_force(
            specific_force, (_SPINNING_DENSITY if square else _PARKED_DENSITY) ** 2 / elapsed
        )
        ukf.assume(VELOCITY, np.zeros(3), 0.01)
        self._flight.watch_ground(elapsed, self._rate, specific_force, square)
        if square and ukf.tilt[2] < 0:
            self.problems.report(
                "upside down",
                "the rotors turn while the IMU's z points down; give its readings with z along "
                "the thrust (forward, left, up)",
            )
        if self._flight.flying:
            self._hover = self._flight.hover_speed
            ukf.assume(_THRUST, np.log([GRAVITY]), 0.05)
            ukf.assume(VELOCITY, self._flight.climb * UP, _TAKE_OFF_SIGMA)
            if not self._flight.seen_parked:  # it may have been in the air all along
                ukf.assume(BIAS, ukf.mean[BIAS], 0.08)  # without a take-off, little shows it
                ukf.inflate_covariance(1.0)

    def _state(self, ukf: DragUkf, elapsed: float) -> FlightState:
        rotation, velocity = ukf.world_from_body, ukf.mean[VELOCITY].copy()
        self._position = self._position + rotation @ velocity * elapsed
        # How the world's axes see a step along each tangent.
        (a, b), (c, d) = (rotation[:2] @ up_in_body(ukf.frame.T[:2]).T).tolist()
        axes, covariance = np.array([[c, d], [-a, -b]]), np.zeros((3, 3))
        covariance[:2, :2] = axes @ ukf.covariance[TILT, TILT] @ axes.T
        covariance[2, 2] = ukf.covariance[YAW, YAW] + self._heading.drift + self._yaw_sigma**2
        state = FlightState(
            stamp_ns=self._stamp_ns,
            flying=self._flight.flying,
            world_from_body=rotation,
            attitude_covariance=covariance,
            velocity=velocity,
            velocity_covariance=ukf.covariance[VELOCITY, VELOCITY].copy(),
            angular_velocity=self._rate,
            position=self._position,
            bias=ukf.mean[BIAS].copy(),
            coefficients=ukf.coefficients,
        )
        self._history.append(state)
        return state
