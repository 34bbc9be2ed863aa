"""Gathers each frame's accelerometer samples, and tells static, semi-static and moving apart."""

import math
from collections import deque
from collections.abc import Iterable

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, angle_of, norms
from gyroless_ros.core.geometry.solvers import two_point
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.matching import common
from gyroless_ros.core.values import FilterState, ImuSample, Motion, MotionState, Mounting, Tracks

_STATIC_ANGLE = math.radians(0.05)
_STATIC_INLIER_SHARE = 0.8
_STATIC_SIGMAS = 3.0
# m/s². A gate as narrow as the static one keeps a biased few of the samples of a flight.
_SEMI_STATIC_GATE = 3.0
# m/s². What a semi-static device may do sideways, which the specific force's norm does not show.
# It is on the large side, for one manoeuvre lasts many frames.
_BODY_ACCELERATION = 1.2
# Older samples were taken at an attitude that nobody knows.
_MAX_SAMPLE_AGE_NS = 250_000_000
_QUEUE_LENGTH = 20_000


class MotionDetector:
    def __init__(self, mounting: Mounting, parameters: Parameters) -> None:
        self._mounting = mounting
        self._noise = parameters.accelerometer_noise
        self._samples: deque[ImuSample] = deque(maxlen=_QUEUE_LENGTH)
        self._previous: Tracks | None = None

    def step(
        self, tracks: Tracks, arrived: Iterable[ImuSample], feedback: FilterState | None
    ) -> Motion:
        """Of the samples that have `arrived`, those later than the frame wait for the next."""
        self._samples += arrived
        now_ns = tracks.stamp_ns + round(self._mounting.time_offset * 1e9)
        samples = self._take_until(now_ns)
        previous, self._previous = self._previous, tracks
        if not samples:
            nothing = np.zeros(3)
            return Motion(tracks.stamp_ns, MotionState.MOVING, 0, nothing, 0.0, 0.0, self._mounting)

        specific_forces = np.array([sample.acceleration for sample in samples])
        specific_force = specific_forces.mean(axis=0)
        bias = np.zeros(3) if feedback is None else feedback.bias
        excess = np.abs(norms(specific_forces - bias) - GRAVITY)
        # The bias and its variance are left to the filter, so that each counts once.
        variance = self._noise**2 / len(samples)
        if excess.max() < _STATIC_SIGMAS * self._noise and _is_still(previous, tracks):
            state = MotionState.STATIC
        else:
            calm = _excess_of(specific_force - bias) < _SEMI_STATIC_GATE
            state = MotionState.SEMI_STATIC if calm else MotionState.MOVING
            variance = (variance + _BODY_ACCELERATION**2) * math.exp(min(excess.mean(), 10))
        age = (now_ns - (samples[0].stamp_ns + samples[-1].stamp_ns) // 2) * 1e-9
        return Motion(
            tracks.stamp_ns, state, len(samples), specific_force, variance, age, self._mounting
        )

    def _take_until(self, now_ns: int) -> list[ImuSample]:
        taken = []
        while self._samples and self._samples[0].stamp_ns <= now_ns:
            sample = self._samples.popleft()
            if now_ns - sample.stamp_ns <= _MAX_SAMPLE_AGE_NS:
                taken.append(sample)
        # Recordings often begin with a frame; the sample that completes it can level it.
        first_frame = self._previous is None and not taken and self._samples
        if first_frame and self._samples[0].stamp_ns - now_ns <= _MAX_SAMPLE_AGE_NS:
            taken.append(self._samples[0])
        return taken


def _excess_of(specific_force: Array) -> float:
    return abs(float(norms(specific_force)) - GRAVITY)


def _is_still(previous: Tracks | None, tracks: Tracks) -> bool:
    """Whether one small rotation explains most of the features."""
    if previous is None:
        return False
    old, new = common(previous.ids, tracks.ids)
    before, after = previous.rays[old], tracks.rays[new]
    # Most features moving further than this rules it out without RANSAC.
    if len(old) < 8 or median(norms(after - before)) > _STATIC_ANGLE + tracks.pixel_angle:
        return False
    found = two_point(before, after, tracks.pixel_angle)
    return (
        found is not None
        and found.inliers.mean() >= _STATIC_INLIER_SHARE
        and angle_of(found.rotation) < _STATIC_ANGLE
    )
