"""What stands between the magnetometer and the filter: jumps removed, disturbances refused."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

_JUMP_SIGMAS = 3.0  # times the RMS length of the noise
_MIN_JUMP = 0.05  # as a share of the field
_MAX_LAG = 0.03  # s by which a magnetometer may trail the gyro
_SMOOTHING = 0.05  # s
_SETTLING = 0.25  # s
_MAX_COAST = 5.0  # s

_STRENGTH_TOLERANCE, _DIP_TOLERANCE = 0.1, math.radians(10)
_CLEAN_AFTER = 0.5  # s
_ADAPTATION = 30.0  # s
_NEW_FIELD_AFTER, _NEW_FIELD_TURN = 10.0, 3.0  # s, rad


class JumpFilter:
    """Subtracts the steps that recalibration, or a load switched on, puts into the readings.

    The thesis predicts each reading from the last two, so a fast turn looks like a jump, and
    false offsets pile up for good. Here the gyro makes the prediction, the gate widens with the
    rate, and an offset is dropped as soon as the plain reading fits the known field better.
    """

    def __init__(self) -> None:
        self.offset: Array = np.zeros(3)
        self.jumps = 0
        self._recent: Array | None = None  # the smoothed field, in the world
        self._noise = 0.01  # squared, relative to the field
        self._steps: list[Array] = []
        self._coasted = self._settled = 0.0

    def step(
        self, reading: Array, world_from_imu: Array, rate: float, elapsed: float, known: Array
    ) -> Array | None:
        """The reading less the offset, or None while a jump settles. `known` is in the world."""
        if self._recent is None or self._coasted + elapsed > _MAX_COAST:
            self._recent, self._steps, self._coasted = world_from_imu @ reading, [], 0.0
            self.offset = np.zeros(3)
        if self.offset.any():
            expected = known @ world_from_imu
            if math.dist(reading, expected) < 0.5 * math.dist(reading - self.offset, expected):
                self.offset, self._recent, self._steps = np.zeros(3), world_from_imu @ reading, []
        strength = math.hypot(*self._recent)
        gate = strength * (max(_JUMP_SIGMAS * self._noise**0.5, _MIN_JUMP) + _MAX_LAG * rate)
        innovation = reading - self.offset - self._recent @ world_from_imu
        size = math.hypot(*innovation)
        if size > gate or len(self._steps) > 1:
            self._settle(innovation, gate, elapsed)
            return None
        self._steps, self._coasted = [], 0.0
        self._recent = self._recent + world_from_imu @ innovation * min(elapsed / _SMOOTHING, 0.5)
        self._noise += ((size / strength) ** 2 - self._noise) * min(2 * elapsed, 0.1)
        return reading - self.offset

    def _settle(self, innovation: Array, gate: float, elapsed: float) -> None:
        """Average the step once it stands still, so that one reading's noise is not kept."""
        if not self._steps or math.dist(innovation, self._steps[0]) > gate:
            self._steps, self._settled = [], 0.0
        self._steps.append(innovation)
        self._coasted += elapsed
        self._settled += elapsed
        if self._settled >= _SETTLING and len(self._steps) > 2:
            step = np.mean(self._steps, axis=0)
            if math.hypot(*step) > gate / 2:
                self.offset, self.jumps = self.offset + step, self.jumps + 1
            self._steps, self._coasted = [], 0.0


class FieldMonitor:
    """The Earth's field has one strength and one dip. A reading without them is disturbed."""

    def __init__(self, field_in_world: Array) -> None:
        self.renewed = False
        """Whether the last step gave up the known field for another."""
        self._known = self._smooth = self._candidate = _shape(field_in_world)
        self._clean_for = self._age = _CLEAN_AFTER
        self._candidate_for = self._candidate_turn = 0.0

    @property
    def field(self) -> Array:
        """In east, north, up."""
        log_strength, dip = self._known
        return math.exp(log_strength) * np.array([0.0, math.cos(dip), -math.sin(dip)])

    def step(self, field_in_world: Array, rate: float, elapsed: float) -> bool:
        """Whether the reading may give a heading."""
        self._smooth = _blend(self._smooth, _shape(field_in_world), elapsed / _SMOOTHING)
        self.renewed = False
        if _alike(self._smooth, self._known):
            self._clean_for += elapsed
            self._age = min(self._age + elapsed, _ADAPTATION)
            self._known = _blend(self._known, self._smooth, elapsed / self._age)
            self._candidate_for = self._candidate_turn = 0.0
            return self._clean_for >= _CLEAN_AFTER
        self._clean_for = 0.0
        if not _alike(self._smooth, self._candidate):
            self._candidate, self._candidate_for, self._candidate_turn = self._smooth, 0.0, 0.0
        self._candidate_for += elapsed
        self._candidate_turn += rate * elapsed
        self._candidate = _blend(
            self._candidate, self._smooth, elapsed / max(self._candidate_for, 1.0)
        )
        # A magnet next to a resting device is steady too; only a field that bears motion counts.
        if self._candidate_for > _NEW_FIELD_AFTER and self._candidate_turn > _NEW_FIELD_TURN:
            self._known, self.renewed = self._candidate, True
        return self.renewed


def _shape(field: Array) -> tuple[float, float]:
    east, north, up = field.tolist()
    return math.log(math.hypot(east, north, up) + 1e-30), math.atan2(-up, math.hypot(east, north))


def _blend(old: tuple[float, float], new: tuple[float, float], share: float) -> tuple[float, float]:
    share = min(share, 1.0)
    return old[0] + share * (new[0] - old[0]), old[1] + share * (new[1] - old[1])


def _alike(one: tuple[float, float], other: tuple[float, float]) -> bool:
    return abs(one[0] - other[0]) < _STRENGTH_TOLERANCE and abs(one[1] - other[1]) < _DIP_TOLERANCE
