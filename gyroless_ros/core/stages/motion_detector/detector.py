"""Gathers each frame's accelerometer samples, and tells static, semi-static and moving apart."""

import math
from collections import deque
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.diagnoses import (
    FIXED_PATTERN,
    FROZEN_CAMERA,
    HIDDEN_SCENE,
    REPEATED_PICTURES,
    STUCK_ACCELEROMETER,
)
from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import GRAVITY, IDENTITY, Array, length, norms
from gyroless_ros.core.noise import GATE_SIGMAS
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.rest import RestDetector
from gyroless_ros.core.stages.motion_detector.excitation import Excitation
from gyroless_ros.core.stages.motion_detector.fixed_features import HIDDEN_SHARE, FixedFeatures
from gyroless_ros.core.stages.motion_detector.still_picture import StillPicture
from gyroless_ros.core.stages.motion_detector.stuck_axes import StuckAxes
from gyroless_ros.core.values import (
    Diagnosis,
    FilterState,
    ImuSample,
    Motion,
    MotionState,
    Mounting,
    Tracks,
    WheelSample,
)
from gyroless_ros.kernels import kernel

# The largest median flow per frame of a static camera. As in the paper, 80% of the features must
# also move by less than a pixel.
_STATIC_ANGLE = math.radians(0.05)
# m/s². In flight, a gate as narrow as the static one would pass only a few, biased samples.
_SEMI_STATIC_GATE = 3.0
# m/s². The σ of a semi-static device's sideways acceleration, which hardly changes the force's
# norm. It is generous, because one manoeuvre lasts for many frames.
_BODY_ACCELERATION = 1.2
# Older samples are dropped, because the attitude at their time is unknown.
_MAX_SAMPLE_AGE_NS = 250_000_000
_QUEUE_LENGTH = 20_000  # samples: two seconds at the highest rate
_PATIENCE_S = 1.0  # a sensor may fail for this long before a fault is reported


class MotionDetector:
    def __init__(self, mounting: Mounting, parameters: Parameters) -> None:
        self._mounting = mounting
        self._noise = parameters.accelerometer_noise
        self._samples: deque[ImuSample] = deque(maxlen=_QUEUE_LENGTH)
        self._previous: Tracks | None = None
        self._fixed, self._excitation, self._stuck = FixedFeatures(), Excitation(), StuckAxes()
        self._rest, self._still_picture = RestDetector(), StillPicture()
        self._start_ns, self._was_skipped = 0, False
        self._pictured = self._hidden_until = 0.0
        self._moved_since = -math.inf

    def step(
        self,
        tracks: Tracks,
        arrived: Iterable[ImuSample],
        feedback: FilterState | None,
        wheels: Sequence[WheelSample] = (),
    ) -> Motion:
        """Return this frame's `Motion`. Samples that are later than the frame wait for the next."""
        self._samples += arrived
        twists = [((tracks.stamp_ns - t) * 1e-9, x, y, w) for t, x, w, y in wheels]
        rolled = np.array(twists).reshape(-1, 4)
        shift = feedback.clock_shift if feedback else 0.0
        now_ns = tracks.stamp_ns + round((self._mounting.time_offset + shift) * 1e9)
        samples = self._take_until(now_ns)
        previous, self._previous = self._previous, tracks
        self._start_ns = self._start_ns if previous else tracks.stamp_ns
        time = (tracks.stamp_ns - self._start_ns) * 1e-9
        readings = np.fromiter(chain(*[sample[1] for sample in samples]), float).reshape(-1, 3)
        forces = self._mounting.intrinsics.corrected(readings)
        bias = np.zeros(3) if feedback is None else feedback.bias
        gain = IDENTITY if feedback is None else feedback.gain
        statistics = _force_statistics(forces, gain, bias, GRAVITY) if samples else None
        if statistics:
            self._moved_since = self._excitation.step(time, statistics.mean.tolist())
        ignored, diagnosis = self._judge_camera(tracks, time)
        self._rest.step(tracks.without(ignored), wheels)
        if statistics and feedback:
            stuck_s = self._stuck.step(time, forces, self._fixed.travel, feedback)
            statistics = None if stuck_s else statistics
            diagnosis = STUCK_ACCELEROMETER if stuck_s > _PATIENCE_S else diagnosis
        if statistics is None:
            nothing = MotionState.MOVING, 0, np.zeros(3), 0.0, 0.0, self._mounting
            return Motion(
                tracks.stamp_ns,
                *nothing,
                ignored_ids=ignored,
                diagnosis=diagnosis,
                is_at_rest=self._rest.is_at_rest,
                clock_shift=shift,
                wheels=rolled,
            )

        # The bias and its variance are left to the filter, so that each counts once.
        variance = max(self._noise**2, statistics.variance) / len(samples)
        is_quiet = statistics.largest_excess < GATE_SIGMAS * self._noise
        flows = self._rest.flows
        if (
            is_quiet
            and median(flows) < _STATIC_ANGLE
            and np.mean(flows < tracks.pixel_angle) >= 0.8
        ):
            state = MotionState.STATIC
        else:
            calm = statistics.excess_of_mean < _SEMI_STATIC_GATE
            state = MotionState.SEMI_STATIC if calm else MotionState.MOVING
            variance += _BODY_ACCELERATION**2
            variance *= math.exp(min(statistics.mean_excess, 10))
        return Motion(
            stamp_ns=tracks.stamp_ns,
            state=state,
            sample_count=len(samples),
            specific_force=statistics.mean,
            gravity_variance=variance,
            sample_age=(now_ns - (samples[0].stamp_ns + samples[-1].stamp_ns) // 2) * 1e-9,
            mounting=self._mounting,
            ages=np.array([(now_ns - sample.stamp_ns) * 1e-9 for sample in samples]),
            specific_forces=forces,
            ignored_ids=ignored,
            diagnosis=diagnosis,
            is_at_rest=self._rest.is_at_rest,
            clock_shift=shift,
            wheels=rolled,
        )

    def _judge_camera(self, tracks: Tracks, time: float) -> tuple[Array, Diagnosis | None]:
        """Return the ids of the tracks to ignore, and the camera's fault if it has one."""
        if tracks.repeated:
            was_moving = self._fixed.flow or self._pictured < self._moved_since
            is_quiet = self._excitation.is_steady and not self._rest.is_driven
            if not was_moving or (is_quiet and time - self._pictured > 0.5):
                self._was_skipped = False
                return tracks.ids[:0], None  # a camera at rest may have no noise
            self._was_skipped = time - self._pictured <= _PATIENCE_S
            return tracks.ids, None if self._was_skipped else FROZEN_CAMERA
        # A new picture shows that the repeated ones were skipped frames, and not a frozen camera.
        warning = REPEATED_PICTURES if self._was_skipped else None
        self._pictured, self._was_skipped = time, False
        fixed = self._fixed.step(tracks, time, self._moved_since)
        share = np.count_nonzero(fixed) / max(len(fixed), 1)
        if share > HIDDEN_SHARE or (share > HIDDEN_SHARE / 2 and self._hidden_until > time):
            self._hidden_until = time + _PATIENCE_S
        if self._hidden_until > time:
            return tracks.ids, HIDDEN_SCENE
        still_since = self._still_picture.step(tracks, time)
        # If the features have never moved, they are a fixed pattern and not a frozen camera.
        if share < HIDDEN_SHARE / 2 and still_since < min(self._moved_since, time - _PATIENCE_S):
            return tracks.ids, FROZEN_CAMERA
        return tracks.ids[fixed], FIXED_PATTERN if tracks.patterned else warning

    def _take_until(self, now_ns: int) -> list[ImuSample]:
        taken = []
        while self._samples and self._samples[0].stamp_ns <= now_ns:
            sample = self._samples.popleft()
            if now_ns - sample.stamp_ns <= _MAX_SAMPLE_AGE_NS:
                taken.append(sample)
        # Recordings often begin with a frame. The first sample after it then gives its tilt.
        first_frame = self._previous is None and not taken and self._samples
        if first_frame and self._samples[0].stamp_ns - now_ns <= _MAX_SAMPLE_AGE_NS:
            taken.append(self._samples[0])
        return taken


class _Statistics(NamedTuple):
    mean: Array
    variance: float
    mean_excess: float
    """An excess is the amount by which a force's length differs from gravity's."""
    largest_excess: float
    excess_of_mean: float


@kernel
def _force_statistics(forces: Array, gain: Array, bias: Array, gravity: float) -> _Statistics:
    excess = np.abs(norms(forces @ gain.T - bias) - gravity)
    mean = forces.mean(axis=0)
    of_mean = abs(length(gain @ mean - bias) - gravity)
    return _Statistics(mean, forces.var(axis=0).mean(), excess.mean(), excess.max(), of_mean)
