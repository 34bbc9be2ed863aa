"""What may be wrong with the accelerometer and its mounting, as a choice among priors.

A bias, a gain and a turned extrinsic all move the direction in which gravity is felt, and only
motion tells them apart. So they are judged together. Each hypothesis is a model of the
accelerometer with a model of the mounting, and the window solves under the most probable one.
"""

import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.evidence import Likelihood
from gyroless_ros.core.estimation.variables import layout_of
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import InertialPrior
from gyroless_ros.core.factors.states import INERTIAL, PER_KEYFRAME, SHARED
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, inverse, length
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import Cause

SMOOTHING = 0.15
"""The newest keyframe's share of the evidence, for a poor map can mislead for a few of them."""


class _Accelerometer(NamedTuple):
    cause: Cause
    log_odds: float
    """Against a calibrated one. The other fields are σs."""
    bias: float | tuple[float, float, float]
    """m/s², beyond the parameter `bias_sigma`."""
    axis_gain: float | tuple[float, float, float]
    misalignment: float
    common_gain: float = 0.0


# A cheap part's figures are about half the limits in the data sheets of the ADXL345 and MPU-6050.
_ACCELEROMETERS = (
    _Accelerometer(Cause.NONE, 0.0, 0.0, 0.002, 0.001),
    _Accelerometer(Cause.CHEAP_PART, -2.5, 0.5, 0.03, 0.02),
    # A damaged part usually has its large bias on one axis.
    _Accelerometer(Cause.LARGE_BIAS, -5.5, (3.0, 0.1, 0.1), 0.01, 0.005),
    _Accelerometer(Cause.LARGE_BIAS, -5.5, (0.1, 3.0, 0.1), 0.01, 0.005),
    _Accelerometer(Cause.LARGE_BIAS, -5.5, (0.1, 0.1, 3.0), 0.01, 0.005),
    _Accelerometer(Cause.LARGE_BIAS, -6.0, 2.0, 0.03, 0.02),
    _Accelerometer(Cause.RANGE_SETTING, -5.0, 0.0, 0.002, 0.001),
    _Accelerometer(Cause.GAIN, -6.5, 0.1, 0.01, 0.005, 0.3),
    _Accelerometer(Cause.AXIS_GAINS, -7.0, 0.1, (0.4, 0.01, 0.01), 0.005),
    _Accelerometer(Cause.AXIS_GAINS, -7.0, 0.1, (0.01, 0.4, 0.01), 0.005),
    _Accelerometer(Cause.AXIS_GAINS, -7.0, 0.1, (0.01, 0.01, 0.4), 0.005),
)
_CAUSES = np.array([model.cause for model in _ACCELEROMETERS])
_LOG_ODDS = np.array([model.log_odds for model in _ACCELEROMETERS])
# The σs of an extrinsic rotation that was measured, taken from a drawing, or set by a ruler.
_MEASURED, _DRAWN, _RULED = np.radians([0.2, 1.5, 3.0])
_KNOCKED, _JOLTED = np.radians([15, 1.0])  # after a knock, without and with the turn that was seen
_ROUGH_LOG_ODDS = -2.5  # that a mounting which is not marked as rough is rough after all
_KNOCK_LOG_ODDS = -2.0  # once the readings have changed abruptly
_JOLT_LOG_ODDS = 1.0  # a light camera turns that fast more easily than the whole device
# How far sound data put the bias, the gain and the extrinsic from the truth, at any length.
_FLOOR = np.repeat([0.02, 0.003, math.radians(0.3)], [3, 9, 3])
_SMOOTHING_WHILE_NEW = 0.5
_LINKS_TO_JUDGE = 3
_MOST_EVIDENCE = 30.0  # against a hypothesis, so that it can come back
_CERTAIN = 0.95
_WIDE_SPAN = 3.0  # m/s²
_SIZE = layout_of(SHARED, PER_KEYFRAME, 1).size
_DIAGONAL = np.concatenate([np.zeros(3), np.eye(3).ravel(), np.zeros(3)])


class InertialHypotheses:
    """Arrays over the hypotheses have a row for each accelerometer and a column for each mounting:
    a measured one, a rough one, and one that was knocked by an unknown turn or by a seen one."""

    def __init__(self, bias_sigma: float, is_mounting_rough: bool) -> None:
        self._is_rough, self._is_extrinsic_revealed = is_mounting_rough, False
        self.has_changed, self._links_since_change = False, _LINKS_TO_JUDGE
        mountings = _MEASURED, _DRAWN if is_mounting_rough else _RULED, _KNOCKED, _JOLTED
        covariances = np.array(
            [[_covariance(one, bias_sigma, turn) for turn in mountings] for one in _ACCELEROMETERS]
        )
        self._informations = np.linalg.inv(covariances)
        self._extrinsics = np.zeros((len(mountings), 3))
        """The means of their priors."""
        self._lowest, self._highest = np.full(3, np.inf), np.full(3, -np.inf)
        """The steady forces so far."""
        self._jolt: Array | None = None
        self._evidence = np.zeros(covariances.shape[:2])
        self._probabilities = np.zeros(covariances.shape[:2])
        self._choose((0, 0), np.zeros(len(_FLOOR)), self._informations[0, 0])
        self.doubt: Array = np.zeros((_SIZE, _SIZE))
        """What the other hypotheses add to the covariance that the last review was given."""
        self.variances: Array = covariances[0, 1].diagonal()
        """Of the bias, the gain and the extrinsic, if the mounting is not taken as measured."""

    @property
    def cause(self) -> Cause:
        """What is wrong, if the data leave no real doubt about it."""
        of_accelerometers = np.bincount(_CAUSES, self._probabilities.sum(axis=1))
        _, rough, *knocks = self._probabilities.sum(axis=0)
        knocked = sum(knocks)
        best = of_accelerometers.argmax()
        is_certain = of_accelerometers[best] > _CERTAIN
        if best == Cause.AXIS_GAINS:
            # Noise makes any axis seem to read too much, unless its force has varied far more.
            axis = np.argmax(_ACCELEROMETERS[self._probabilities.sum(axis=1).argmax()].axis_gain)
            is_certain &= self._highest[axis] - self._lowest[axis] > _WIDE_SPAN
        if of_accelerometers[Cause.LARGE_BIAS :].sum() > _CERTAIN:
            return Cause(best) if is_certain else Cause.GAIN_OR_BIAS
        if rough + knocked > _CERTAIN:
            return Cause.KNOCK if self.has_changed and knocked > rough else Cause.EXTRINSIC
        return Cause(best) if is_certain else Cause.NONE

    @property
    def accelerometer(self) -> Cause:
        """The kind that the present prior is for."""
        return _ACCELEROMETERS[self._chosen[0]].cause

    def forget(self, window: Window, jolt: Array | None) -> None:
        """The readings have changed abruptly, so the evidence so far is about another sensor.

        Until a few links have shown what has changed, the bias alone takes it up.
        """
        self.has_changed = self._is_extrinsic_revealed = True
        self._evidence, self._links_since_change = np.zeros_like(self._evidence), 0
        mean = window.state.vector[window.state.layout.columns(INERTIAL, 0)[0]]
        if jolt is None or jolt is not self._jolt:  # or else this is the same knock, noticed again
            self._extrinsics[:] = mean[-3:]
        if jolt is not None:
            self._extrinsics[3] = self._extrinsics[0] - jolt
        self._jolt, self._lowest, self._highest = jolt, np.full(3, np.inf), np.full(3, -np.inf)
        information = self._informations[0, 0].copy()
        information[:3, :3] = np.eye(3) / GRAVITY**2
        self._choose((0, 0), mean, information)

    def review(
        self,
        window: Window,
        covariance: Array,
        is_extrinsic_revealed: bool,
        is_lens_rough: bool,
        is_new: bool,
    ) -> None:
        """Weigh all hypotheses by a solution that was found under the present one."""
        self._is_extrinsic_revealed |= is_extrinsic_revealed
        factor, columns = window[Preintegration], window.state.layout.columns(INERTIAL, 0)[0]
        own, prior = covariance[columns[:, None], columns], window[InertialPrior]
        # An accelerometer that fits badly has larger systematic errors too.
        floor = _FLOOR * min(max(factor.variance_factor / 0.3, 1), 6)
        mean = window.state.vector[columns]
        likelihood = Likelihood.from_posterior(
            mean, own, prior.mean, prior.root.T @ prior.root
        ).blurred(floor)
        if (newest := factor.links[-1]).duration:
            self._links_since_change += 1
            self._lowest = np.minimum(self._lowest, newest.steady_force)
            self._highest = np.maximum(self._highest, newest.steady_force)
        gains = _expected_gains(factor)
        log_odds = self._prior_log_odds(gains, is_lens_rough)
        is_live = np.isfinite(log_odds)
        is_live[self._chosen] = True
        rows, mountings = is_live.nonzero()
        means = (gains[rows, None] - 1) * _DIAGONAL
        units = 1 + means
        means[:, -3:] = self._extrinsics[mountings]
        informations = self._informations[is_live] / (units[:, :, None] * units[:, None])
        evidence, posteriors, covariances = likelihood.under(means, informations)

        # A new window judges all of its keyframes afresh each time, so it needs less smoothing.
        is_waiting = self._links_since_change < _LINKS_TO_JUDGE
        smoothing = _SMOOTHING_WHILE_NEW if is_new or is_waiting else SMOOTHING
        evidence = np.maximum(evidence - evidence.max(), -_MOST_EVIDENCE)
        self._evidence[is_live] += smoothing * (evidence - self._evidence[is_live])
        self._evidence[~is_live] = self._evidence[self._chosen]
        log_odds += self._evidence
        weights = np.exp(log_odds - log_odds.max())
        self._probabilities = weights / weights.sum()
        shares = self._probabilities[is_live]
        best = shares.argmax()

        # The published attitude is that of the present hypothesis, and each other one may be true.
        (present,) = np.flatnonzero((rows == self._chosen[0]) & (mountings == self._chosen[1]))
        apart = posteriors - (mean if is_waiting else posteriors[present])
        moments = covariances + apart[:, :, None] * apart[:, None]
        self.variances = shares @ moments.diagonal(axis1=1, axis2=2)
        self.variances[-3:] = np.maximum(
            self.variances[-3:], covariances[mountings.argmax()].diagonal()[-3:]
        )
        shares[present] *= self._chosen != (0, 0)
        following = covariance[:, columns] @ inverse(own)
        self.doubt = following @ np.tensordot(shares, moments, 1) @ following.T
        if not is_waiting:
            self._choose((int(rows[best]), int(mountings[best])), means[best], informations[best])

    def _choose(self, place: tuple[int, int], mean: Array, information: Array) -> None:
        self._chosen, self.prior = place, InertialPrior(mean, np.linalg.cholesky(information).T)

    def _prior_log_odds(self, gains: Array, is_lens_rough: bool) -> Array:
        """Minus infinity for a hypothesis that is not considered now."""
        mountings = np.array([0.0, -math.inf, -math.inf, -math.inf])
        if self._is_extrinsic_revealed and self._is_rough:
            mountings[:2] = -math.inf, 0.0
        elif self._is_extrinsic_revealed:
            # Someone who has guessed the lens has seldom measured the mounting.
            mountings[1] = -_ROUGH_LOG_ODDS if is_lens_rough else _ROUGH_LOG_ODDS
        mountings -= mountings.max()
        if self.has_changed:
            mountings[2] = _KNOCK_LOG_ODDS
        if self._jolt is not None:
            mountings[3] = _JOLT_LOG_ODDS
        log_odds = _LOG_ODDS[:, None] + mountings
        log_odds[(_CAUSES == Cause.RANGE_SETTING) & (gains == 1)] = -math.inf
        # A gross fault and a surprising mounting together are too rare to be worth the time.
        log_odds[np.ix_(_CAUSES > Cause.CHEAP_PART, mountings != 0)] = -math.inf
        return log_odds


def _covariance(model: _Accelerometer, bias_sigma: float, extrinsic_sigma: float) -> Array:
    gain = np.where(np.eye(3), model.axis_gain, model.misalignment).ravel()
    sigmas = np.concatenate([np.hypot([bias_sigma] * 3, model.bias), gain, [extrinsic_sigma] * 3])
    return np.diag(sigmas**2) + model.common_gain**2 * np.outer(_DIAGONAL, _DIAGONAL)


def _expected_gains(factor: Preintegration) -> Array:
    """For each model. A wrong range is a power of two, and the size of gravity tells which."""
    sizes = [length(link.mean_force) for link in factor.links if link.duration]
    gain = GRAVITY * len(sizes) / sum(sizes) if sizes else 1.0
    expected = {Cause.RANGE_SETTING: 2.0 ** round(math.log2(gain)), Cause.GAIN: gain}
    return np.array([expected.get(model.cause, 1.0) for model in _ACCELEROMETERS])
