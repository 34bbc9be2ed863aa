"""Bounds the drift of yaw, by the headings that remembered views had when first seen."""

import math
from collections import deque
from itertools import combinations
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, log
from gyroless_ros.core.stages.ekf.belief import MAP, PICK, Belief
from gyroless_ros.core.stages.ekf.heading_covariance import YawLedger
from gyroless_ros.core.values import Sightings

_GATE_SIGMAS = 3.5
_GATE_SLACK = math.radians(2)
# A correction beyond this needs a view that has no known twin.
_BOLD = math.radians(15)
_AT_ODDS = math.radians(5)
# Sightings share their features' errors, and a view's heading carries its own fit's.
_SIGHTING_INFLATION, _SIGHTING_FLOOR = 9.0, math.radians(0.1)
_GLIMPSE_FLOOR = math.radians(0.7)
_WITNESSES, _AGREEMENT = 6, math.radians(3)


class _Claim(NamedTuple):
    slot: int
    yaw: float
    tilt: Array
    variance: float


class HeadingMemory:
    """Its views take the first `capacity` slots of the ledger."""

    def __init__(self, ledger: YawLedger, capacity: int) -> None:
        self._ledger = ledger
        self._stamps = np.full(capacity, -1, np.int64)
        self._world_from_views = np.zeros((capacity, 3, 3))
        self._tilt_variances = np.zeros(capacity)
        self._has_twin = np.zeros(capacity, bool)
        self._twin_in_sight = False
        self._witnesses: deque[_Claim] = deque(maxlen=_WITNESSES)
        """The latest glimpses that nothing has borne out yet."""

    def store(self, belief: Belief, slot: int, stamp_ns: int) -> None:
        if slot >= len(self._stamps):
            return
        self._ledger.enter(belief, slot)
        self._stamps[slot], self._world_from_views[slot] = stamp_ns, belief.world_from_camera
        self._tilt_variances[slot] = belief.tilt_variance
        self._has_twin[slot] = self._twin_in_sight
        self._twin_in_sight = False

    def recognise(self, belief: Belief, sightings: Sightings) -> None:
        """Correct the belief by the best of the sightings, if they can be trusted."""
        self._ledger.catch_up(belief)
        claims = self._claims(belief, sightings, _SIGHTING_FLOOR)
        possible = [claim for claim in claims if self._is_possible(belief, claim)]
        at_odds = any(self._are_at_odds(*pair) for pair in combinations(possible, 2))
        self._twin_in_sight = at_odds or len(possible) < len(claims)
        self._has_twin[[claim.slot for claim in claims]] |= self._twin_in_sight
        trusted = [
            claim for claim in possible if abs(claim.yaw) < _BOLD or not self._has_twin[claim.slot]
        ]
        if trusted and not at_odds:
            self._apply(belief, min(trusted, key=self._doubt))

    def weigh_glimpses(self, belief: Belief, glimpses: Sightings) -> None:
        """Correct the belief by a glimpse that one from an earlier frame bears out."""
        self._ledger.catch_up(belief)
        claims = [
            claim
            for claim in self._claims(belief, glimpses, _GLIMPSE_FLOOR)
            if self._is_possible(belief, claim) and not self._may_be_twin(claim)
        ]
        borne_out = [claim for claim in claims if self._has_witness(claim)]
        self._witnesses.extend(claims)
        if borne_out:
            self._apply(belief, min(borne_out, key=self._doubt))

    def _are_at_odds(self, one: _Claim, other: _Claim) -> bool:
        """Whether two views differ by more than yaw can have drifted between them."""
        drift = math.sqrt(self._ledger.drift_between(one.slot, other.slot))
        return abs(math.remainder(one.yaw - other.yaw, math.tau)) > _AT_ODDS + _GATE_SIGMAS * drift

    def _may_be_twin(self, claim: _Claim) -> bool:
        """Whether the same thing on the next wall, at a right angle, would explain it too."""
        drift = math.sqrt(self._ledger.drift_since(claim.slot))
        fits_too = math.pi / 2 - abs(claim.yaw) < _GATE_SIGMAS * drift
        return fits_too or bool(self._has_twin[claim.slot])

    def _has_witness(self, claim: _Claim) -> bool:
        return any(abs(other.yaw - claim.yaw) < _AGREEMENT for other in self._witnesses)

    def _claims(self, belief: Belief, sightings: Sightings, floor: float) -> list[_Claim]:
        claims = []
        for index, slot in enumerate(sightings.slots.tolist()):
            if slot >= len(self._stamps) or self._stamps[slot] != sightings.stamps_ns[index]:
                continue  # stored before this filter started
            then = exp(self._ledger.corrections[slot] * UP) @ self._world_from_views[slot]
            error = then @ (belief.world_from_map @ sightings.map_from_views[index]).T
            yaw = math.atan2(error[1, 0] - error[0, 1], error[0, 0] + error[1, 1])
            tilt = log(exp(-yaw * UP) @ error)[:2]
            variance = _SIGHTING_INFLATION * sightings.variances[index] + floor**2
            claims.append(_Claim(slot, yaw, tilt, variance))
        return claims

    def _is_possible(self, belief: Belief, claim: _Claim) -> bool:
        yaw_variance = self._ledger.drift_since(claim.slot) + claim.variance
        tilt_variance = belief.tilt_variance + self._tilt_variances[claim.slot] + claim.variance
        return all(
            size < _GATE_SIGMAS * math.sqrt(variance) + _GATE_SLACK
            for size, variance in [
                (abs(claim.yaw), yaw_variance),
                (math.hypot(*claim.tilt), tilt_variance),
            ]
        )

    def _apply(self, belief: Belief, claim: _Claim) -> None:
        tilt_variance = self._tilt_variances[claim.slot] + claim.variance
        if belief.tilt_variance > 4 * tilt_variance:  # lost for a while: the view knows better
            belief.update(claim.tilt, PICK[MAP][:2], tilt_variance)
        spread = self._ledger.drift_since(claim.slot) + claim.variance
        self._ledger.admit_drift(max(claim.yaw**2 / 4 - spread, 0.0))
        self._ledger.correct(belief, claim.slot, claim.yaw, claim.variance)
        self._witnesses.clear()

    def _doubt(self, claim: _Claim) -> float:
        return self._ledger.variance(claim.slot) + claim.variance
