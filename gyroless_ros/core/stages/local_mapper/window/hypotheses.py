"""What may be wrong with the accelerometer and its mounting, as a choice among priors.

A bias, a gain and an error of the extrinsic rotation all change the measured direction of gravity,
and only motion tells them apart. So they are tested together. Each hypothesis pairs a model of the
accelerometer with a model of the mounting, and the window solves under the most probable one.
"""

import math

import numpy as np

from gyroless_ros.core.estimation.evidence import Solved, under_priors
from gyroless_ros.core.estimation.quadratic import cholesky
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import InertialPrior
from gyroless_ros.core.factors.states import INERTIAL
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, inverse, length
from gyroless_ros.core.stages.local_mapper.window import sensor_models
from gyroless_ros.core.stages.local_mapper.window.sensor_models import (
    ACCELEROMETERS,
    GAINS,
    Mount,
)
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import Cause

SMOOTHING = 0.15
"""The newest keyframe's share of the evidence. It is small because a map can be poor briefly."""
_SMOOTHING_WHILE_NEW = 0.5  # higher, because a new window relinearises all its keyframes each time
# The σs of the systematic errors of the bias, the gain and the extrinsic, in a run of any length.
_FLOOR = np.repeat([0.02, 0.003, math.radians(0.3)], [3, 9, 3])
_LINKS_TO_JUDGE = 3  # the links that are needed after a change, before a hypothesis is chosen
_MOST_EVIDENCE = 30.0  # the limit on the log evidence against a hypothesis, so that it can recover
_CERTAIN = 0.95
_WIDE_SPAN = 3.0  # m/s²; an axis's force must vary this much before its gain is reported
_SOUND = 0, int(Mount.MEASURED)
_EXTRINSIC = slice(-3, None)


class InertialHypotheses:
    """Chooses the prior.

    Its arrays have a row for each accelerometer and a column for each mount.
    """

    def __init__(self, bias_sigma: float, is_mounting_rough: bool) -> None:
        covariances = sensor_models.covariances(bias_sigma, is_mounting_rough)
        self._informations, self._is_rough = np.linalg.inv(covariances), is_mounting_rough
        self._mounts, self._gain = {Mount.MEASURED}, 1.0
        self._extrinsics = np.zeros((len(Mount), 3))
        """The mean of each mount's prior."""
        self._jolt: Array | None = None
        self._forces = _Range()
        self._links_since_change = _LINKS_TO_JUDGE
        self._evidence, self._probabilities = np.zeros((2, *covariances.shape[:2]))
        self._choose(_SOUND, np.zeros(len(_FLOOR)), self._informations[_SOUND])
        self._rough_variances = covariances[0, Mount.ROUGH].diagonal()
        self.doubt: Array | None = None
        """The covariance that the other hypotheses add to the one that `review` was last given."""
        self.variances: Array = self._rough_variances
        """The variances of the bias, the gain and the extrinsic, with a wide mounting prior."""

    @property
    def has_changed(self) -> bool:
        return Mount.KNOCKED in self._mounts

    @property
    def unrevealed_variance(self) -> float:
        """The variance of a rough extrinsic that the window still treats as measured."""
        return self._rough_variances[-1] * (self._is_rough and Mount.ROUGH not in self._mounts)

    @property
    def is_gross(self) -> bool:
        """Whether the present prior is for an accelerometer that is worse than a cheap one."""
        return ACCELEROMETERS[self._chosen[0]].cause > Cause.CHEAP_PART

    @property
    def cause(self) -> Cause:
        """The cause of the error, if its probability is above `_CERTAIN`."""
        of_rows, of_mounts = (self._probabilities.sum(axis).tolist() for axis in (1, 0))
        of_causes = [0.0] * len(Cause)
        for model, probability in zip(ACCELEROMETERS, of_rows, strict=True):
            of_causes[model.cause] += probability
        best = Cause(of_causes.index(max(of_causes)))
        is_certain = of_causes[best] > _CERTAIN
        if best == Cause.AXIS_GAINS:
            # Noise biases an axis's gain upward, unless its force has varied far more than the
            # noise.
            axis = np.argmax(ACCELEROMETERS[np.argmax(of_rows)].axis_gain)
            is_certain &= self._forces.spans[axis] > _WIDE_SPAN
        if sum(of_causes[Cause.LARGE_BIAS :]) > _CERTAIN:
            return best if is_certain else Cause.GAIN_OR_BIAS
        if sum(of_mounts[Mount.ROUGH :]) > _CERTAIN:
            return Cause.KNOCK if np.argmax(of_mounts) > Mount.ROUGH else Cause.EXTRINSIC
        return best if is_certain else Cause.NONE

    def reveal_extrinsic(self) -> None:
        """Allow a wrong extrinsic from now on, because the motion has made it observable."""
        self._mounts.add(Mount.ROUGH)
        if self._is_rough:
            self._mounts.discard(Mount.MEASURED)

    def forget(self, window: Window, jolt: Array | None) -> None:
        """The readings have changed abruptly, so discard the evidence so far.

        Until a few links have shown what has changed, the bias alone absorbs the change.
        """
        self.reveal_extrinsic()
        self._mounts = self._mounts - {Mount.JOLTED} | {Mount.KNOCKED}
        mean = window.state.vector[window.state.layout.columns(INERTIAL, 0)[0]]
        # The same jolt again is the same knock, so we keep the means.
        if jolt is None or jolt is not self._jolt:
            self._extrinsics[:] = mean[_EXTRINSIC]
        if jolt is not None:
            self._extrinsics[Mount.JOLTED] = self._extrinsics[Mount.MEASURED] - jolt
            self._mounts.add(Mount.JOLTED)
        self._jolt, self._forces, self._links_since_change = jolt, _Range(), 0
        self._evidence = np.zeros_like(self._evidence)
        information = self._informations[_SOUND].copy()
        information[:3, :3] = np.eye(3) / GRAVITY**2
        self._choose(_SOUND, mean, information)

    def review(self, window: Window, covariance: Array, is_lens_rough: bool, is_new: bool) -> None:
        """Update all hypotheses' probabilities, from a solution that used the present one."""
        factor, columns = window[Preintegration], window.state.layout.columns(INERTIAL, 0)[0]
        mean, own = window.state.vector[columns], covariance[columns[:, None], columns]
        prior = window[InertialPrior]
        solved = Solved(mean, own, prior.mean, prior.root.T @ prior.root)
        # An accelerometer that fits badly has larger systematic errors too.
        floor = _FLOOR * min(max(factor.variance_factor / 0.3, 1), 6)
        self._note_forces(factor)
        is_waiting = self._links_since_change < _LINKS_TO_JUDGE

        gains = sensor_models.expected_gains(self._gain)
        is_range_suspect = gains[Cause.RANGE_SETTING] != 1
        log_odds = sensor_models.log_odds(frozenset(self._mounts), is_range_suspect, is_lens_rough)
        is_live = np.isfinite(log_odds)
        is_live[self._chosen] = True
        rows, mounts = is_live.nonzero()
        places = list(zip(rows.tolist(), mounts.tolist(), strict=True))
        errors = np.array([gains.get(ACCELEROMETERS[row].cause, 1.0) - 1 for row, _ in places])
        means, informations = errors[:, None] * GAINS, self._informations[rows, mounts]
        for index in errors.nonzero()[0].tolist():  # a gain's σ is a share of that gain
            informations[index] /= (1 + means[index]) * (1 + means[index, :, None])
        means[:, _EXTRINSIC] = self._extrinsics[mounts]
        evidence, posteriors, covariances = under_priors(solved, floor, means, informations)
        smoothing = _SMOOTHING_WHILE_NEW if is_new or is_waiting else SMOOTHING
        shares = self._weigh(evidence, is_live, log_odds, smoothing)
        best = shares.argmax()

        # The published attitude uses the present hypothesis, so the others add to its covariance.
        present = places.index(self._chosen)
        apart = posteriors - (mean if is_waiting else posteriors[present])
        self.variances = shares @ (covariances.diagonal(axis1=1, axis2=2) + apart * apart)
        unmeasured = covariances[mounts.argmax()].diagonal()[_EXTRINSIC]
        self.variances[_EXTRINSIC] = np.maximum(self.variances[_EXTRINSIC], unmeasured)
        shares[present] *= self._chosen != _SOUND
        following = covariance[:, columns] @ inverse(own)
        spread = (shares @ covariances.reshape(len(shares), -1)).reshape(own.shape)
        self.doubt = following @ (spread + (apart.T * shares) @ apart) @ following.T
        if Mount.ROUGH not in self._mounts:
            self.variances[_EXTRINSIC] = self._rough_variances[_EXTRINSIC]
        if not is_waiting:
            self._choose(places[best], means[best], informations[best])

    def _note_forces(self, factor: Preintegration) -> None:
        if factor.links[-1].duration:
            self._links_since_change += 1
            self._forces.add(factor.links[-1].steady_force)
            sizes = [length(link.mean_force) for link in factor.links if link.duration]
            self._gain = GRAVITY * len(sizes) / max(sum(sizes), 1e-3)

    def _weigh(self, evidence: Array, is_live: Array, log_odds: Array, smoothing: float) -> Array:
        """Update the smoothed evidence, and return the probabilities of the hypotheses in use.

        A hypothesis that comes into use later starts with the evidence of the chosen one.
        """
        evidence = np.maximum(evidence - evidence.max(), -_MOST_EVIDENCE)
        self._evidence[is_live] += smoothing * (evidence - self._evidence[is_live])
        self._evidence[~is_live] = self._evidence[self._chosen]
        scores = log_odds + self._evidence
        weights = np.exp(scores - scores.max())
        self._probabilities = weights / weights.sum()
        return self._probabilities[is_live]

    def _choose(self, place: tuple[int, int], mean: Array, information: Array) -> None:
        self._chosen, self.prior = place, InertialPrior(mean, cholesky(information, 0 * mean))


class _Range:
    def __init__(self) -> None:
        self._lowest, self._highest = np.full(3, np.inf), np.full(3, -np.inf)

    @property
    def spans(self) -> Array:
        return self._highest - self._lowest

    def add(self, vector: Array) -> None:
        self._lowest = np.minimum(self._lowest, vector)
        self._highest = np.maximum(self._highest, vector)
