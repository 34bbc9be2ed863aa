"""What `gyroless check` finds out about a recording."""

import math
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import cv2
import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.accelerometer import clean_samples
from gyroless_ros.core.inputs.frames import (
    DISORDER_NS,
    LEAP_NS,
    FrameClock,
    FrameGuard,
    describe_span,
)
from gyroless_ros.core.inputs.wheels import WheelGuard
from gyroless_ros.core.values import WHEEL_HOLD_S, Frame, ImuSample, Status
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.screening import has_gyro, screen, screen_wheels
from gyroless_ros.methods import create, follow

_TEXTURE_FRAMES = 100
_TEXTURE_SIDE = 400
_POOR_CORNERS = 30
_SLOW_RATES = {"camera": 9.5, "accelerometer": 4.9, "wheel odometry": 9.5}

Watch = Callable[[Iterable[Any]], Iterable[Any]]


@dataclass
class Report:
    facts: dict[str, str] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)
    """Why `gyroless run` would refuse the recording."""
    warnings: list[str] = field(default_factory=list)

    @contextmanager
    def noting_errors(self) -> Iterator[None]:
        try:
            yield
        except GyrolessError as error:
            if str(error) not in self.errors:
                self.errors.append(str(error))


def inspect(recording: Recording, watch: Watch = iter, mask: Array | None = None) -> Report:
    """Reads every frame and sample. `watch` wraps each pass over the frames, to show progress."""
    report = Report({"recording": f"{recording.name} ({recording.format})"})
    recording.problems.log = False
    camera, time_offset = None, 0.0
    with report.noting_errors():
        known = recording.partial_calibration
        camera, time_offset = known.camera, known.mounting.time_offset if known.mounting else 0.0
    frame_stamps, sample_stamps = array("q"), array("q")
    with report.noting_errors():
        guard = FrameGuard(camera, recording.problems) if camera else None
        _read_frames(watch(recording.frames()), recording, guard, frame_stamps, report)
    with report.noting_errors():
        _read_samples(recording, sample_stamps, report)
    if frame_stamps and sample_stamps:
        _compare_clocks(np.array(frame_stamps), np.array(sample_stamps), time_offset, report)
        with report.noting_errors():
            screen(recording, time_offset, wheels=False)
    with report.noting_errors():
        _read_wheels(recording, np.array(frame_stamps), report)
    with report.noting_errors():
        _describe_calibration(recording, report)
    for kind, count in recording.problems.counts.items():
        message = recording.problems.messages[kind]
        if kind != "no gravity" or not any("not 9.81" in error for error in report.errors):
            report.warnings.append(f"{kind} ({count}): {message}")
    if not report.errors:
        with report.noting_errors():
            _try_tracking(recording, mask, watch, report)
    return report


def _read_frames(
    frames: Iterable[Frame],
    recording: Recording,
    guard: FrameGuard | None,
    stamps: "array[int]",
    report: Report,
) -> None:
    clock, corners = FrameClock(recording.problems), []
    stride = max(1, recording.frame_count // _TEXTURE_FRAMES)
    for index, frame in enumerate(frames):
        if index % stride == 0:
            corners.append(_count_corners(frame.image))
        try:
            is_kept = guard.accept(frame) is not None if guard else clock.accept(frame.stamp_ns)
        except GyrolessError as error:
            report.errors.append(str(error))
            guard, is_kept = None, clock.accept(frame.stamp_ns)
        if is_kept:
            stamps.append(frame.stamp_ns)
    height, width = frame.image.shape
    timing = _describe_timing(np.array(stamps), "camera", report)
    report.facts["camera"] = (
        f"{len(stamps)} frame{'s' * (len(stamps) != 1)} of {width}x{height}{timing}"
    )
    poor = float(np.mean(np.array(corners) < _POOR_CORNERS))
    report.facts["texture"] = (
        f"{np.median(corners):.0f} corners in a typical frame; {poor:.0%} of the frames have "
        f"under {_POOR_CORNERS}"
    )
    if poor > 0.1:
        report.warnings.append(
            f"{poor:.0%} of the frames have too little texture to track; add light, shorten the "
            "exposure, or point the camera away from bare walls"
        )


def _count_corners(image: Array) -> int:
    shrink = min(1.0, _TEXTURE_SIDE / max(image.shape))
    size = [max(1, round(side * shrink)) for side in image.shape[::-1]]
    small = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
    return len(cv2.FastFeatureDetector_create(10).detect(small))


def _read_samples(recording: Recording, stamps: "array[int]", report: Report) -> None:
    sizes = array("f")

    def noted(samples: Iterable[ImuSample]) -> Iterator[ImuSample]:
        for sample in samples:
            stamps.append(sample.stamp_ns)
            if 0 < (size := math.hypot(*sample.acceleration)) < 1e30:
                sizes.append(size)
            yield sample

    usable = sum(1 for _ in clean_samples(noted(recording.imu_samples()), recording.problems))
    timing = _describe_timing(np.array(stamps), "accelerometer", report)
    report.facts["accelerometer"] = f"{len(stamps)} samples ({usable} usable){timing}"
    if sizes:
        in_g = recording.problems.counts["samples in g"] > usable / 2
        name = "(no known unit)" if usable < len(sizes) / 2 else "g" if in_g else "m/s²"
        gyro = _describe_gyro(recording, report)
        report.facts["units"] = f"a typical sample reads {np.median(sizes):.2f} {name}; {gyro}"


def _read_wheels(recording: Recording, frames: Array, report: Report) -> None:
    if topics := recording.unused_twist_topics():
        report.facts["wheels"] = f"none in use; --wheel-topic can name {', '.join(topics)}"
    if not recording.has_wheels:
        return
    screen_wheels(recording)
    guard, stamps = WheelGuard(recording.problems), array("q")
    for sample in recording.wheel_samples():
        guard.add([sample])
        stamps.append(sample.stamp_ns)
    timing = _describe_timing(np.array(stamps), "wheel odometry", report)
    report.facts["wheels"] = f"{len(stamps)} samples{timing}"
    if len(frames):
        ordered = np.sort(stamps)
        newest = ordered[np.maximum(ordered.searchsorted(frames, "right") - 1, 0)]
        share = np.mean(np.abs(frames - newest) <= 1e9 * WHEEL_HOLD_S)
        report.facts["wheels"] += f"; they cover {share:.0%} of the frames"
        if share < 0.9:
            report.warnings.append(
                f"the wheel odometry misses {1 - share:.0%} of the frames; start it before the "
                "camera, stop it after, and stamp both from one clock"
            )
    with suppress(GyrolessError):  # a faulty calibration is reported by itself
        is_given = recording.partial_calibration.base is not None
        report.facts["base"] = "its pose is " + ("given" if is_given else "learnt from the motion")


def _describe_gyro(recording: Recording, report: Report) -> str:
    try:
        return "a gyro too, which only some methods read" if has_gyro(recording) else "no gyro"
    except GyrolessError as error:
        report.warnings.append(f"methods that read the gyro will refuse this recording: {error}")
        return "a gyro with some unreadable values"


def _describe_timing(stamps: Array, sensor: str, report: Report) -> str:
    steps = np.diff(stamps)
    steps = steps[(steps >= 0) & (steps <= LEAP_NS)]
    if not steps.any():
        return ""
    gaps = steps[steps > max(5 * np.median(steps[steps > 0]), DISORDER_NS // 5)]
    rate = (len(steps) - len(gaps)) * 1e9 / (steps.sum() - gaps.sum())
    if len(gaps):
        report.warnings.append(
            f"the {sensor} has gaps ({len(gaps)}, the longest {gaps.max() / 1e9:.2f} s); check its "
            "cable, and that the disk keeps up while recording"
        )
    if rate < _SLOW_RATES[sensor]:
        report.warnings.append(f"the {sensor} runs at only {rate:.1f} Hz; raise its rate")
    return f", {steps.sum() / 1e9:.1f} s at {rate:.1f} Hz; longest gap {steps.max() / 1e6:.0f} ms"


def _compare_clocks(frames: Array, samples: Array, time_offset: float, report: Report) -> None:
    start, end = (int(samples[i]) - int(frames[i]) - round(time_offset * 1e9) for i in (0, -1))
    starts, ends = (f"{describe_span(ns)} {'after' if ns > 0 else 'before'}" for ns in (start, end))
    report.facts["clock offset"] = (
        f"{time_offset * 1e3:+.1f} ms by the calibration; with that applied, the accelerometer "
        f"starts {starts} the camera and ends {ends} it"
    )
    is_shifted = start * end > 0 and min(abs(start), abs(end)) > DISORDER_NS
    overlaps = max(abs(start), abs(end)) < int(frames[-1]) - int(frames[0])
    if overlaps and is_shifted:
        report.warnings.append(
            f"the accelerometer both starts and ends {'late' if start > 0 else 'early'}, so its "
            f"clock may be {describe_span((start + end) / 2)} off; stamp both from one clock"
        )
    elif overlaps and max(start, -end) > 2 * DISORDER_NS:
        report.warnings.append(
            f"the accelerometer misses {describe_span(max(start, -end))} of the frames; start it "
            "before the camera, and stop it after"
        )


def _describe_calibration(recording: Recording, report: Report) -> None:
    known, camera = recording.partial_calibration, recording.calibration.camera
    edges = camera.rays(np.array([[0, camera.cy], [camera.width - 1, camera.cy]]))
    view = np.degrees(np.arccos(np.clip(edges[:, 2], -1, 1)).sum())
    shutter = (
        f"{known.readout_time * 1e3:.1f} ms readout" if known.readout_time else "no readout time"
    )
    model = camera.model if camera.projection == "pinhole" else camera.projection
    report.facts["calibration"] = (
        f"{camera.width}x{camera.height}, {model}, {view:.0f}° wide, {shutter}; from {known.source}"
    )
    if max(abs(camera.cx / camera.width - 0.5), abs(camera.cy / camera.height - 0.5)) > 0.2:
        report.warnings.append(
            f"the principal point ({camera.cx:.0f}, {camera.cy:.0f}) is far from the image's "
            "centre; check that the intrinsics are for this resolution"
        )


def _try_tracking(recording: Recording, mask: Array | None, watch: Watch, report: Report) -> None:
    estimator = create(recording.calibration, mask=mask)
    estimator.problems.log = False
    statuses: Counter[Status] = Counter()
    found_at: dict[str, float] = {}
    start_ns = None
    for attitude in watch(follow(recording, estimator)):
        start_ns = attitude.stamp_ns if start_ns is None else start_ns
        statuses[attitude.status] += 1
        if attitude.diagnosis:
            found_at.setdefault(attitude.diagnosis.kind, (attitude.stamp_ns - start_ns) * 1e-9)
    report.facts["trial run"] = (
        f"of {statuses.total()} frames, vision was lost in {statuses[Status.VISION_LOST]} and a "
        f"fault was found in {statuses[Status.FAULT]}"
    )
    problems = estimator.problems
    report.warnings += [
        f"{kind} ({problems.counts[kind]} frames, from {time:.1f} s): {problems.messages[kind]}"
        for kind, time in found_at.items()
    ]
