"""Bounds the drift of yaw, by the headings that the database's keyframes had when stored."""

import math
from collections import deque
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, log
from gyroless_ros.core.stages.ekf.belief import MAP, SELECT, Belief
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.values import LoopClosures

_GATE_SIGMAS = 3.5
_GATE_SLACK = math.radians(2)
# A correction beyond this needs a keyframe with no known perceptual aliasing.
_LARGE_CORRECTION = math.radians(15)
_CONFLICT = math.radians(5)
# Loop closures share their features' errors, and a keyframe's heading carries its own fit's.
_CLOSURE_INFLATION, _CLOSURE_FLOOR = 9.0, math.radians(0.1)
_PARTIAL_FLOOR = math.radians(0.7)
_MAX_UNCONFIRMED, _AGREEMENT = 6, math.radians(3)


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

    def store(self, belief: Belief, slot: int, stamp_ns: int) -> None:
        if slot >= len(self._stamps):
            return
        self._headings.enter(belief, slot)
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

    def _conflict(self, one: _Innovation, other: _Innovation) -> bool:
        """Whether two closures differ by more than yaw can have drifted between them."""
        drift = math.sqrt(self._headings.drift_between(one.slot, other.slot))
        return abs(math.remainder(one.yaw - other.yaw, math.tau)) > _CONFLICT + _GATE_SIGMAS * drift

    def _may_be_aliased(self, innovation: _Innovation) -> bool:
        """Whether the same thing on the next wall, at a right angle, would explain it too."""
        drift = math.sqrt(self._headings.drift_since(innovation.slot))
        fits_too = math.pi / 2 - abs(innovation.yaw) < _GATE_SIGMAS * drift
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
            yaw = math.atan2(error[1, 0] - error[0, 1], error[0, 0] + error[1, 1])
            tilt = log(exp(-yaw * UP) @ error)[:2]
            variance = _CLOSURE_INFLATION * closures.variances[index] + floor**2
            innovations.append(_Innovation(slot, yaw, tilt, variance))
        return innovations

    def _passes_gate(self, belief: Belief, innovation: _Innovation) -> bool:
        yaw_variance = self._headings.drift_since(innovation.slot) + innovation.variance
        tilt_variance = (
            belief.tilt_variance + self._tilt_variances[innovation.slot] + innovation.variance
        )
        return all(
            size < _GATE_SIGMAS * math.sqrt(variance) + _GATE_SLACK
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
        self._headings.add_drift(max(innovation.yaw**2 / 4 - predicted, 0.0))
        self._headings.correct(belief, innovation.slot, innovation.yaw, innovation.variance)
        self._unconfirmed.clear()

    def _variance(self, innovation: _Innovation) -> float:
        return self._headings.variance(innovation.slot) + innovation.variance
