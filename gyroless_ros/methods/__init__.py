"""The methods by name, and running one over a recording."""

import importlib
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import Any, NamedTuple, Protocol

from gyroless_ros.core.arguments import check_flag, refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.arguments import check_calibration, check_parameters, check_recording
from gyroless_ros.core.inputs.ordering import paired, with_wheels
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.pipeline import Pipeline
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.monitor.time_offset_search import MAX_TIME_OFFSET
from gyroless_ros.core.values import Attitude, Calibration, Frame, ImuSample
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.screening import has_gyro, screen
from gyroless_ros.io.signals import uninterrupted

_Pair = tuple[Frame, list[Any]]
_BATCH_FRAMES, _BATCH_BYTES = 16, 8_000_000


class Estimator(Protocol):
    """What every method is. `GuardedEstimator` gives one its guards and its `problems`."""

    problems: Problems
    stage_seconds: dict[str, float]

    def step(self, frame: Frame, samples: Iterable[ImuSample]) -> Attitude | None: ...


class Method(NamedTuple):
    summary: str
    estimator: str | None = None
    """`module:Class`, built from a calibration and parameters; None for a preset of `Pipeline`."""


METHODS = {
    "full": Method("the most accurate; needs no gyro"),
    "paper": Method("the algorithm of Do et al., 2019"),
    "2pt": Method("chains two-point rotations; uses gravity only at the start"),
    "5pt": Method("chains five-point poses; uses gravity only at the start"),
    "hybrid": Method("'full' with Hughes's template tracker in place of KLT; needs no gyro"),
    "mahony": Method(
        "gyro and accelerometer, for comparison", "gyroless_ros.methods.mahony:Mahony"
    ),
    "inertial": Method(
        "camera and gyro, after Hughes; also gives position up to scale",
        "gyroless_ros.inertial.pipeline:InertialPipeline",
    ),
    "vanishing": Method(
        "vanishing points alone, after Huttunen and Piché; needs straight lines",
        "gyroless_ros.methods.vanishing:CameraGyroscope",
    ),
}


def create(
    calibration: Calibration,
    method: str | Preset = "full",
    parameters: Parameters | None = None,
    compass: bool = False,
    mask: Array | None = None,
    mapping: bool = False,
    saved_map: Map | None = None,
) -> Estimator:
    if isinstance(method, str):
        if method not in METHODS:
            raise GyrolessError(f"there is no method '{method}'; use {', '.join(METHODS)}")
        if location := METHODS[method].estimator:
            check_calibration(calibration)
            check_parameters(parameters)
            check_flag("compass", compass)
            check_flag("mapping", mapping)
            if compass:
                raise GyrolessError(f"the compass cannot aid '{method}'; use the method 'full'")
            if mask is not None:
                raise GyrolessError(f"'{method}' takes no mask; use the method 'full'")
            if mapping or saved_map is not None:
                raise GyrolessError(
                    f"a map needs positions in metres, which '{method}' does not give; "
                    "use the method full or hybrid"
                )
            module, name = location.split(":")
            return getattr(importlib.import_module(module), name)(calibration, parameters)
    return Pipeline(calibration, method, parameters, compass, mask, mapping, saved_map)


def has_window(estimator: Estimator) -> bool:
    """Whether it has the sliding window, which alone reads the wheels and knows of a floor."""
    return getattr(estimator, "has_window", False)


def follow(
    recording: Recording, estimator: Estimator, whole_steps: bool = False
) -> Iterator[Attitude]:
    """Feeds a recording to an estimator, and yields the attitude at each frame.

    With `whole_steps`, Ctrl-C waits for a `Pipeline`'s step to end, so that its map can still be
    saved. If the estimator sets `needs_gyro`, a recording without a gyro raises an error.
    """
    check_recording(recording)
    if not hasattr(estimator, "step") or isinstance(estimator, type):
        raise refusal("the estimator", "a Pipeline", estimator, "to name a method, use track")
    check_flag("whole_steps", whole_steps)
    return _follow(recording, estimator, whole_steps)


def _follow(recording: Recording, estimator: Estimator, whole_steps: bool) -> Iterator[Attitude]:
    time_offset = recording.calibration.mounting.time_offset
    uses_wheels = has_window(estimator)
    screen(recording, time_offset, uses_wheels)
    if not uses_wheels and recording.has_wheels:
        recording.problems.report(
            "wheels not used",
            "this method does not use the recording's wheel odometry; 'full' and 'hybrid' do",
        )
    if getattr(estimator, "needs_gyro", False) and not has_gyro(recording):
        raise GyrolessError(
            f"{recording.path} has no gyro, which this method needs; use the method 'full'"
        )
    # The samples wait in the pipeline until their frame comes, which a wrong clock can put earlier.
    lead = MAX_TIME_OFFSET if isinstance(estimator, Pipeline) else 0.0
    pairs: Iterator[_Pair] = paired(recording.frames(), recording.imu_samples(), time_offset + lead)
    if uses_wheels:
        pairs = with_wheels(pairs, recording.wheel_samples())
    for batch in _batches(pairs):
        if isinstance(estimator, Pipeline):
            with uninterrupted() if whole_steps else nullcontext():
                attitudes = estimator.step_many(batch)
            yield from filter(None, attitudes)
        else:
            yield from filter(None, [estimator.step(*pair) for pair in batch])


def _batches(pairs: Iterator[_Pair]) -> Iterator[list[_Pair]]:
    """Reading, estimating and writing a few frames at a time keeps the code of each in cache."""
    batch: list[_Pair] = []
    try:
        for pair in pairs:
            batch.append(pair)
            if len(batch) >= min(_BATCH_FRAMES, _BATCH_BYTES / pair[0].image.nbytes):
                yield batch
                batch = []
    except GyrolessError:
        yield batch
        raise
    yield batch


def track(
    recording: Recording,
    method: str | Preset = "full",
    parameters: Parameters | None = None,
    compass: bool = False,
    mask: Array | None = None,
    mapping: bool = False,
    saved_map: Map | None = None,
) -> Iterator[Attitude]:
    """Runs a method over a recording, and yields the `Attitude` at each frame.

    With `mapping` or a `saved_map`, each attitude has a `localisation`.
    """
    check_recording(recording)
    options = method, parameters, compass, mask, mapping, saved_map
    return follow(recording, create(recording.calibration, *options))
