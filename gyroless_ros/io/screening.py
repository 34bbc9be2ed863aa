"""Quick checks that reject an unusable recording before a run starts."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from itertools import chain, islice, pairwise
from statistics import median

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.accelerometer import describe_clock_gap
from gyroless_ros.core.inputs.frames import DISORDER_NS, describe_span
from gyroless_ros.core.inputs.limits import MAX_ACCELEROMETER_RATE, MAX_CAMERA_RATE
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.inputs.units import describe_unusable, unit_scale
from gyroless_ros.core.values import WHEEL_HOLD_S, ImuSample, WheelSample
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.takes import other_takes

_FIRST_FRAMES = 10
_FIRST_SAMPLES = 1000
_LATE_WHEELS_NS = 1_000_000_000


def screen(recording: Recording, time_offset: float = 0.0, wheels: bool = True) -> None:
    """Raises `GyrolessError` for unusable stamps, rates or units, and for clocks far apart."""
    stamps = list(islice(recording.frame_stamps(), _FIRST_FRAMES))
    samples = list(islice(_valid_samples(recording), _FIRST_SAMPLES))
    try:
        if not stamps:
            raise GyrolessError("there are no frames; record it again")
        if not samples:
            raise GyrolessError("every accelerometer sample is NaN or zero; check its driver")
        _check_rate(stamps, "camera", MAX_CAMERA_RATE)
        _check_rate([s.stamp_ns for s in samples], "accelerometer", MAX_ACCELEROMETER_RATE)
        readings = [sample.acceleration for sample in samples]
        if unit_scale(readings) is None:
            raise GyrolessError(describe_unusable(readings))
        _check_clocks(recording, samples[0].stamp_ns, stamps[0], round(time_offset * 1e9))
    except GyrolessError as error:
        raise GyrolessError(f"{recording.path}: {error}") from None
    if wheels:
        screen_wheels(recording)


def screen_wheels(recording: Recording) -> None:
    """Raises an error for unusable wheel odometry, and reports smaller problems as warnings."""
    if recording.wheel_source is None:
        return
    quiet = copy(recording)  # the run counts the problems of each sample
    quiet.problems = Problems(log=False)
    try:
        for kind, message in _check_wheels(quiet, recording.wheel_source):
            if kind not in recording.problems.counts:
                recording.problems.report(kind, message)
    except GyrolessError as error:
        raise GyrolessError(f"{error}, or leave the wheels out with --no-wheels") from None


def has_gyro(recording: Recording) -> bool:
    """Whether the recording has a gyro. Raises an error if its readings are unreadable.

    In EuRoC's layout, columns of zeros mean that there is no gyro.
    """
    recording.check_gyro()
    for sample in _valid_samples(recording):
        if sample.angular_velocity is None:
            return False
        if 0 < math.hypot(*sample.angular_velocity) < math.inf:
            return True
    return False


def _valid_samples(recording: Recording) -> Iterator[ImuSample]:
    samples = recording.imu_samples(Problems(log=False))
    return (sample for sample in samples if 0 < math.hypot(*sample.acceleration) < math.inf)


def _check_rate(stamps: list[int], sensor: str, limit: int) -> None:
    if len(stamps) < 5:
        return
    span_ns = max(stamps) - min(stamps)
    if span_ns == 0:
        raise GyrolessError(
            f"the {sensor}'s stamps never advance; stamp each message with the time of its "
            "measurement"
        )
    rate = (len(stamps) - 1) * 1e9 / span_ns
    if rate > 1.05 * limit:
        raise GyrolessError(
            f"the {sensor} runs at {rate:,.0f} Hz, past the limit of {limit:,} Hz; check the unit "
            "of its stamps, or lower its rate"
        )


def _check_clocks(recording: Recording, sample_ns: int, frame_ns: int, offset_ns: int) -> None:
    """Checks that the frames and the samples overlap in time."""
    gap_ns = sample_ns - (frame_ns + offset_ns)
    if gap_ns > 0:
        overlap = _reaches(recording.frame_stamps(), sample_ns - offset_ns)
    else:
        overlap = _reaches((s.stamp_ns for s in _valid_samples(recording)), frame_ns + offset_ns)
    if overlap:
        return
    if others := other_takes(recording.path):  # the bridge stamps both sensors from one clock
        raise GyrolessError(
            "the device of this take sent no accelerometer sample during its frames, so it may "
            f"have been a laptop; use another take, such as {others[0]}"
        )
    raise GyrolessError(describe_clock_gap(gap_ns))


def _check_wheels(recording: Recording, source: str) -> Iterator[tuple[str, str]]:
    """Yields the kind and the message of each warning."""
    samples = _valid_wheel_samples(recording)
    first = list(islice(samples, _FIRST_FRAMES))
    if not first:
        raise GyrolessError(
            f"{source} has no wheel sample whose values are all finite; check its driver"
        )
    stamps = [sample.stamp_ns for sample in first]
    _check_rate(stamps, "wheel odometry", MAX_ACCELEROMETER_RATE)
    frame_ns = next(recording.frame_stamps(), stamps[0])
    if (gap_ns := stamps[0] - frame_ns) > 0:
        overlap = _reaches(recording.frame_stamps(), stamps[0])
    else:
        overlap = _reaches((one.stamp_ns for one in _valid_wheel_samples(recording)), frame_ns)
    start = f"{describe_span(gap_ns)} {'after' if gap_ns > 0 else 'before'} the camera"
    if not overlap:
        raise GyrolessError(
            f"the wheel odometry of {source} starts {start}, and does not overlap its frames; "
            "stamp both from one clock"
        )
    if gap_ns > _LATE_WHEELS_NS:
        remedy = "if both were started together, stamp them from one clock"
        yield "wheels start late", f"the wheel odometry starts {start}; {remedy}"
    if len(stamps) > 1 and median(b - a for a, b in pairwise(stamps)) > 1e9 * WHEEL_HOLD_S:
        yield (
            "wheels slow",
            f"the wheel odometry comes at under {1 / WHEEL_HOLD_S:g} Hz, which is too slow to "
            "use; raise its rate",
        )
    # Read until the base has both driven and turned. If it never does, the bag's reader reaches the
    # end and checks whether the driver leaves a part of the twist at zero.
    drives = turns = False
    for sample in chain(first, samples):
        drives |= bool(sample.forward_speed or sample.left_speed)
        turns |= bool(sample.yaw_rate)
        if drives and turns:
            return
    if not drives and not turns:
        yield (
            "wheels still",
            f"every twist of {source} is zero; if the base moved, check its driver",
        )


def _valid_wheel_samples(recording: Recording) -> Iterator[WheelSample]:
    return (sample for sample in recording.wheel_samples() if math.isfinite(sum(sample[1:])))


def _reaches(stamps: Iterable[int], start_ns: int) -> bool:
    return any(stamp_ns >= start_ns - DISORDER_NS for stamp_ns in stamps)
