"""Bounds the drift of yaw, by the headings that the database's keyframes had when stored."""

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
_AGREEMENT = math.radians(3)  # within which two closures, or one and the filter, never conflict
_LARGE_CORRECTION = math.radians(15)  # needs a keyframe with no known perceptual aliasing
# The σ that a fit does not show: of the keyframe's own heading, and of the guessed depths.
_CLOSURE_FLOOR, _PARTIAL_FLOOR = math.radians(0.1), math.radians(0.7)
_FACING_APART = math.radians(45)  # so that two keyframes show different walls


class _Innovation(NamedTuple):
    slot: int
    yaw: float
    tilt: Array
    variance: float


class LoopCloser:
    """Its keyframes take the first `capacity` slots of the heading covariance."""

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
        """The correction that each of these slots asked for in vain."""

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
        # A keyframe as old as one that was refused, and that agrees, speaks for the present yaw.
        vouched = min((self._stamps[one.slot] for one in accepted), default=math.inf)
        self._refused = {
            slot: yaw for slot, yaw in self._refused.items() if self._stamps[slot] < vouched
        }

    def close_partial(self, belief: Belief, closures: LoopClosures) -> None:
        """Correct the belief by a partial loop closure that an earlier frame's confirms."""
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
        """Overrule a confident yaw, once keyframes that face apart all ask for one correction.

        One wall may look like another, but seldom the walls beside it too. Whole rooms may, so
        a correction by a right angle, or by several, is never taken for a slip.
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
        # Yaw slipped at some time since, so the later keyframes may have it either way.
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
        """Whether the same thing on the next wall, at a right angle, would explain it too."""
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
        if belief.tilt_variance > 4 * tilt_variance:  # lost for a while: the keyframe knows better
            belief.update(innovation.tilt, SELECT[MAP][:2], tilt_variance)
        predicted = self._headings.drift_since(innovation.slot) + innovation.variance
        belief.nis["loop_closure"] = innovation.yaw**2 / predicted
        self._headings.add_drift(max(innovation.yaw**2 / 4 - predicted, 0.0))
        self._headings.correct(belief, innovation.slot, innovation.yaw, innovation.variance)
        self._unconfirmed.clear()

    def _variance(self, innovation: _Innovation) -> float:
        return self._headings.variance(innovation.slot) + innovation.variance
