"""Finds where an accelerometer lay still, and which of its faces was up."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, unit
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.units import describe_unusable, unit_scale
from gyroless_ros.core.values import ImuSample, Vector

FACES = {
    "+z": (0, 0, 1),
    "-z": (0, 0, -1),
    "+x": (1, 0, 0),
    "-x": (-1, 0, 0),
    "+y": (0, 1, 0),
    "-y": (0, -1, 0),
}
"""The faces, named by the axis that points up, in the order in which the user is asked for them."""
TILTED = "tilted"
REST_SECONDS = 2.0
MAX_SLANT = math.radians(30)  # a bias of 3 m/s² alone slants a face by 17°

_BLOCK_NS, _MIN_SAMPLES, _MAX_SAMPLES = 250_000_000, 3, 10_000
_MAX_GAP_NS = 500_000_000
_MIN_BLOCKS, _MAX_BLOCKS = 5, 240
_MAX_NOISE = 0.5  # m/s² in one sample: twice that of an ADXL345 at its highest rate
_MAX_WANDER = 0.05  # m/s², or 0.3° of tilt
_RESTS_KEPT = 16  # of each face, so that memory is bounded


class Rest(NamedTuple):
    face: str
    """A key of `FACES`, or `TILTED`."""
    reading: Array
    """The mean, in m/s²."""
    sigma: float
    """The σ of the mean reading, on its noisiest axis."""
    seconds: float


class _Block(NamedTuple):
    mean: Array
    variance: Array
    samples: int
    seconds: float


def nearest_face(reading: Array) -> tuple[str, float]:
    """Returns the name of the face nearest to this reading, and the angle to it."""
    cosines = np.array(list(FACES.values())) @ unit(reading)
    return list(FACES)[int(cosines.argmax())], math.acos(min(cosines.max(), 1.0))


class RestFinder:
    """Averages samples in short blocks. A rest is a run of blocks whose means agree."""

    def __init__(self, problems: Problems | None = None) -> None:
        self.problems = problems or Problems()
        self.fault: str | None = None
        """Why the samples are unusable, regardless of the motion."""
        self.seconds = 0.0
        """The duration of the samples so far, without the gaps."""
        self._scale: float | None = None
        self._readings: list[Vector] = []
        self._start_ns = self._newest_ns = 0
        self._run: list[_Block] = []
        self._ended = {face: deque[Rest](maxlen=_RESTS_KEPT) for face in (*FACES, TILTED)}

    @property
    def rests(self) -> list[Rest]:
        """The finished rests, and the current one if it is long enough."""
        ended = [rest for rests in self._ended.values() for rest in rests]
        return [*ended, current] if (current := self._current()) else ended

    @property
    def missing(self) -> list[str]:
        found = {rest.face for rest in self.rests}
        return [face for face in FACES if face not in found]

    def add(self, sample: ImuSample) -> None:
        if not 0 < math.hypot(*sample.acceleration) < 1e30:
            message = "dropping accelerometer samples that are NaN or all zero"
            self.problems.report("samples NaN or zero", message)
            if not self._readings:
                self.fault = "every accelerometer sample is NaN or zero; check its driver"
            return
        if self._readings and abs(sample.stamp_ns - self._newest_ns) > _MAX_GAP_NS:
            self._break("the samples are too far apart; record at 10 Hz or more")
        elif len(self._readings) >= _MAX_SAMPLES:
            self._break(
                "the samples' stamps hardly advance; stamp each message with the time of its "
                "measurement"
            )
        span_ns = sample.stamp_ns - self._start_ns
        if span_ns >= _BLOCK_NS and len(self._readings) >= _MIN_SAMPLES:
            self._end_block(span_ns * 1e-9)
        if not self._readings:
            self._start_ns = sample.stamp_ns
        self._readings.append(sample.acceleration)
        self._newest_ns = sample.stamp_ns

    def _break(self, cause: str) -> None:
        """Ends the current rest at a break in the stamps, because the motion there is unknown."""
        self._end_run()
        self._readings = []
        if self._scale is None:
            self.fault = cause

    def _end_block(self, seconds: float) -> None:
        readings, self._readings = self._readings, []
        self.seconds += seconds
        scale = self._scale or unit_scale(readings)
        if scale is None:
            self.fault = describe_unusable(readings)
            self._end_run()
            return
        self.fault, values = None, scale * np.array(readings)
        block = _Block(values.mean(axis=0), values.var(axis=0, ddof=1), len(values), seconds)
        if len(self._run) == _MAX_BLOCKS or not self._continues(block):
            self._end_run()
        if block.variance.max() < _MAX_NOISE**2:
            self._run.append(block)
        if self._scale is None and self._current():  # only a rest shows the unit for certain
            self._scale = scale
            if scale != 1:
                self.problems.report(
                    "samples in g", "the accelerometer reads in g; converting to m/s²"
                )

    def _continues(self, block: _Block) -> bool:
        if not self._run or block.variance.max() >= _MAX_NOISE**2:
            return False
        variance = np.mean([one.variance for one in (*self._run, block)], axis=0)
        noise = np.sqrt(variance / block.samples * (1 + 1 / len(self._run)))
        mean = np.mean([one.mean for one in self._run], axis=0)
        return bool((np.abs(block.mean - mean) < _MAX_WANDER + 4 * noise).all())

    def _end_run(self) -> None:
        if rest := self._current():
            self._ended[rest.face].append(rest)
        self._run = []

    def _current(self) -> Rest | None:
        seconds = sum(block.seconds for block in self._run)
        if len(self._run) < _MIN_BLOCKS or seconds < REST_SECONDS - 1e-6:
            return None
        # The first and the last block may hold a little of the motion on either side.
        means = np.array([block.mean for block in self._run[1:-1]])
        reading = means.mean(axis=0)
        face, slant = nearest_face(reading)
        sigma = float(means.std(axis=0, ddof=1).max()) / math.sqrt(len(means))
        return Rest(face if slant < MAX_SLANT else TILTED, reading, sigma, seconds)
