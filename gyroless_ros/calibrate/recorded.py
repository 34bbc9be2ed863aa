"""Calibration from a recording."""

from collections.abc import Callable, Iterable, Iterator

from gyroless_ros.calibrate.calibrator import WINDOW, Calibrator
from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET
from gyroless_ros.calibrate.result import Result
from gyroless_ros.calibrate.solution import solve
from gyroless_ros.calibrate.verdict import Refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.core.values import Frame
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.screening import has_gyro, screen

_RETRY_NS = round(0.75 * WINDOW * 1e9)


def calibrate(
    recording: Recording,
    use_gyro: bool = False,
    estimate_intrinsics: bool = False,
    watch: Callable[[Iterator[Frame]], Iterable[Frame]] = iter,
    progress: Callable[[str], None] = lambda _: None,
) -> Result | Refusal:
    """A long recording is tried window by window, until one suffices.

    `watch` wraps the frames, for a progress bar; `progress` is that of `solve`.
    """
    screen(recording)
    if use_gyro and not has_gyro(recording):
        raise GyrolessError(f"{recording.path} has no gyro; calibrate without --use-gyro")
    known = recording.partial_calibration
    camera = None if estimate_intrinsics else known.camera
    calibrator = Calibrator(camera, None, use_gyro, known.readout_time, recording.problems)
    outcome, tried_ns = None, None
    streams = watch(recording.frames()), recording.imu_samples()
    for frame, samples in paired(*streams, MAX_TIME_OFFSET):
        for sample in samples:
            calibrator.add_sample(sample)
        calibrator.add_frame(frame)
        is_new = tried_ns is None or abs(frame.stamp_ns - tried_ns) >= _RETRY_NS
        if is_new and calibrator.is_full:
            outcome, tried_ns = solve(calibrator.evidence(), progress), calibrator.newest_ns
            if isinstance(outcome, Result):
                return outcome
    if outcome is None or tried_ns != calibrator.newest_ns:
        outcome = solve(calibrator.evidence(), progress)
    return outcome
