"""What is known of the window's shared states before any measurement.

These priors are added at every solve and never marginalised, so each counts once and may change.
A calibration may be measured or guessed. Letting a measured one move costs accuracy, so the priors
of the lens and the extrinsic start narrow, and widen as the data ask for it.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS, ROUGH_LENS
from gyroless_ros.core.geometry.rotations import GRAVITY, IDENTITY, Array, inverse, length
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.information import Information
from gyroless_ros.core.stages.local_mapper.landmark_table import WINDOW
from gyroless_ros.core.stages.local_mapper.window_state import (
    CALIBRATION,
    EXTRINSIC,
    LENS,
    LEVER_ARM,
    READOUT,
    SCALE,
    SHARED,
    TIME_OFFSET,
    UP,
    WindowState,
)
from gyroless_ros.core.values import Mounting
from gyroless_ros.kernels import kernel

SCENE_DEPTH = 4.0
"""Metres, between a desk's and a street's."""
NEAREST_SCENE = 0.7
"""Metres, nearer than which a whole scene seldom is."""
_DEPTH_FACTOR = 10.0  # as one σ: so wide that it counts only while nothing else is known
_GRAVITY_SIGMA = 0.03  # m/s², between the equator and a pole
_TIME_OFFSET_SIGMA = 0.05  # s, as drivers that stamp on arrival are late
_LEVER_ARM_SIGMA = 0.06  # m, as a ruler or a guess of zero is off
_READOUT_SIGMA = 0.02  # s, as a rolling shutter that the calibration leaves out has
_HELD = 1e-6

# The terms of `geometry.lens`: as measured, and as far as sound data put them
# from a measured calibration, however long they last.
_GOOD_LENS = np.full(LENS_TERMS, 1e-4)
_LENS_FLOOR = np.array([0.007, 0.02, 0.05, 0.004, 0.004])
_ROUGH_LENS_INFORMATION = np.diag(ROUGH_LENS**-2)
_LENS_FALLS, _LENS_STANDS = 13.0, 3.0  # χ² of the data against the given lens

# Measured, from a drawing, by a ruler, by eye.
_EXTRINSIC_SIGMAS = np.radians([0.2, 1.0, 3.0, 12.0])
_EXTRINSIC_FLOOR = math.radians(0.3)  # by which an accelerometer's gains and skew pass for a turn
# An accelerometer that fits worse than this variance factor has larger such errors, up to a limit.
_QUIET_FACTOR, _MAX_FLOOR_GAIN = 0.3, 6.0
_KNOWN_SCALE = 0.1  # σ of the scale, above which a wrong scale passes for a wrong extrinsic
# The probability of each. Who guessed the lens has seldom measured the mounting.
_WITH_GOOD_LENS, _WITH_ROUGH_LENS = (0.65, 0.05, 0.29, 0.01), (0.05, 0.2, 0.7, 0.05)
_IF_DRAWN = 1e-9, 0.9, 0.09, 0.01


class Priors:
    def __init__(
        self, parameters: Parameters, preset: Preset, mounting: Mounting, is_lens_rough: bool
    ) -> None:
        self._learns, self._is_drawn = parameters.learn_calibration, mounting.is_rough
        self.scene_inverse_depth = 1.0
        self.lens_variances = ROUGH_LENS**2
        """As far as the data know it, even while the lens is being held."""
        odds = _IF_DRAWN if mounting.is_rough else _WITH_GOOD_LENS
        self.extrinsic_covariance: Array = np.eye(3) * (odds @ _EXTRINSIC_SIGMAS**2)
        self.extrinsic_doubt = self.extrinsic_covariance * (mounting.is_rough and self._learns)
        """The part of that which the attitude's covariance must add to the window's."""
        self._is_lens_guessed = self._is_lens_free = is_lens_rough
        self._doubts, self._usual_factor = 0, _QUIET_FACTOR
        self._means, self._sigmas = np.zeros(SHARED), np.full(SHARED, np.inf)
        self._sigmas[CALIBRATION] = _HELD
        if self._learns:
            self._sigmas[LEVER_ARM], self._sigmas[READOUT] = _LEVER_ARM_SIGMA, _READOUT_SIGMA
            self._sigmas[TIME_OFFSET] = _TIME_OFFSET_SIGMA if preset.time_offset else _HELD
            self._sigmas[LENS] = ROUGH_LENS if is_lens_rough else _GOOD_LENS
            self._sigmas[EXTRINSIC] = _EXTRINSIC_SIGMAS[0]

    def at(self, state: WindowState) -> Information:
        jacobian = np.diag(1 / self._sigmas)
        residuals = (state.vector[:SHARED] - self._means) / self._sigmas
        up = state.vector[UP]
        jacobian[UP.start, UP] = up / (length(up) * _GRAVITY_SIGMA)
        residuals[UP.start] = (length(up) - GRAVITY) / _GRAVITY_SIGMA
        depth, spread = state.scale / self.scene_inverse_depth, math.log(_DEPTH_FACTOR)
        jacobian[SCALE, SCALE] = 1 / (state.scale * spread)
        residuals[SCALE] = math.log(depth / SCENE_DEPTH) / spread
        # A scale near zero would free a wrong map of the accelerometer.
        residuals[UP.start + 1] = (NEAREST_SCENE / depth) ** 2
        jacobian[UP.start + 1, SCALE] = -2 * residuals[UP.start + 1] / state.scale
        return Information.of(jacobian, residuals)

    def review(
        self, state: WindowState, covariance: Array, variance_factor: float, is_excited: bool
    ) -> bool:
        """Weigh the calibration by a solution. Says whether the lens has just been overturned."""
        if not self._learns:
            return False
        was_free = self._is_lens_free
        self._review_lens(state, covariance)
        # While the specific force stays the same, the extrinsic is one more bias.
        if is_excited and covariance[SCALE, SCALE] < (_KNOWN_SCALE * state.scale) ** 2:
            self._review_extrinsic(state, covariance, variance_factor)
        return self._is_lens_free and not was_free

    def _review_lens(self, state: WindowState, covariance: Array) -> None:
        information, vector = self._data(LENS, state, covariance, _LENS_FLOOR)
        if_rough = inverse(information + _ROUGH_LENS_INFORMATION)
        chi_squared, self.lens_variances = vector @ if_rough @ vector, if_rough.diagonal()
        # A wrong minimum can look the same for a few keyframes.
        self._doubts = self._doubts + 1 if chi_squared > _LENS_FALLS else 0
        stays_free = self._is_lens_guessed or (self._is_lens_free and chi_squared > _LENS_STANDS)
        self._is_lens_free = bool(stays_free or self._doubts > WINDOW / 2)
        self._sigmas[LENS] = ROUGH_LENS if self._is_lens_free else _GOOD_LENS

    def _review_extrinsic(self, state: WindowState, covariance: Array, factor: float) -> None:
        """The prior stays narrow, and its mean follows that of the mixture's posterior."""
        self._usual_factor += (factor - self._usual_factor) / (2 * WINDOW)
        floor = _EXTRINSIC_FLOOR * min(max(self._usual_factor / _QUIET_FACTOR, 1), _MAX_FLOOR_GAIN)
        information, vector = self._data(EXTRINSIC, state, covariance, np.full(3, floor))
        means, covariances, evidences = _posteriors(information, vector, _EXTRINSIC_SIGMAS)
        odds = _WITH_ROUGH_LENS if self._is_lens_free else _WITH_GOOD_LENS
        weights = np.exp(evidences - evidences.max()) * (_IF_DRAWN if self._is_drawn else odds)
        weights /= weights.sum()
        self._means[EXTRINSIC] += (weights @ means - self._means[EXTRINSIC]) * 2 / WINDOW
        apart, within = means - state.vector[EXTRINSIC], covariances.T @ weights
        between = (apart.T * weights) @ apart
        self.extrinsic_covariance = between + within
        # A calibration that nothing speaks against is taken at its word.
        self.extrinsic_doubt = between + within * (self._is_drawn or self._is_lens_free)

    def _data(
        self, states: slice, state: WindowState, covariance: Array, floor: Array
    ) -> tuple[Array, Array]:
        """Information and its vector without the prior, and no surer than the floor."""
        prior = self._means[states], self._sigmas[states]
        return _likelihood(state.vector[states], covariance[states, states], *prior, floor)


@kernel
def _likelihood(
    mean: Array, covariance: Array, prior_mean: Array, prior_sigmas: Array, floor: Array
) -> tuple[Array, Array]:
    posterior, prior = inverse(covariance), prior_sigmas**-2
    information, vector = posterior - np.diag(prior), posterior @ mean - prior * prior_mean
    limit = inverse(np.eye(len(floor)) + information * floor**2)
    return limit @ information, limit @ vector


@kernel
def _posteriors(information: Array, vector: Array, sigmas: Array) -> tuple[Array, Array, Array]:
    """Means, covariances and log evidences of a turn, under a prior of each σ about zero."""
    variances = sigmas[:, None, None] ** 2
    gains = IDENTITY + information * variances
    covariances = variances * np.linalg.inv(gains)
    means = covariances @ vector
    return means, covariances, (means @ vector - np.linalg.slogdet(gains)[1]) / 2
