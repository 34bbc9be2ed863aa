"""Bounds the drift of yaw, by comparing it with the stored headings of recognised keyframes."""

import math
from collections import deque
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, log, yaw_of
from gyroless_ros.core.noise import GATE_SIGMAS
from gyroless_ros.core.stages.ekf.belief import MAP, SELECT, Belief
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.values import LoopClosures

_MAX_UNCONFIRMED = 6  # closures that wait for others to agree with them
# Two closures, or a closure and the filter, never conflict if they differ by less than this.
_AGREEMENT = math.radians(3)
# A correction this large needs a keyframe with no known perceptual aliasing.
_LARGE_CORRECTION = math.radians(15)
# Minimum σs, for errors that the fit's covariance omits: the keyframe's own heading, and the
# guessed depths of a partial closure.
_CLOSURE_FLOOR, _PARTIAL_FLOOR = math.radians(0.1), math.radians(0.7)
_FACING_APART = math.radians(45)  # keyframes this far apart show different walls


class _Innovation(NamedTuple):
    slot: int
    yaw: float
    tilt: Array
    variance: float


class LoopCloser:
    """Applies loop closures. Its keyframes use the first `capacity` slots of `headings`."""

    def __init__(self, headings: HeadingCovariance, capacity: int) -> None:
        self._headings = headings
        self._stamps = np.full(capacity, -1, np.int64)
        self._world_from_views = np.zeros((capacity, 3, 3))
        self._tilt_variances = np.zeros(capacity)
        self._is_aliased = np.zeros(capacity, bool)
        self._aliasing_in_sight = False
        self._unconfirmed: deque[_Innovation] = deque(maxlen=_MAX_UNCONFIRMED)
        """The latest partial loop closures that nothing has confirmed yet."""
        self._refused: dict[int, float] = {}
        """For each slot whose closure was rejected, the yaw correction that it gave."""

    def store(self, belief: Belief, slot: int, stamp_ns: int) -> None:
        if slot >= len(self._stamps):
            return
        self._headings.enter(belief, slot)
        self._refused.pop(slot, None)
        self._stamps[slot], self._world_from_views[slot] = stamp_ns, belief.world_from_camera
        self._tilt_variances[slot] = belief.tilt_variance
        self._is_aliased[slot] = self._aliasing_in_sight
        self._aliasing_in_sight = False

    def close(self, belief: Belief, closures: LoopClosures) -> None:
        """Correct the belief by the best of the loop closures, unless they are aliased."""
        self._headings.catch_up(belief)
        innovations = self._innovations(belief, closures, _CLOSURE_FLOOR)
        gated = [innovation for innovation in innovations if self._passes_gate(belief, innovation)]
        in_conflict = any(self._conflict(*pair) for pair in combinations(gated, 2))
        self._aliasing_in_sight = in_conflict or len(gated) < len(innovations)
        self._is_aliased[[innovation.slot for innovation in innovations]] |= self._aliasing_in_sight
        accepted = [
            one
            for one in gated
            if abs(one.yaw) < _LARGE_CORRECTION or not self._is_aliased[one.slot]
        ]
        if accepted and not in_conflict:
            self._apply(belief, min(accepted, key=self._variance))
        for innovation in innovations:
            if not any(innovation is one for one in accepted):
                self._reconsider(belief, innovation)
        # An accepted closure confirms the present yaw, so we forget the rejected closures of all
        # keyframes that are no older than its keyframe.
        vouched = min((self._stamps[one.slot] for one in accepted), default=math.inf)
        self._refused = {
            slot: yaw for slot, yaw in self._refused.items() if self._stamps[slot] < vouched
        }

    def close_partial(self, belief: Belief, closures: LoopClosures) -> None:
        """Apply a partial loop closure, if one from an earlier frame agrees with it."""
        self._headings.catch_up(belief)
        innovations = [
            innovation
            for innovation in self._innovations(belief, closures, _PARTIAL_FLOOR)
            if self._passes_gate(belief, innovation) and not self._may_be_aliased(innovation)
        ]
        confirmed = [innovation for innovation in innovations if self._is_confirmed(innovation)]
        self._unconfirmed.extend(innovations)
        if confirmed:
            self._apply(belief, min(confirmed, key=self._variance))

    def _reconsider(self, belief: Belief, innovation: _Innovation) -> None:
        """Apply a rejected correction once three keyframes that face different ways agree on it.

        One wall may look like another, but the walls beside it seldom do too. Whole rooms can look
        alike, so a correction near a multiple of 90° is never applied here.
        """
        off_square = abs(math.remainder(innovation.yaw, math.pi / 2))
        is_square = abs(innovation.yaw) > math.pi / 4 and off_square < 2 * _AGREEMENT
        if is_square or not self._passes_gate(belief, innovation._replace(yaw=0.0)):
            return
        self._refused[innovation.slot] = innovation.yaw
        slots = [
            slot
            for slot, yaw in self._refused.items()
            if abs(math.remainder(yaw - innovation.yaw, math.tau)) < _AGREEMENT
        ]
        axes = self._world_from_views[slots, :, 2]
        if len(slots) < 3 or (axes @ axes.T).min() > math.cos(_FACING_APART):
            return
        # Yaw went wrong at an unknown time, so each later keyframe may or may not have the error.
        later = np.flatnonzero(self._stamps > self._stamps[slots].max())
        self._headings.doubt(later, innovation.yaw**2)
        self._headings.add_drift(100 * innovation.yaw**2)
        self._is_aliased[slots] = self._aliasing_in_sight = False
        self._apply(belief, innovation)
        self._refused.clear()

    def _conflict(self, one: _Innovation, other: _Innovation) -> bool:
        """Whether two closures differ by more than yaw can have drifted between them."""
        drift = math.sqrt(self._headings.drift_between(one.slot, other.slot))
        return abs(math.remainder(one.yaw - other.yaw, math.tau)) > _AGREEMENT + GATE_SIGMAS * drift

    def _may_be_aliased(self, innovation: _Innovation) -> bool:
        """Whether the keyframe is aliased, or a similar object on a wall at 90° would fit too."""
        drift = math.sqrt(self._headings.drift_since(innovation.slot))
        fits_too = math.pi / 2 - abs(innovation.yaw) < GATE_SIGMAS * drift
        return fits_too or bool(self._is_aliased[innovation.slot])

    def _is_confirmed(self, innovation: _Innovation) -> bool:
        return any(abs(other.yaw - innovation.yaw) < _AGREEMENT for other in self._unconfirmed)

    def _innovations(
        self, belief: Belief, closures: LoopClosures, floor: float
    ) -> list[_Innovation]:
        innovations = []
        for index, slot in enumerate(closures.slots.tolist()):
            if slot >= len(self._stamps) or self._stamps[slot] != closures.stamps_ns[index]:
                continue  # stored before this filter started
            then = exp(self._headings.corrections[slot] * UP) @ self._world_from_views[slot]
            error = then @ (belief.world_from_map @ closures.map_from_views[index]).T
            yaw = yaw_of(error)
            tilt = log(exp(-yaw * UP) @ error)[:2]
            variance = closures.variances[index] + floor**2
            innovations.append(_Innovation(slot, yaw, tilt, variance))
        return innovations

    def _passes_gate(self, belief: Belief, innovation: _Innovation) -> bool:
        yaw_variance = self._headings.drift_since(innovation.slot) + innovation.variance
        tilt_variance = (
            belief.tilt_variance + self._tilt_variances[innovation.slot] + innovation.variance
        )
        return all(
            size < GATE_SIGMAS * math.sqrt(variance) + _AGREEMENT
            for size, variance in [
                (abs(innovation.yaw), yaw_variance),
                (math.hypot(*innovation.tilt), tilt_variance),
            ]
        )

    def _apply(self, belief: Belief, innovation: _Innovation) -> None:
        tilt_variance = self._tilt_variances[innovation.slot] + innovation.variance
        # After a loss of vision, the keyframe's tilt can be more certain than the present one.
        if belief.tilt_variance > 4 * tilt_variance:
            belief.update(innovation.tilt, SELECT[MAP][:2], tilt_variance)
        predicted = self._headings.drift_since(innovation.slot) + innovation.variance
        belief.nis["loop_closure"] = innovation.yaw**2 / predicted
        self._headings.add_drift(max(innovation.yaw**2 / 4 - predicted, 0.0))
        self._headings.correct(belief, innovation.slot, innovation.yaw, innovation.variance)
        self._unconfirmed.clear()

    def _variance(self, innovation: _Innovation) -> float:
        return self._headings.variance(innovation.slot) + innovation.variance
