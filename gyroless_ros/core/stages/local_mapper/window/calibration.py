"""The priors of the calibration, whose values may have been measured or guessed.

Letting a measured value move costs accuracy, and holding a guessed one costs more. So there are
several priors to choose from, and the window uses the one that is most probable.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.estimation.evidence import Likelihood
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import GaussianPrior
from gyroless_ros.core.factors.states import BASE_POSITION, BASE_ROTATION, EXTRINSIC, LENS
from gyroless_ros.core.factors.wheels import Wheels
from gyroless_ros.core.geometry.lens import ROUGH_LENS
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.local_mapper.window.hypotheses import SMOOTHING, InertialHypotheses
from gyroless_ros.core.stages.local_mapper.window.observability import is_excited
from gyroless_ros.core.stages.local_mapper.window.window import Window

# How far sound data put each term from its true value, however long they last.
_LENS_FLOOR = np.array([0.007, 0.02, 0.05, 0.004, 0.004])
_MEASURED_LENS = _LENS_FLOOR / 500
_GIVEN_BASE = 0.05, 0.03  # σs of a robot's drawing, in radians and metres
_LOG_ODDS = -2.5  # that a lens which is not marked as rough is rough after all


class LensPrior:
    """A narrow prior or a wide one."""

    def __init__(self, is_rough: bool) -> None:
        self._is_rough = self.is_wide = is_rough
        self.log_odds = _LOG_ODDS
        """Of the wide prior against the narrow one."""
        self.covariance = np.diag(ROUGH_LENS**2)
        """The posterior's under the wide prior, whichever is in use."""

    @property
    def sigmas(self) -> Array:
        return ROUGH_LENS if self.is_wide else _MEASURED_LENS

    @property
    def is_contested(self) -> bool:
        """Whether the data have begun to speak against the given value."""
        return self.log_odds > _LOG_ODDS / 2

    def review(self, window: Window, covariance: Array) -> None:
        """Weigh both priors by a solution that was found under the present one."""
        indices, zero = window.state.layout.indices[LENS], np.zeros(LENS.size)
        likelihood = Likelihood.from_posterior(
            window.state[LENS],
            covariance[indices[:, None], indices],
            zero,
            np.diag(self.sigmas**-2),
        ).blurred(_LENS_FLOOR)
        informations = np.array([np.diag(one**-2) for one in (_MEASURED_LENS, ROUGH_LENS)])
        (narrow, wide), _, (_, self.covariance) = likelihood.under(zero, informations)
        self.log_odds += SMOOTHING * (_LOG_ODDS + min(wide - narrow, 20) - self.log_odds)
        self.is_wide = self._is_rough or self.log_odds > 0


class CalibrationPriors:
    def __init__(self, is_lens_rough: bool, is_mounting_rough: bool, bias_sigma: float) -> None:
        self.lens = LensPrior(is_lens_rough)
        self.inertial = InertialHypotheses(bias_sigma, is_mounting_rough)

    def apply(self, window: Window) -> None:
        layout = window.state.layout
        sigmas = layout.sigmas.copy()
        sigmas[layout.indices[LENS]] = self.lens.sigmas
        if Wheels in window and window[Preintegration].mounting.base:
            sigmas[layout.indices[BASE_ROTATION]], sigmas[layout.indices[BASE_POSITION]] = (
                _GIVEN_BASE
            )
        window.put(GaussianPrior(sigmas))
        window.put(self.inertial.prior)

    def doubt(self, window: Window, covariance: Array) -> Array:
        """What to add to that covariance, for the priors that were not chosen."""
        doubt = 0 * covariance if self.inertial.doubt is None else self.inertial.doubt.copy()
        turn = window.state.layout.indices[EXTRINSIC]
        doubt[turn, turn] += self.inertial.unrevealed_variance
        return doubt

    def review(self, window: Window, covariance: Array, is_scale_found: bool, is_new: bool) -> None:
        if LENS not in window.held:
            self.lens.review(window, covariance)
        if EXTRINSIC not in window.held:
            # A wrong scale would look like a wrong extrinsic. But a rough calibration may never
            # give a good scale, so then it is enough that the window is no longer new.
            is_settled = is_scale_found or (self.lens.is_wide and not is_new)
            if is_settled and is_excited(window[Preintegration].links):
                self.inertial.reveal_extrinsic()
            was_gross = self.inertial.is_gross
            self.inertial.review(window, covariance, self.lens.is_wide, is_new)
            if self.inertial.is_gross and not was_gross:  # which explains the misfit so far
                window.put(replace(window[Preintegration], variance_factor=1.0))
