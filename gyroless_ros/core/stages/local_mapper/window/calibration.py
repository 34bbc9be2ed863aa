"""The priors of the calibration, whose lens and extrinsic may have been measured or guessed.

Letting a measured value move costs accuracy, and holding a guessed one costs more. So each of the
two has a narrow prior and a wide one, and the window uses the one that is more probable.
"""

import math

import numpy as np

from gyroless_ros.core.estimation.variables import Layout, Variable
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import GaussianPrior
from gyroless_ros.core.factors.states import EXTRINSIC, LENS
from gyroless_ros.core.geometry.lens import ROUGH_LENS
from gyroless_ros.core.geometry.rotations import Array, inverse
from gyroless_ros.core.stages.local_mapper.window.observability import is_excited
from gyroless_ros.core.stages.local_mapper.window.window import Window

# How far sound data put each from its true value, however long they last. An accelerometer's gains
# and skew look like a turn of the extrinsic.
_LENS_FLOOR, _EXTRINSIC_FLOOR = np.array([0.007, 0.02, 0.05, 0.004, 0.004]), math.radians(0.3)
# Measured; from a drawing; by a ruler.
_EXTRINSIC_SIGMAS = np.radians([0.2, 1.5, 3.0])
_LOG_ODDS = -2.5  # that a value which is not marked as rough is rough after all
_SMOOTHING = 0.15  # the newest keyframe's share, for a poor map can mislead for a few of them


class SwitchedPrior:
    def __init__(self, variable: Variable, narrow: Array, wide: Array, is_rough: bool) -> None:
        self.variable, self._narrow, self._wide = variable, narrow, wide
        self._is_rough, self.is_wide = is_rough, False
        self.log_odds = _LOG_ODDS
        """Of the wide prior against the narrow one."""
        self.mean, self.covariance = 0 * wide, np.diag(wide**2)
        """The posterior under the wide prior, whichever is in use."""

    @property
    def sigmas(self) -> Array:
        return self._wide if self.is_wide else self._narrow

    def review(self, window: Window, covariance: Array, floor: Array | float, odds: float) -> None:
        """Weigh both priors by a solution that was found under the present one."""
        indices, identity = window.state.layout.indices[self.variable], np.eye(len(self._wide))
        # Without its prior, the posterior is what the data alone say. We then add the floor's
        # variance to that, so that a long run cannot override a good calibration.
        posterior = inverse(covariance[indices[:, None], indices])
        information = posterior - identity / self.sigmas**2
        limit = inverse(identity + information * floor**2)
        information, vector = limit @ information, limit @ posterior @ window.state.vector[indices]
        evidences = []
        for sigmas in (self._narrow, self._wide):
            total = information + identity / sigmas**2
            self.covariance = inverse(total)
            self.mean = self.covariance @ vector
            evidences.append((self.mean @ vector - np.linalg.slogdet(total * sigmas**2)[1]) / 2)
        log_odds = odds + min(evidences[1] - evidences[0], 20)
        self.log_odds += _SMOOTHING * (log_odds - self.log_odds)
        self.is_wide = self._is_rough or self.log_odds > 0

    @property
    def is_contested(self) -> bool:
        """Whether the data have begun to speak against the given value."""
        return self.log_odds > _LOG_ODDS / 2

    def doubt(self, value: Array) -> Array:
        """What to add to the attitude's covariance, for an error of this value."""
        if self._is_rough or self.is_wide:
            return self.covariance
        probability = 1 / (1 + math.exp(-max(self.log_odds, -50)))
        return probability * np.outer(self.mean - value, self.mean - value)


class CalibrationPriors:
    def __init__(self, is_lens_rough: bool, is_mounting_rough: bool) -> None:
        measured, drawn, ruled = np.outer(_EXTRINSIC_SIGMAS, np.ones(3))
        self.lens = SwitchedPrior(LENS, _LENS_FLOOR / 500, ROUGH_LENS, is_lens_rough)
        self.lens.is_wide = is_lens_rough
        wide = drawn if is_mounting_rough else ruled
        self.extrinsic = SwitchedPrior(EXTRINSIC, measured, wide, is_mounting_rough)

    def factor(self, layout: Layout) -> GaussianPrior:
        sigmas = layout.sigmas.copy()
        for prior in (self.lens, self.extrinsic):
            sigmas[layout.indices[prior.variable]] = prior.sigmas
        return GaussianPrior(sigmas)

    def review(self, window: Window, covariance: Array, is_scale_found: bool, is_new: bool) -> None:
        if LENS not in window.held:
            self.lens.review(window, covariance, _LENS_FLOOR, _LOG_ODDS)
        # A wrong scale would look like a wrong extrinsic. But a rough calibration may never give a
        # good scale, so then it is enough that the window is no longer new.
        is_settled = is_scale_found or (self.lens.is_wide and not is_new)
        if EXTRINSIC not in window.held and is_settled and is_excited(window[Preintegration].links):
            # An accelerometer that fits badly has larger systematic errors too.
            gain = min(max(window[Preintegration].variance_factor / 0.3, 1), 6)
            # Someone who has guessed the lens has seldom measured the mounting.
            odds = -_LOG_ODDS if self.lens.is_wide else _LOG_ODDS
            self.extrinsic.review(window, covariance, gain * _EXTRINSIC_FLOOR, odds)
