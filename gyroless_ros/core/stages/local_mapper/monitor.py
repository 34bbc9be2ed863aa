"""Watches whether vision and the accelerometer agree, and names the cause when they do not."""

import math
from collections import deque

import numpy as np

from gyroless_ros.core.diagnoses import DISAGREEMENT, MOUNTING_IN_DOUBT, wrong_time_offset
from gyroless_ros.core.stages.local_mapper.consistency import (
    LinkTerms,
    link_terms,
    mismatches,
    residuals,
)
from gyroless_ros.core.stages.local_mapper.mistakes import (
    Mistake,
    are_alike,
    diagnose,
    usual_mistakes,
)
from gyroless_ros.core.stages.local_mapper.time_offset_search import TimeOffsetSearch
from gyroless_ros.core.stages.local_mapper.window import Window
from gyroless_ros.core.stages.local_mapper.window_state import TIME_OFFSET
from gyroless_ros.core.values import Diagnosis, Mounting

_SPAN_S = 4.5  # of motion before the window: one manoeuvre, and too short for the map to drift
_PERIOD_S = 0.5  # between tests, in which a tenth of that span is new
_RESOLUTION = 0.015  # m/s² of residual that any mounting leaves
_CLEARLY_BETTER = 0.12  # log of the ratio of residuals; sound data keep every mistake below zero
_PERSISTENCE_S = 6.0  # twice as long as a moving object or a wrong minimum misleads vision
# Sound recordings pass one or the other of these for long, and never both.
_SUSPECT_FACTOR, _SUSPECT_RESIDUAL = 30.0, 0.07  # variance factor; m/s²


class Monitor:
    def __init__(self, mounting: Mounting) -> None:
        self.diagnosis: Diagnosis | None = None
        self.time_offsets = TimeOffsetSearch()
        self._given_offset = mounting.time_offset
        self._mistakes = usual_mistakes(mounting)
        candidates: list[Mounting | Mistake] = [mounting, *self._mistakes, mounting]
        self._rotations = np.array([one.camera_from_imu for one in candidates])
        self._lever_arms = np.array([one.imu_in_camera for one in candidates])
        self._past: deque[tuple[float, LinkTerms | None]] = deque()
        self._scores = np.zeros(len(self._mistakes))
        self._untested_s = 0.0
        self._mistaken, self._disagreeing = _Alarm(), _Alarm()

    def remember_oldest(self, window: Window) -> None:
        """Before the window lets go of it."""
        link = window.links[0]
        self._past.append((link.elapsed, link_terms(window.state, 0, link)))
        while sum(elapsed for elapsed, _ in self._past) > _SPAN_S:
            self._past.popleft()

    def forget(self) -> None:
        """The map has changed its mind about the path."""
        self._past.append((0.0, None))

    def add_keyframe(self, window: Window) -> None:
        self._untested_s += window.links[-1].elapsed

    def step(self, window: Window) -> bool:
        """Makes at most one test that is due, and says whether it did."""
        if self.time_offsets.is_due:
            self._search(window)
        elif self._untested_s >= _PERIOD_S:
            self._check(window)
        else:
            return False
        return True

    def _search(self, window: Window) -> None:
        was_late = self.time_offsets.found is not None
        self.time_offsets.check(window.state.vector[TIME_OFFSET.start])
        if (offset := self.time_offsets.found) is not None:
            self.diagnosis = wrong_time_offset(offset, self._given_offset)
        elif was_late:
            self.diagnosis = None

    def _check(self, window: Window) -> None:
        self._untested_s = 0.0
        if self.time_offsets.found is not None:
            return
        present = [link_terms(window.state, *numbered) for numbered in enumerate(window.links)]
        rows = mismatches([terms for _, terms in self._past] + present)
        if len(rows) < 4:
            return
        self._rotations[-1] = learnt = window.state.extrinsic_error @ self._rotations[0]
        fits = np.hypot(residuals(rows, self._rotations, self._lever_arms), _RESOLUTION)
        # A mistake must beat the extrinsic as it has been learnt too, unless it is that one.
        sound = np.where(are_alike(self._rotations[1:-1], learnt), fits[0], fits[[0, -1]].min())
        gains = np.log(sound / fits[1:-1])
        self._scores += (gains - self._scores) * _PERIOD_S / _SPAN_S * 2
        best = int(self._scores.argmax())
        # Rest tells nothing, so it ends no alarm.
        gain = gains[best] - (0 if self._mistaken.is_on else _CLEARLY_BETTER)
        self._mistaken.add(_PERIOD_S * min(max(gain, -1), 1))
        severity = math.log2(window.variance_factor / _SUSPECT_FACTOR)
        suspect = severity > 0 and fits[[0, -1]].min() > _SUSPECT_RESIDUAL
        self._disagreeing.add(
            _PERIOD_S / _PERSISTENCE_S * (min(max(severity, 1), 4) if suspect else -2)
        )
        if not self._mistaken.is_on:
            self.diagnosis = DISAGREEMENT if self._disagreeing.is_on else None
            return
        others = ~are_alike(self._rotations[1:-1], self._rotations[1 + best])
        lead = min(one[best] - one[others].max() for one in (gains, self._scores))
        # A few seconds of motion can favour a wrong name by chance.
        if min(gains[best], lead) > _CLEARLY_BETTER * (1 if len(rows) >= 10 else 3):
            self.diagnosis = diagnose(self._mistakes, best)
        elif self.diagnosis is None:
            self.diagnosis = MOUNTING_IN_DOUBT


class _Alarm:
    """A cumulative sum, which comes on at one and goes off at zero."""

    def __init__(self) -> None:
        self._sum, self.is_on = 0.0, False

    def add(self, evidence: float) -> None:
        self._sum = min(max(self._sum + evidence, 0.0), 1.0)
        self.is_on = self._sum > 0 if self.is_on else self._sum == 1
