"""Watches whether vision and the accelerometer agree, and names the cause when they do not."""

import math

import numpy as np

from gyroless_ros.core.diagnoses import DISAGREEMENT, MOUNTING_IN_DOUBT, wrong_time_offset
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import BIAS, EXTRINSIC, POSITION, TIME_OFFSET, gain_matrix
from gyroless_ros.core.stages.local_mapper.monitor.consistency import History, PathFit
from gyroless_ros.core.stages.local_mapper.monitor.mistakes import (
    Mistake,
    are_alike,
    diagnose,
    usual_mistakes,
)
from gyroless_ros.core.stages.local_mapper.monitor.time_offset_search import TimeOffsetSearch
from gyroless_ros.core.values import Diagnosis, Motion, Mounting, PoseSource, RelativePose

_SPAN_S = 6.0  # long enough for one manoeuvre, and too short for the map to drift
_PERIOD_S = 0.5  # between two tests, so that about a tenth of the span is new
_RESOLUTION = 0.015  # m/s²; even the true mounting leaves this residual
# A mistake must exceed this log of the residuals' ratio. On good data, all mistakes stay below
# zero.
_CLEARLY_BETTER = 0.12
_PERSISTENCE_S = 6.0  # twice as long as a moving object or a wrong minimum misleads vision
# Good recordings can exceed one of these limits for a long time, but never both.
_SUSPECT_FACTOR, _SUSPECT_RESIDUAL = 30.0, 0.07  # variance factor; m/s²


class Monitor:
    def __init__(self, mounting: Mounting, clock_shift: float = 0.0) -> None:
        self.diagnosis: Diagnosis | None = None
        self.clock_shift = self.wanted_clock_shift = clock_shift
        """The samples' present clock shift, and the shift that would align them with vision."""
        self.has_agreed = False
        """Whether the sensors have ever agreed on a scale, which a wrong mounting would prevent."""
        self._worst_residual = 0.0
        self._mounting, self._history, self._time_offsets = mounting, History(), TimeOffsetSearch()
        self._mistakes = usual_mistakes(mounting)
        candidates: list[Mounting | Mistake] = [mounting, *self._mistakes, mounting]
        self._rotations = np.array([one.camera_from_imu for one in candidates])
        self._lever_arms = np.array([one.imu_in_camera for one in candidates])
        self._scores = np.zeros(len(self._mistakes))
        self._checked_at = self._searched_at = self._changed_at = 0.0
        self._mistaken, self._disagreeing = _Alarm(), _Alarm()

    def add_frame(self, pose: RelativePose, motion: Motion | None) -> None:
        rotation = pose.map_from_camera if pose.source == PoseSource.JOINT else None
        self._history.add_frame((pose.stamp_ns - pose.chain) * 1e-9, rotation, motion)

    def forget(self) -> None:
        """Clear the path after the window restarts, because the map's unit has changed."""
        self._history.clear()

    def note_change(self, time: float) -> None:
        """Record an abrupt change of the readings. No mounting fits both before and after it."""
        self._changed_at = time

    def step(self, times: list[float], state: State, variance_factor: float) -> None:
        """Run the tests after a keyframe.

        `times` has the keyframes' seconds since the chain began.
        """
        self._history.place_keyframes(times, state[POSITION])
        now = times[-1]
        if now - self._checked_at < _PERIOD_S:
            return
        self._checked_at = now
        if now - self._searched_at >= 2 * _PERIOD_S:
            self._searched_at = now
            self._time_offsets.check(self._history, now, self._mounting, state[TIME_OFFSET].item())
        if (offset := self._time_offsets.found) is not None:
            self.wanted_clock_shift = self.clock_shift + offset
            self.diagnosis = wrong_time_offset(self.wanted_clock_shift, self._mounting.time_offset)
            return
        path = PathFit(self._history, max(now - _SPAN_S, self._changed_at), now)
        if path.span > _SPAN_S / 3:
            self._check_mounting(path, state, variance_factor)

    def _check_mounting(self, path: PathFit, state: State, variance_factor: float) -> None:
        learnt = state[EXTRINSIC] @ self._rotations[0]
        readings = self._history.mean_forces(path.edges + state[TIME_OFFSET])
        felt = path.felt_through(readings, self._rotations)
        corrected = (readings @ gain_matrix(state).T - state[BIAS]) @ learnt.T
        felt[:, -1:] = path.felt(corrected[..., None])
        fits = np.hypot(path.residuals(felt, self._lever_arms), _RESOLUTION)
        residual = min(fits[0], fits[-1])
        # A mistake must also fit better than the learnt extrinsic, unless the two are alike.
        mirrored = learnt * np.sign(gain_matrix(state).diagonal())
        sound = np.where(are_alike(self._rotations[1:-1], mirrored), fits[0], residual)
        gains = np.log(sound / fits[1:-1])
        self._scores += (gains - self._scores) * _PERIOD_S / _SPAN_S * 3
        best = int(self._scores.argmax())
        # At rest all mountings fit equally well, which must not end an alarm.
        gain = gains[best] - (0 if self._mistaken.is_on else _CLEARLY_BETTER)
        self._mistaken.add(_PERIOD_S * min(max(gain, -1), 1))
        self._worst_residual = max(self._worst_residual, residual) * self._disagreeing.is_on
        severity = math.log2(variance_factor / _SUSPECT_FACTOR)
        suspect = severity > 0 and residual > max(_SUSPECT_RESIDUAL, self._worst_residual / 3)
        patience = _PERSISTENCE_S / min(max(severity, 1), 4)
        # If the sensors have agreed before, even a gross disagreement may be a moving object. That
        # stays in the residual for a whole span after the object has gone.
        if self.has_agreed:
            patience = _PERSISTENCE_S + _SPAN_S
        self._disagreeing.add(_PERIOD_S / patience if suspect else -2 * _PERIOD_S / _PERSISTENCE_S)
        if not self._mistaken.is_on:
            self.diagnosis = DISAGREEMENT if self._disagreeing.is_on else None
            return
        others = ~are_alike(self._rotations[1:-1], self._rotations[1 + best])
        lead = min(one[best] - one[others].max() for one in (gains, self._scores))
        # A few seconds of motion can favour the wrong mistake by chance.
        if min(gains[best], lead) > _CLEARLY_BETTER * (1 if path.span > 0.8 * _SPAN_S else 3):
            self.diagnosis = diagnose(self._mistakes, best)
        elif self.diagnosis is None:
            self.diagnosis = MOUNTING_IN_DOUBT


class _Alarm:
    """A cumulative sum (CUSUM). The alarm starts when it reaches one, and ends at zero."""

    def __init__(self) -> None:
        self._sum, self.is_on = 0.0, False

    def add(self, evidence: float) -> None:
        self._sum = min(max(self._sum + evidence, 0.0), 1.0)
        self.is_on = self._sum > 0 if self.is_on else self._sum == 1
