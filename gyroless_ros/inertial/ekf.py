"""The EKF of angular rate and attitude, widened by what real sensors need.

The attitude's error is a small turn about the world's axes, so it takes three rows of the
covariance where a quaternion would take four and leave it singular.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, cross, exp, log, skew, unit

RATE, ATTITUDE, GYRO_BIAS, VELOCITY, ACCELEROMETER_BIAS, MAP = (
    slice(i, i + 3) for i in range(0, 18, 3)
)

_RATE_TIME, _RATE_SIGMA = 1.0, 5.0  # s and rad/s of the rate's Gauss-Markov process
_GYRO_DENSITY = 1e-3  # rad/√s
_GYRO_SCALE_DENSITY = 1e-3  # √s: errors of scale and alignment grow with the rate
_GYRO_BIAS_WALK = 2e-4  # rad/s/√s
_POOR_GYRO_DENSITY, _POOR_GYRO_BIAS_WALK = 0.01, 1e-3
_ACCELEROMETER_DENSITY = 0.02  # m/s/√s
_START_TILT_SIGMA = 0.3
_MAX_HOLD = 0.1  # s. One reading says nothing of a longer gap.

_EYE = np.eye(18)
_DIAGONAL = np.arange(18)


def triad(up: Array, field: Array) -> Array:
    """`world_from_body` in east, north, up. `up` is kept exactly; `field` gives only heading."""
    up = unit(up)
    east = unit(cross(field, up))
    return np.array([east, cross(up, east), up])


class RateAttitudeEkf:
    """Rate and attitude, the biases of both sensors, a velocity, and a visual map's attitude."""

    def __init__(
        self, world_from_imu: Array, gyro_bias_sigma: float, bias_sigma: float, bias_walk: float
    ) -> None:
        self.world_from_imu = world_from_imu
        self.world_from_map: Array = np.eye(3)
        self.state: Array = np.zeros(18)
        """The rows of the two attitudes stay zero."""
        sigmas = [_RATE_SIGMA, _START_TILT_SIGMA, gyro_bias_sigma, 1.0, bias_sigma, 0.0]
        self.covariance: Array = np.diag(np.repeat(sigmas, 3) ** 2)
        self.covariance[5, 5] = 0.0  # yaw counts from the start
        walks = [0.0, 0.0, _GYRO_BIAS_WALK, _ACCELEROMETER_DENSITY, bias_walk, 0.0]
        self._densities = np.repeat(walks, 3) ** 2

    def advance(self, elapsed: float, gyro: Array | None, specific_force: Array) -> None:
        """Predict the rate, correct it with the gyro, and turn by it. Without one, it decays."""
        decay = math.exp(-elapsed / _RATE_TIME)
        self.state[RATE] *= decay
        self.covariance[RATE] *= decay
        self.covariance[:, RATE] *= decay
        self.covariance[RATE, RATE] += _RATE_SIGMA**2 * (1 - decay**2) * _EYE[RATE, RATE]
        held = min(elapsed, _MAX_HOLD)
        if gyro is not None:
            residual = gyro - self.state[RATE] - self.state[GYRO_BIAS]
            self._update(_EYE[RATE] + _EYE[GYRO_BIAS], residual, _GYRO_DENSITY**2 / held)

        rate = self.state[RATE]
        self.world_from_imu = self.world_from_imu @ exp(rate * held)
        specific_force_in_world = self.world_from_imu @ (
            specific_force - self.state[ACCELEROMETER_BIAS]
        )
        self.state[VELOCITY] += (specific_force_in_world - GRAVITY * UP) * held
        jacobian = transition(self.world_from_imu, specific_force_in_world, held)
        noise = self._densities * elapsed
        noise[ATTITUDE] = _GYRO_SCALE_DENSITY**2 * (rate @ rate) * held
        noise[ATTITUDE] += min(elapsed - held, 1.0) ** 2  # unseen, it may have turned at 1 rad/s
        self.covariance = jacobian @ self.covariance @ jacobian.T
        self.covariance[_DIAGONAL, _DIAGONAL] += noise

    def observe_zero(self, rows: slice, variance: float) -> None:
        self._update(_EYE[rows], -self.state[rows], variance)
        self.covariance = (self.covariance + self.covariance.T) / 2

    def observe_attitude(
        self, measured: Array, tilt_variance: float | None, yaw_variance: float | None
    ) -> None:
        """A TRIAD attitude. A variance of None leaves that part of it out."""
        jacobian = _EYE[ATTITUDE].copy()
        # The accelerometer's bias tilts the measurement, but not the state.
        jacobian[:2, ACCELEROMETER_BIAS] = -(skew(UP) @ self.world_from_imu)[:2] / GRAVITY
        variances = np.array([tilt_variance, tilt_variance, yaw_variance], float)
        used = np.isfinite(variances)
        self._update(jacobian[used], log(measured @ self.world_from_imu.T)[used], variances[used])

    def inflate_gyro_noise(self, seconds: float) -> None:
        """Let the tilt and the gyro's bias move as a poor gyro would in this time."""
        self.covariance[ATTITUDE, ATTITUDE] += _POOR_GYRO_DENSITY**2 * seconds * np.eye(3)
        self.covariance[GYRO_BIAS, GYRO_BIAS] += _POOR_GYRO_BIAS_WALK**2 * seconds * np.eye(3)

    def turn_world(self, yaw: float, variance: float) -> None:
        """Take up a new zero of yaw, known to `variance`."""
        turn = exp(yaw * UP)
        self.world_from_imu, self.world_from_map = (
            turn @ self.world_from_imu,
            turn @ self.world_from_map,
        )
        self.state[VELOCITY] = turn @ self.state[VELOCITY]
        jacobian = _EYE.copy()
        for rows in (ATTITUDE, VELOCITY, MAP):
            jacobian[rows, rows] = turn
        jacobian[5] = 0
        self.covariance = jacobian @ self.covariance @ jacobian.T
        self.covariance[5, 5] = variance

    def attach_map(self, map_from_imu: Array) -> None:
        """Place a new map by the present attitude, whose error it then shares."""
        self.world_from_map = self.world_from_imu @ map_from_imu.T
        self.covariance[MAP] = self.covariance[ATTITUDE]
        self.covariance[:, MAP] = self.covariance[:, ATTITUDE]

    def observe_map(self, map_from_imu: Array, variance: float, drift: float) -> None:
        """The attitude in the map, which has wandered by the variance `drift` since last seen."""
        residual = log(self.world_from_map @ map_from_imu @ self.world_from_imu.T)
        jacobian = _EYE[ATTITUDE] - _EYE[MAP]
        # A far miss is vision's fault: let the map take it, and not the gyro's bias.
        expected = np.trace(jacobian @ self.covariance @ jacobian.T) + 3 * (variance + drift)
        drift += max(0.0, residual @ residual - 4 * expected)
        self.covariance[MAP, MAP] += drift * np.eye(3)
        self._update(jacobian, residual, variance)

    def _update(self, jacobian: Array, residual: Array, variances: Array | float) -> None:
        crossed = jacobian @ self.covariance
        innovation = crossed @ jacobian.T
        innovation.flat[:: len(residual) + 1] += variances
        gain = np.linalg.solve(innovation, crossed).T
        step = gain @ residual
        self.covariance = self.covariance - gain @ crossed
        self.world_from_imu = exp(step[ATTITUDE]) @ self.world_from_imu
        if step[MAP].any():
            self.world_from_map = exp(step[MAP]) @ self.world_from_map
        step[ATTITUDE] = step[MAP] = 0
        self.state += step


def transition(world_from_imu: Array, specific_force_in_world: Array, elapsed: float) -> Array:
    """The Jacobian of one step of attitude and velocity by the state's error."""
    jacobian = _EYE.copy()
    jacobian[ATTITUDE, RATE] = world_from_imu * elapsed
    jacobian[VELOCITY, ATTITUDE] = skew(specific_force_in_world * -elapsed)
    jacobian[VELOCITY, ACCELEROMETER_BIAS] = world_from_imu * -elapsed
    return jacobian
