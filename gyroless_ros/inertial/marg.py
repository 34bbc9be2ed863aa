"""Attitude from a gyro, an accelerometer and, where there is one, a magnetometer."""

import math

import numpy as np
from numpy.typing import ArrayLike

from gyroless_ros.core.arguments import as_array, check_flag, check_optional
from gyroless_ros.core.geometry.rotations import Array, exp, level
from gyroless_ros.core.inputs.arguments import check_gyro_sample, check_parameters
from gyroless_ros.core.inputs.gyro import GyroGuard, RestDetector
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.values import Attitude, ImuSample, Status
from gyroless_ros.inertial.ekf import (
    ACCELEROMETER_BIAS,
    ATTITUDE,
    GYRO_BIAS,
    RATE,
    VELOCITY,
    RateAttitudeEkf,
    triad,
)
from gyroless_ros.inertial.increment import Increment
from gyroless_ros.inertial.iron import Iron
from gyroless_ros.inertial.magnetometer import FieldMonitor, JumpFilter

_STEP, _CORRECT_EVERY = 0.019, 0.039  # s, just under the usual periods' multiples
_GYRO_BIAS_SIGMA, _MAX_GYRO_BIAS = 0.03, 0.1  # rad/s
_VELOCITY_TIME = 0.5  # s for which a velocity lasts
_PLAUSIBLE_SPEED = 1.5  # times the typical one
_REST_RATE = 0.01  # rad/s. A steady turn slower than this passes for bias.
_REST_RATE_DENSITY, _REST_TILT_DENSITY = 5e-4, 2e-3  # rad/√s, rad·√s
# Indoors the field's errors last for seconds, so they dwarf the sensor's noise.
_FIELD_DENSITY = 0.03  # rad·√s, of the field's direction
_FIELD_LAG_DENSITY = 0.02  # s·√s
_EARTH_FIELD = (15.0, 100.0)  # µT, with a margin for buildings
_STEEPEST = 0.05  # the least share of the field that must be horizontal


class MargFilter:
    """Estimates the attitude from a gyro, an accelerometer and an optional magnetometer.

    With a magnetometer, the world's axes are east, north and up. Without one, yaw starts at zero.
    """

    def __init__(
        self,
        iron: Iron | None = None,
        parameters: Parameters | None = None,
        problems: Problems | None = None,
        detect_rest: bool = True,
    ) -> None:
        check_optional("iron", iron, Iron, "give load_iron(path)")
        check_parameters(parameters)
        check_optional("problems", problems, Problems)
        check_flag("detect_rest", detect_rest)
        self.problems = problems or Problems()
        self.guard = GyroGuard(self.problems)
        self._iron, self._detect_rest = iron, detect_rest
        self._parameters = parameters or Parameters()
        self.reset()

    def reset(self) -> None:
        self.ekf: RateAttitudeEkf | None = None
        self.jump_filter = JumpFilter()
        self._monitor: FieldMonitor | None = None
        self._rest = RestDetector()
        self._stamp_ns = self._field_ns = 0
        self._specific_force: Array = np.zeros(3)
        self._rate: Array = np.zeros(3)
        self._increment = Increment()
        self._begin_epoch()

    @property
    def has_heading(self) -> bool:
        """Whether yaw is from magnetic east."""
        return self._monitor is not None

    def step(self, sample: ImuSample, field: ArrayLike | None = None) -> Attitude | None:
        """Processes one sample, and returns the attitude, or None if the sample was dropped.

        `field` is a new magnetometer reading in µT, along the IMU's axes.
        """
        check_gyro_sample(sample)
        if field is not None:
            as_array("the magnetic field", field, 3)
        clean = self.guard.accept(sample)
        if clean is None:
            return None
        if self.guard.jumped:
            self.reset()
        self.advance(clean, field)
        return self.attitude(clean.stamp_ns)

    def advance(self, sample: ImuSample, field: ArrayLike | None = None) -> None:
        """Take in a sample that has passed a guard."""
        self._specific_force, settings = np.array(sample.acceleration), self._parameters
        gyro = None if sample.angular_velocity is None else np.array(sample.angular_velocity)
        reading = None if field is None else np.asarray(field, float)
        if reading is not None and not 0 < math.hypot(*reading.tolist()) < 1e9:
            reading = None  # how a log marks the rows between a slow magnetometer's readings
        if reading is not None and self._iron is not None:
            reading = self._iron.correct(reading)
        elapsed = (sample.stamp_ns - self._stamp_ns) * 1e-9
        if self.ekf is None:
            self.ekf = RateAttitudeEkf(
                level(self._specific_force),
                _GYRO_BIAS_SIGMA,
                settings.bias_sigma,
                settings.bias_walk,
            )
            self._stamp_ns = self._field_ns = sample.stamp_ns
            self._step(self.ekf, 1e-6, gyro, self._specific_force, reading)
        elif gyro is None or elapsed >= _STEP:
            self.catch_up()
            self._stamp_ns = sample.stamp_ns
            self._step(self.ekf, elapsed, gyro, self._specific_force, reading)
        else:
            self._stamp_ns, self._rate = sample.stamp_ns, gyro - self.ekf.state[GYRO_BIAS]
            self._increment.add(elapsed, self._rate, self._specific_force, reading)
            if self._increment.seconds >= _STEP:
                self.catch_up()

    def catch_up(self) -> None:
        """Bring `ekf` up to the last sample."""
        increment, self._increment = self._increment, Increment()
        if self.ekf is not None and increment.seconds:
            rate, specific_force, field = increment.summary()
            latest, gyro = self._rate, rate + self.ekf.state[GYRO_BIAS]
            self._step(self.ekf, increment.seconds, gyro, specific_force, field)
            self._rate = latest

    def attitude(self, stamp_ns: int) -> Attitude:
        """Returns the estimate, extrapolated to a stamp just after the last sample's."""
        ekf = self.ekf or RateAttitudeEkf(np.eye(3), 0.0, self._parameters.bias_sigma, 0.0)
        ahead = min((stamp_ns - self._stamp_ns) * 1e-9, _CORRECT_EVERY)
        rotation = ekf.world_from_imu @ self._increment.turn
        if ahead > 0:
            rotation = rotation @ exp(self._rate * ahead)
        state, covariance = ekf.state.copy(), ekf.covariance.copy()
        return Attitude(
            stamp_ns=stamp_ns,
            status=Status.TRACKING if self.ekf else Status.NO_GRAVITY,
            world_from_imu=rotation,
            world_from_camera=rotation,
            covariance=covariance[ATTITUDE, ATTITUDE],
            angular_velocity=self._rate,
            angular_velocity_covariance=covariance[RATE, RATE],
            acceleration=self._specific_force - state[ACCELEROMETER_BIAS],
            bias=state[ACCELEROMETER_BIAS],
            bias_covariance=covariance[ACCELEROMETER_BIAS, ACCELEROMETER_BIAS],
        )

    def _step(
        self,
        ekf: RateAttitudeEkf,
        elapsed: float,
        gyro: Array | None,
        specific_force: Array,
        field: Array | None,
    ) -> None:
        ekf.advance(elapsed, gyro, specific_force)
        self._rate = ekf.state[RATE].copy()
        self._span += elapsed
        self._specific_forces += ekf.world_from_imu @ (
            specific_force - ekf.state[ACCELEROMETER_BIAS]
        )
        self._resting &= gyro is not None and self._rest.step(elapsed, gyro, specific_force)
        if field is not None:
            self._add_field(ekf, field)
        if self._span >= _CORRECT_EVERY:
            self._correct(ekf)
            self._begin_epoch()

    def _begin_epoch(self) -> None:
        """The slow sensors are summed in the world frame between corrections."""
        self._span = self._field_weight = 0.0
        self._specific_forces: Array = np.zeros(3)
        self._fields: Array = np.zeros(3)
        self._resting = self._detect_rest

    def _add_field(self, ekf: RateAttitudeEkf, reading: Array) -> None:
        strength, (weakest, strongest) = math.hypot(*reading), _EARTH_FIELD
        if self._iron is None and self._monitor is None and not weakest < strength < strongest:
            self.problems.report(
                "field not the Earth's",
                f"the magnetometer reads {strength:.3g} µT, which is not the Earth's field, so yaw "
                "follows the gyro alone; calibrate it with 'gyroless marg --fit-iron'",
            )
            return
        elapsed, self._field_ns = (self._stamp_ns - self._field_ns) * 1e-9, self._stamp_ns
        rate, rotation = math.hypot(*ekf.state[RATE]), ekf.world_from_imu
        if self._monitor is None:
            self._monitor = FieldMonitor(rotation @ reading)
            self._face_north(ekf, rotation @ reading)
            return
        jumps = self.jump_filter.jumps
        steady = self.jump_filter.step(reading, rotation, rate, elapsed, self._monitor.field)
        if self.jump_filter.jumps > jumps:
            self.problems.report("field jumps", "the magnetic field jumped; subtracting the step")
        if steady is None:
            return
        field = rotation @ steady
        if not self._monitor.step(field, rate, elapsed):
            self.problems.report(
                "field disturbed", "the magnetic field is disturbed; yaw follows the gyro meanwhile"
            )
        elif self._monitor.renewed:
            self._face_north(ekf, field)
        else:
            weight = min(elapsed, 0.5) / (_FIELD_DENSITY**2 + (_FIELD_LAG_DENSITY * rate) ** 2)
            self._fields += weight * field
            self._field_weight += weight

    def _face_north(self, ekf: RateAttitudeEkf, field: Array) -> None:
        ekf.turn_world(math.atan2(field[0], field[1]), 1.0)
        self.jump_filter = JumpFilter()
        self._begin_epoch()

    def _correct(self, ekf: RateAttitudeEkf) -> None:
        rotation, span = ekf.world_from_imu, self._span
        margin = 3 * math.sqrt(np.trace(ekf.covariance[GYRO_BIAS, GYRO_BIAS]))
        turning = math.dist(self._rest.rate, ekf.state[GYRO_BIAS])
        resting = self._resting and turning < min(_REST_RATE + margin, _MAX_GYRO_BIAS)
        # At rest the specific force is gravity. In motion only its integral stays bounded, which
        # levels the filter; TRIAD then takes the filter's own up.
        up = self._specific_forces @ rotation if resting else rotation[2]
        flat = math.hypot(*self._fields[:2]) / (math.hypot(*self._fields) + 1e-30)
        tilt_variance = _REST_TILT_DENSITY**2 / span if resting else None
        if flat > _STEEPEST:
            yaw_variance = 1 / (self._field_weight * flat**2)
            yaw_variance += (ekf.covariance[3, 3] + ekf.covariance[4, 4]) / (flat**2 * span)
            ekf.observe_attitude(triad(up, self._fields @ rotation), tilt_variance, yaw_variance)
        elif resting:
            ekf.observe_attitude(triad(up, rotation[1]), tilt_variance, None)
        if resting:
            ekf.observe_zero(RATE, _REST_RATE_DENSITY**2 / span)
        speed = self._parameters.typical_speed
        # A tilt error leaks gravity into the velocity. That is how a gyro that saturates, or whose
        # bias runs away as it warms, gives itself away.
        excess = math.hypot(*ekf.state[VELOCITY][:2]) / speed - _PLAUSIBLE_SPEED
        if excess > 0:
            ekf.inflate_gyro_noise(span * excess**2)
        ekf.observe_zero(VELOCITY, 2 * speed**2 * _VELOCITY_TIME / span)
