"""The priors of the calibration, whose values may have been measured or guessed.

A wide prior on a measured value costs accuracy, and a narrow prior on a guessed one costs more. So
there are several priors to choose from, and the window uses the one that is most probable.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.estimation.evidence import Solved, under_priors
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import GaussianPrior
from gyroless_ros.core.factors.states import (
    BASE_POSITION,
    BASE_ROTATION,
    EXTRINSIC,
    LENS,
    WHEEL_ERRORS,
)
from gyroless_ros.core.factors.wheels import Wheels
from gyroless_ros.core.geometry.lens import ROUGH_LENS
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.local_mapper.window.hypotheses import SMOOTHING, InertialHypotheses
from gyroless_ros.core.stages.local_mapper.window.observability import is_excited
from gyroless_ros.core.stages.local_mapper.window.window import Window

# The σs of each term's systematic error, which a longer run does not reduce.
_LENS_FLOOR = np.array([0.007, 0.02, 0.05, 0.004, 0.004])
_MEASURED_LENS = _LENS_FLOOR / 500
# The σs of a base pose that comes from a robot's drawing, in radians and metres.
_GIVEN_BASE_TURN, _GIVEN_BASE_PLACE = 0.05, 0.1
# A wheel's radius is right to a few percent, unless it was guessed or is another robot's.
_SOUND_WHEELS, _ROUGH_WHEELS = np.array([[0.03, 0.1, 0.05], [0.3, 0.3, 0.05]])
_WHEELS_FLOOR = np.array([0.015, 0.01, 0.005])
_LOG_ODDS = -2.5  # the prior log odds that a value is rough although it is not marked as rough


class NarrowOrWide:
    """Two priors for one variable. The `floor` is the σ that no amount of data goes below."""

    def __init__(
        self, variable: Variable, narrow: Array, wide: Array, floor: Array, is_rough: bool = False
    ) -> None:
        self._variable, self._narrow, self._wide, self._floor = variable, narrow, wide, floor
        self._informations = np.array([np.diag(narrow**-2), np.diag(wide**-2)])
        self._means = np.zeros((2, len(floor)))
        self._is_rough = self.is_wide = is_rough
        self.log_odds = _LOG_ODDS
        """The log odds of the wide prior against the narrow one."""
        self.covariance = np.diag(wide**2)
        """The posterior covariance under the wide prior, even if the narrow one is in use."""

    @property
    def sigmas(self) -> Array:
        return self._wide if self.is_wide else self._narrow

    @property
    def is_contested(self) -> bool:
        """Whether the data have begun to favour the wide prior."""
        return self.log_odds > _LOG_ODDS / 2

    def review(self, window: Window, covariance: Array) -> None:
        """Update the odds of both priors, from a solution that used the present one."""
        own = window.state.layout.slices[self._variable]
        present = self._means[0], self._informations[int(self.is_wide)]
        solved = Solved(window.state[self._variable], covariance[own, own], *present)
        evidence, _, covariances = under_priors(
            solved, self._floor, self._means, self._informations
        )
        (narrow, wide), self.covariance = evidence.tolist(), covariances[1]
        self.log_odds += SMOOTHING * (_LOG_ODDS + min(wide - narrow, 20) - self.log_odds)
        self.is_wide = self._is_rough or self.log_odds > 0


class CalibrationPriors:
    def __init__(self, is_lens_rough: bool, is_mounting_rough: bool, bias_sigma: float) -> None:
        self.lens = NarrowOrWide(LENS, _MEASURED_LENS, ROUGH_LENS, _LENS_FLOOR, is_lens_rough)
        self.wheels = NarrowOrWide(WHEEL_ERRORS, _SOUND_WHEELS, _ROUGH_WHEELS, _WHEELS_FLOOR)
        self.inertial = InertialHypotheses(bias_sigma, is_mounting_rough)

    def apply(self, window: Window) -> None:
        layout = window.state.layout
        sigmas = layout.sigmas.copy()
        sigmas[layout.indices[LENS]] = self.lens.sigmas
        if Wheels in window:
            sigmas[layout.indices[WHEEL_ERRORS]] = self.wheels.sigmas
            if window[Wheels].is_measured:
                sigmas[layout.indices[BASE_ROTATION]] = _GIVEN_BASE_TURN
                sigmas[layout.indices[BASE_POSITION]] = _GIVEN_BASE_PLACE
        window.put(GaussianPrior(sigmas))
        window.put(self.inertial.prior)

    def doubt(self, window: Window, covariance: Array) -> Array:
        """Return the covariance to add to `covariance`, for the priors that were not chosen."""
        doubt = 0 * covariance if self.inertial.doubt is None else self.inertial.doubt.copy()
        if variance := self.inertial.unrevealed_variance:
            turn = window.state.layout.indices[EXTRINSIC]
            doubt[turn, turn] += variance
        return doubt

    def review(self, window: Window, covariance: Array, is_scale_found: bool, is_new: bool) -> None:
        if LENS not in window.held:
            self.lens.review(window, covariance)
        if Wheels in window:
            self.wheels.review(window, covariance)
        if EXTRINSIC not in window.held:
            # A wrong scale would look like a wrong extrinsic. But a rough calibration may never
            # give a good scale, so then it is enough that the window is no longer new.
            is_settled = is_scale_found or (self.lens.is_wide and not is_new)
            if is_settled and is_excited(window[Preintegration].links):
                self.inertial.reveal_extrinsic()
            was_gross = self.inertial.is_gross
            self.inertial.review(window, covariance, self.lens.is_wide, is_new)
            # The fault explains the residuals so far, so we reset the variance factor.
            if self.inertial.is_gross and not was_gross:
                window.put(replace(window[Preintegration], variance_factor=1.0))
