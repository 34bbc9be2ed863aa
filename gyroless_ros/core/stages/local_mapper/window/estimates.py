"""Reads the estimates and their covariances from a solved window, for the stages and the user."""

import math

import numpy as np

from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.factors import states
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import WorldPrior
from gyroless_ros.core.factors.reprojection import Reprojection
from gyroless_ros.core.factors.rest import Rest
from gyroless_ros.core.factors.states import (
    BIAS,
    EXTRINSIC,
    POSITION,
    ROTATION,
    SCALE,
    UP,
    VELOCITY,
)
from gyroless_ros.core.factors.wheels import NO_ROLL, Wheels
from gyroless_ros.core.geometry.rotations import GRAVITY, IDENTITY, Array, length, log, skew
from gyroless_ros.core.stages.local_mapper.window.calibration import CalibrationPriors
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import (
    AccelerometerIntrinsics,
    Correction,
    InertialEstimate,
    Translation,
    WheelEstimate,
)

_FOUND_SCALE, _UNKNOWN_SCALE = 0.1, 2.0  # relative σs of the scale
_SHORTEST_S = 0.5  # A shorter window's cost is too far from quadratic to give the scale a σ.
_SKEW = math.radians(0.2)  # a σ of tilt, as even a good accelerometer's axes are misaligned
# A limit on the rotation's σ across the window. A view with many features gives a tenth of it.
_UNCERTAIN_TURN = math.radians(1.0)
_WIDEST_TURN = 0.2  # radians; the largest rotation that translation can mimic within one window
# The minimum σs of the time offset (s), the lever arm (m) and the readout time (s). Real recordings
# leave these errors however long they are.
_CALIBRATION_FLOORS = np.array([0.002, 0.02, 0.02, 0.02, 0.001])
_PLACES: dict[Variable, int | slice] = {
    states.TIME_OFFSET: Correction.TIME_OFFSET,
    states.LEVER_ARM: Correction.LEVER_ARM,
    states.READOUT: Correction.READOUT,
}


class Estimates:
    """The estimates since one start of a window. `epoch` is the stamp of that start."""

    def __init__(
        self, epoch: int = 0, correction: Correction | None = None, clock_shift: float = 0.0
    ) -> None:
        self._clock_shift = clock_shift
        self.epoch, self.correction = epoch, correction
        self.inertial: InertialEstimate | None = None
        self.scale_sigma, self._drifted, self._understated = _UNKNOWN_SCALE, 0.0, 0.0
        self._travelled: Array = np.zeros(3)

    @property
    def heading_variance(self) -> float:
        """The variance of the oldest keyframe's yaw since the start. It never falls."""
        return self._drifted + self._understated

    @property
    def is_scale_found(self) -> bool:
        return self.scale_sigma < _FOUND_SCALE

    def leave_oldest(self, window: Window) -> None:
        self._travelled = self._travelled + _displacement(window, 1)

    def read(self, window: Window, solution: Solution) -> Array:
        """Update the σs of scale and heading. Return the covariance of the newest states.

        It has the shared states and then the newest keyframe's, like a state of one keyframe.
        """
        state, layout = window.state, window.state.layout
        scale, positions, shared = state[SCALE].item(), state[POSITION], layout.shared_size
        jacobian = np.eye(shared + layout.stride + 1, layout.size)
        jacobian[shared:] = np.eye(layout.stride + 1, layout.size, layout.size - layout.stride)
        # The last row is the logarithm of the distance in metres from the oldest keyframe.
        baseline, at_scale = positions[-1] - positions[0], layout.indices[SCALE].item()
        jacobian[-1, layout.indices[POSITION][-1]] = baseline / (baseline @ baseline + 1e-18)
        jacobian[-1, at_scale] = 1 / scale
        covariance = solution.covariance_of(jacobian)
        # The scale's own variance includes that of the map's unit, which does not affect metres.
        variance = min(covariance[-1, -1], covariance[at_scale, at_scale] / scale**2)
        variance *= window[Preintegration].excess
        is_measured = window[WorldPrior].is_travel_measured
        if window[Preintegration].fixed_scale and not (self.is_scale_found or is_measured):
            variance = max(variance, self.scale_sigma**2)  # such links cannot measure the scale
        if sum(step.elapsed for step in window.steps) < _SHORTEST_S and not is_measured:
            variance = math.inf
        self.scale_sigma = min(math.sqrt(variance), _UNKNOWN_SCALE)
        at_heading = layout.indices[states.HEADING].item()
        # Neighbouring tracks have correlated errors, which about doubles the drift's variance.
        self._drifted = max(self._drifted, 2 * covariance[at_heading, at_heading])
        return covariance[:-1, :-1]

    def report(
        self,
        window: Window,
        covariance: Array,
        priors: CalibrationPriors,
        ambiguity: Array,
        nis: float,
    ) -> None:
        """Update `inertial` and `correction`.

        `ambiguity` is a rotation vector by which the newest keyframe may be off, beyond its
        covariance.
        """
        state, slices = window.state, window.state.layout.slices
        up, rotation, excess = state[UP], state[ROTATION][-1], window[Preintegration].excess
        of_rotation, of_velocity, of_up, of_bias, of_extrinsic = (
            slices[one] for one in (ROTATION, VELOCITY, UP, BIAS, EXTRINSIC)
        )
        jacobian = np.zeros((6, len(covariance)))
        jacobian[:3, of_rotation] = jacobian[3:, of_bias] = IDENTITY
        jacobian[:3, of_up], jacobian[:3, of_extrinsic] = skew(up / -(GRAVITY**2)), rotation
        doubt = priors.doubt(window, covariance)
        joint = jacobian @ (covariance + doubt) @ jacobian.T
        attitude = joint[:3, :3]
        attitude += ambiguity * ambiguity[:, None] + _SKEW**2 * min(excess, 30) * IDENTITY
        turn = covariance[of_rotation, of_rotation]
        spread = float(turn.trace())
        turn_variance = spread + length(ambiguity) ** 2
        # With a poor view, the cost is far from quadratic, and the Hessian understates the
        # variance.
        is_by_view = not (Wheels in window and window[Wheels].links[-1] is not NO_ROLL)
        understated = is_by_view * min(8 * spread / _UNCERTAIN_TURN**2, 30) * turn
        attitude += understated
        # Without a scale, the accelerometer cannot separate rotation from translation.
        if is_by_view and not self.is_scale_found:
            of_view = _turn_variance_of_a_flat_view(window)
            attitude += of_view / GRAVITY**2 * up * up[:, None]
            turn_variance += of_view
        self._understated += float(up @ understated @ up) / GRAVITY**2 / len(window.steps)
        self.inertial = InertialEstimate(
            up=up / length(up),
            bias=state[BIAS],
            covariance=joint,
            extrinsic_error=state[EXTRINSIC],
            nis=nis,
            translation=self._translation(
                window,
                covariance[of_velocity, of_velocity],
                doubt[slices[SCALE], slices[SCALE]].item(),
            ),
            heading=state[states.HEADING].item(),
            lever_arm=_lever_arm(window),
            is_uncertain=bool(turn_variance > _UNCERTAIN_TURN**2),
            gain=states.gain_matrix(state),
            wheels=_wheel_estimate(window, covariance),
            has_changed=priors.inertial.has_changed,
        )
        self.correction = self._correction(window, covariance, priors)

    def _correction(
        self, window: Window, covariance: Array, priors: CalibrationPriors
    ) -> Correction:
        state = window.state
        inertial = priors.inertial.variances
        of_bias, of_gain, of_extrinsic = inertial[:3], inertial[3:12], inertial[12:]
        columns = state.layout.columns(states.CALIBRATION, 0)[0]
        values, variances = state.vector[columns], covariance.diagonal()[columns]
        values[Correction.EXTRINSIC] = log(state[EXTRINSIC])
        values[Correction.TIME_OFFSET] += self._clock_shift
        variances[Correction.EXTRINSIC] = of_extrinsic
        variances[Correction.LENS] = priors.lens.covariance.diagonal()
        rest = slice(Correction.TIME_OFFSET, Correction.READOUT + 1)
        variances[rest] += _CALIBRATION_FLOORS**2
        # A held state has no variance in this solution, so it keeps the one that it had.
        before = self.correction.sigmas if self.correction else state.layout.sigmas[columns]
        for variable in window.held & _PLACES.keys():
            variances[_PLACES[variable]] = before[_PLACES[variable]] ** 2
        return Correction(
            values,
            np.sqrt(np.abs(variances)),
            AccelerometerIntrinsics(states.gain_matrix(state), state[BIAS]),
            AccelerometerIntrinsics(np.sqrt(of_gain).reshape(3, 3), np.sqrt(of_bias)),
            priors.inertial.cause,
            _wheel_estimate(window, covariance),
        )

    def _translation(self, window: Window, covariance: Array, doubt: float) -> Translation | None:
        """Return the position and velocity. `doubt` is the scale variance from other hypotheses."""
        if sum(step.elapsed for step in window.steps) < 0.1:  # the velocity would be mostly noise
            return None
        velocity, scale = window.state[VELOCITY][-1], window.state[SCALE].item()
        covariance = covariance * window[Preintegration].excess
        translation = Translation(
            scale_epoch=self.epoch,
            position=self._travelled + _displacement(window, -1),
            velocity=velocity,
            velocity_covariance=covariance,
            scale=scale,
            scale_sigma=min(math.sqrt(self.scale_sigma**2 + abs(doubt) / scale**2), _UNKNOWN_SCALE),
            is_at_rest=math.isfinite(window[Rest].links[-1].speed_sigma),
        )
        counted = velocity @ covariance @ velocity / (length(velocity) ** 2 + 1e-12) ** 2
        covariance += max(translation.relative_error**2 - counted, 0) * velocity * velocity[:, None]
        return translation


def _turn_variance_of_a_flat_view(window: Window) -> float:
    """Return the rotation's variance if only perspective separates it from a sideways step.

    The solver's covariance also relies on differences of depth, and over a short baseline those
    may be only noise that it has fitted.
    """
    landmarks = window.landmarks
    weights = landmarks.robust_weights * landmarks.precisions[-1] ** 2 + 1e-9
    offsets = landmarks.points[-1] - (landmarks.points[-1] @ weights)[:, None] / weights.sum()
    information = weights @ np.sum(offsets**2, axis=0) ** 2 / window[Reprojection].noise ** 2
    return float(1 / (information + _WIDEST_TURN**-2))


def _wheel_estimate(window: Window, covariance: Array) -> WheelEstimate | None:
    if Wheels not in window or window[Wheels].given is None:
        return None
    state = window.state
    (columns,) = state.layout.columns((states.WHEEL_ERRORS, states.WHEEL_TIME_OFFSET), 0)
    sigmas = np.sqrt(np.abs(covariance.diagonal()[columns]))
    return WheelEstimate(window[Wheels].base(state), state.vector[columns], sigmas)


def _lever_arm(window: Window) -> Array:
    return window[Preintegration].mounting.imu_in_camera + window.state[states.LEVER_ARM]


def _displacement(window: Window, slot: int) -> Array:
    """Metres that the accelerometer has moved from the oldest keyframe to this one."""
    rotations, positions = window.state[ROTATION], window.state[POSITION]
    swing = (rotations[slot] - rotations[0]) @ _lever_arm(window)
    return window.state[SCALE] * (positions[slot] - positions[0]) + swing
