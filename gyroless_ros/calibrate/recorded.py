"""Calibration from a recording."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from gyroless_ros.calibrate.calibrator import WINDOW, Calibrator
from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Evidence
from gyroless_ros.calibrate.result import Result
from gyroless_ros.calibrate.solution import solve
from gyroless_ros.calibrate.verdict import MIN_GRAVITY_SWING, MIN_SECONDS, Refusal, gravity_swing
from gyroless_ros.core.arguments import check_flag, check_function
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.arguments import check_recording
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import BasePose, Frame
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.screening import has_gyro, screen

_RETRY_NS = round(0.75 * WINDOW * 1e9)
_BIN_S = 0.5  # the readings are averaged over this time, so that steps and vibration cancel
_CLEARLY_MORE = 1.3


def calibrate(
    recording: Recording,
    use_gyro: bool = False,
    estimate_intrinsics: bool = False,
    watch: Callable[[Iterator[Frame]], Iterable[Frame]] = iter,
    progress: Callable[[str], None] = lambda _: None,
) -> Result | Refusal:
    """Finds the calibration from a recording, or returns a `Refusal` that says what is missing.

    A long recording is solved 40 s at a time, until one window succeeds.

    `use_gyro` also uses the recording's gyro. `estimate_intrinsics` estimates the lens even if the
    recording has intrinsics. `watch` wraps the frames, for a progress bar. `progress` is passed to
    `solve`.
    """
    check_recording(recording)
    check_flag("use_gyro", use_gyro)
    check_flag("estimate_intrinsics", estimate_intrinsics)
    check_function("watch", watch)
    check_function("progress", progress)
    screen(recording, wheels=False)
    if use_gyro and not has_gyro(recording):
        raise GyrolessError(f"{recording.path} has no gyro; calibrate without --use-gyro")
    if not use_gyro and (swing := _largest_swing(recording)) < MIN_GRAVITY_SWING:
        cause = (
            f"the direction of gravity changed by only {math.degrees(swing):.1f}° (1σ) in the "
            "device's frame"
        )
        return Refusal(cause, ("tilt", "roll"))
    known = recording.partial_calibration
    camera = (
        None if estimate_intrinsics or not known.camera or known.camera.is_rough else known.camera
    )
    calibrator = Calibrator(
        camera, None, use_gyro, known.readout_time, recording.problems, known.accelerometer
    )
    attempts, tried_ns = _Attempts(progress, known.base), None
    streams = watch(recording.frames()), recording.imu_samples()
    for frame, samples in paired(*streams, MAX_TIME_OFFSET):
        for sample in samples:
            calibrator.add_sample(sample)
        calibrator.add_frame(frame)
        is_new = tried_ns is None or abs(frame.stamp_ns - tried_ns) >= _RETRY_NS
        if is_new and calibrator.is_full:
            outcome, tried_ns = attempts.solve(calibrator.evidence()), calibrator.newest_ns
            if isinstance(outcome, Result):
                return outcome
    if attempts.refusal and tried_ns == calibrator.newest_ns:
        return attempts.refusal
    return attempts.solve(calibrator.evidence())


class _Attempts:
    """Solves one window after another.

    After a refusal for too little tilt, it skips the windows that do not tilt clearly more.
    """

    def __init__(self, progress: Callable[[str], None], base: BasePose | None = None) -> None:
        self.refusal: Refusal | None = None
        self._progress, self._base, self._too_little = progress, base, 0.0

    def solve(self, evidence: Evidence) -> Result | Refusal:
        swing, imu = 0.0, evidence.imu
        if imu and len(edges := np.arange(imu.times[0], imu.times[-1], _BIN_S)) > 2:
            swing = gravity_swing(imu.means(edges)[:, :3])
        if self.refusal and swing < _CLEARLY_MORE * self._too_little:
            return self.refusal
        outcome = solve(evidence, self._progress)
        if isinstance(outcome, Refusal):
            self.refusal = outcome
            if {"tilt", "roll"} <= set(outcome.missing) and not evidence.use_gyro:
                self._too_little = swing
        elif self._base:  # waving by hand does not measure the base's pose, so keep the given one
            mounting = replace(outcome.calibration.mounting, base=self._base)
            outcome = replace(outcome, calibration=replace(outcome.calibration, mounting=mounting))
        return outcome


def _largest_swing(recording: Recording) -> float:
    """Returns the largest `gravity_swing` of any window, or infinity for a short recording."""
    samples = recording.imu_samples(Problems(log=False))
    valid = (sample for sample in samples if math.isfinite(sum(sample.acceleration)))
    bins = groupby(valid, key=lambda sample: sample.stamp_ns // round(_BIN_S * 1e9))
    means = np.array([np.mean([one.acceleration for one in group], axis=0) for _, group in bins])
    if len(means) * _BIN_S < MIN_SECONDS:
        return math.inf
    count = round(WINDOW / _BIN_S)
    starts = range(0, max(len(means) - count // 2, 1), count // 4)
    return max(gravity_swing(means[start : start + count]) for start in starts)
