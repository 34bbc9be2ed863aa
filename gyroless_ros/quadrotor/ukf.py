"""The unscented Kalman filter on sphere × vectors × circle."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, exp
from gyroless_ros.quadrotor.manifold import (
    sphere_exp,
    sphere_log,
    tilt_rotation,
    turned,
    up_in_body,
    wrap,
    yaw_change,
)
from gyroless_ros.quadrotor.model import Rotors, predicted_reading

# Yaw comes last, so the Cholesky factor keeps it out of every other part's sigma points.
TILT, VELOCITY, BIAS, COEFFICIENTS, YAW = slice(0, 2), slice(2, 5), slice(5, 8), slice(8, 11), 11

_PARAMETERS = slice(BIAS.start, COEFFICIENTS.stop)
_SETTLING = 1.5  # s
_SPREAD = math.sqrt(3)
_WEIGHT = 1 / (2 * _SPREAD**2)
_START_SIGMAS = [0.2] * 2 + [0.01] * 3 + [0.2] * 3 + [0.05, 0.4, 0.4] + [1e-4]
_START_COEFFICIENTS = (GRAVITY, 0.3, 0.2)
_WALKS = [0.005] * 2 + [0.05, 0.05, 0.1] + [0.003] * 3 + [0.005] * 3 + [0.01]
"""Per √s."""
_SWAY_WALK = 0.045  # √s. Logs undersample quick corrections, so tilt blurs with their rate.
_CENTRE, _EYE = np.zeros((1, 12)), np.eye(3)
_UNSEEN_RATE, _UNSEEN_ACCELERATION = 0.15, np.array([1.5, 1.5, 0.5])
_GATE = 16.0  # the 99.9th percentile of χ² with three degrees of freedom


class DragUkf:
    """Coefficients are kept as logarithms, which holds them positive.

    A step of tilt is a turn about a level axis, and a step of yaw one about the vertical. Unlike
    steps of the two coordinates, these stay apart when the vehicle is upside down.
    """

    def __init__(self, tilt: Array) -> None:
        self.frame: Array = tilt_rotation(tilt)
        """Its columns are two tangents, carried along in parallel, and the tilt."""
        self.mean: Array = np.zeros(12)
        """The rows of the tilt stay zero."""
        self.mean[COEFFICIENTS] = np.log(_START_COEFFICIENTS)
        self.covariance: Array = np.diag(np.square(_START_SIGMAS))
        self._settling = 0.0
        self._densities = np.diag(np.square(_WALKS))

    @property
    def tilt(self) -> Array:
        return self.frame[:, 2]

    @property
    def world_from_body(self) -> Array:
        return exp(self.mean[YAW] * UP) @ tilt_rotation(self.tilt)

    @property
    def coefficients(self) -> Array:
        """Thrust in m/s², side drag and axial drag in 1/s, each at hover speed."""
        return np.exp(self.mean[COEFFICIENTS])

    def assume(self, rows: slice, values: Array, sigma: float) -> None:
        """Start part of the state afresh."""
        self.mean[rows] = values
        self.covariance[rows] = self.covariance[:, rows] = 0
        self.covariance[rows, rows] = sigma**2 * np.eye(len(values))

    def inflate_covariance(self, seconds: float) -> None:
        """Allow for this much unseen flight.

        Drag is the product of a coefficient and a velocity. While the velocity is a guess, fitting
        both sends them astray, so bias and coefficients are held until it has settled.
        """
        self.covariance[TILT, TILT] += (_UNSEEN_RATE * seconds) ** 2 * np.eye(2)
        self.covariance[VELOCITY, VELOCITY] += np.diag(seconds * _UNSEEN_ACCELERATION) ** 2
        self._settling = _SETTLING

    def predict(self, elapsed: float, rate: Array, drive: Rotors | Array | None) -> None:
        """`drive` is the rotors, or failing them the accelerometer, or None on the ground."""
        self._settling -= elapsed
        root = _SPREAD * np.linalg.cholesky(self.covariance).T
        points = self.mean + np.concatenate([_CENTRE, root, -root])
        tilts = sphere_exp(self.frame, points[:, TILT])
        moved = turned(tilts, rate * elapsed)
        if drive is not None:
            velocities = points[:, VELOCITY]
            if isinstance(drive, Rotors):
                specific_force = predicted_reading(
                    velocities, np.exp(points[:, COEFFICIENTS]), drive
                )
            else:
                specific_force = drive - points[:, BIAS]
            velocities = velocities + elapsed * (specific_force / 2 - GRAVITY * up_in_body(tilts))
            points[:, VELOCITY] = velocities @ exp(rate * elapsed) + elapsed / 2 * specific_force
        points[:, YAW] += yaw_change(self.tilt, rate * elapsed)

        # Deviations count from the central point, which keeps the covariance positive although
        # that point's weight is not. One step from it reaches the mean on the sphere.
        self.frame = self.frame @ tilt_rotation(moved[0] @ self.frame)
        points[:, TILT] = sphere_log(self.frame, moved)
        deviations = points[1:] - points[0]
        self.mean, self._moved = points[0], (points, deviations, moved)
        self.covariance = _WEIGHT * deviations.T @ deviations + self._densities * elapsed
        sway = _SWAY_WALK**2 * elapsed * (rate[0] ** 2 + rate[1] ** 2)
        self.covariance[0, 0] += sway
        self.covariance[1, 1] += sway
        self._move(_WEIGHT * deviations.sum(axis=0))

    def observe_specific_force(
        self, specific_force: Array, variances: Array | float, rotors: Rotors | None = None
    ) -> None:
        """The accelerometer: thrust and drag in flight, and with no rotors the ground's push.

        Call it right after `predict`, whose sigma points it uses.
        """
        points, deviations, tilts = self._moved
        if rotors is None:
            expected = GRAVITY * up_in_body(tilts)
        else:
            coefficients = np.exp(points[:, COEFFICIENTS])
            expected = predicted_reading(points[:, VELOCITY], coefficients, rotors)
        expected = expected + points[:, BIAS]
        spread = expected[1:] - expected[0]
        residual = specific_force - expected[0] - _WEIGHT * spread.sum(axis=0)
        innovation = _WEIGHT * spread.T @ spread + variances * _EYE
        self._update(_WEIGHT * deviations.T @ spread, innovation, residual)

    def observe_yaw(self, yaw: float, variance: float) -> None:
        """This is linear on the circle, so it needs no sigma points.

        It corrects the yaw alone: the camera was levelled by this filter's tilt, and would
        feed that tilt's errors back.
        """
        crossed = self.covariance[:, YAW:]
        residual = np.array([wrap(yaw - self.mean[YAW])])
        self._update(crossed, crossed[YAW:] + variance, residual, held=slice(0, YAW))

    def observe_level_flight(self, variance: float) -> None:
        """That the vehicle neither climbs nor sinks, to within `variance`."""
        up = up_in_body(self.tilt)
        crossed = self.covariance[:, VELOCITY] @ up[:, None]
        innovation = up[None] @ crossed[VELOCITY] + variance
        self._update(crossed, innovation, -up[None] @ self.mean[VELOCITY])

    def _update(
        self, crossed: Array, innovation: Array, residual: Array, held: slice | None = None
    ) -> None:
        information = np.linalg.inv(innovation) if len(residual) > 1 else 1 / innovation
        # A bump or a wild reading is weighed down, not refused, so the filter cannot lock out.
        gain = crossed @ information / max(1.0, float(residual @ information @ residual) / _GATE)
        learnt, step = gain @ crossed.T, gain @ residual
        if held or self._settling > 0:
            held = held or _PARAMETERS
            learnt[held, held] = step[held] = 0
        self.covariance = self.covariance - learnt
        self._move(step)

    def _move(self, step: Array) -> None:
        turn = np.array([-step[1], step[0], 0.0])
        twist = yaw_change(self.tilt, -up_in_body(self.frame @ turn))
        self.frame = self.frame @ exp(turn)
        self.mean = self.mean + step
        self.mean[TILT], self.mean[YAW] = 0, wrap(self.mean[YAW] + twist)
