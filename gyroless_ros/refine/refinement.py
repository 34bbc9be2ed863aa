"""Refines a whole recording: a causal pass, then the smoother, and then a pose for every frame."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace

import numpy as np

from gyroless_ros import methods
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.estimation.solver import SolveError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.learnt import learnt_calibration, learnt_camera
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.pipeline import Pipeline
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.stages.feature_tracker.tracker import working_size
from gyroless_ros.core.values import Status
from gyroless_ros.io.recording import Recording
from gyroless_ros.refine.adjustment import Adjustment
from gyroless_ros.refine.first_pass import FirstPass
from gyroless_ros.refine.frames import FramePoses
from gyroless_ros.refine.images import KeyframeImages
from gyroless_ros.refine.maps import in_saved_map, refined_map
from gyroless_ros.refine.parts import losses_of, parts_of
from gyroless_ros.refine.rays import Rays
from gyroless_ros.refine.reconstruction import Reconstruction
from gyroless_ros.refine.smoothed import Smoothed, refined_correction

Progress = Callable[[str, int, int | None], None]
"""Takes the name of a step, how much of it is done, and its total if that is known."""


def refine(
    recording: Recording,
    method: str = "full",
    parameters: Parameters | None = None,
    compass: bool = False,
    mask: Array | None = None,
    saved_map: Map | None = None,
    progress: Progress = lambda step, done, total: None,
) -> Reconstruction:
    """Refines a whole recording. With a `saved_map`, the result is in that map's frame."""
    if method not in PRESETS or not PRESETS[method].has_window:
        raise GyrolessError(f"the method '{method}' cannot be refined; use full or hybrid")
    given, parameters = recording.calibration, parameters or Parameters()
    pipeline = Pipeline(given, method, parameters, compass, mask, True, saved_map)
    with closing(KeyframeImages(working_size(given.camera, parameters))) as images:
        first = pipeline.observer = FirstPass(images)
        for done, _ in enumerate(methods.follow(recording, pipeline), 1):
            progress("tracking", done, recording.frame_count)
        _check(first, recording)
        rays = Rays(first.frames, given)
        adjustment = Adjustment(first, rays, parameters)
        try:
            adjustment.run(lambda done, total: progress("smoothing", done, total))
        except SolveError as error:
            raise GyrolessError(
                f"{recording.path} cannot be smoothed ({error}); 'gyroless check' may tell why"
            ) from None
    smoothed: Smoothed | None = Smoothed.of(adjustment.smoother, given.mounting)
    if smoothed and saved_map:
        smoothed = in_saved_map(first, smoothed, saved_map)
    if smoothed is None:
        raise GyrolessError(f"no place of the map was recognised in {recording.path}")
    result = _reconstruction(first, rays, adjustment, smoothed, progress)
    causal_map = pipeline.current_map()
    return replace(result, map=refined_map(causal_map, first, smoothed) if causal_map else None)


def _check(first: FirstPass, recording: Recording) -> None:
    if all(frame.attitude.status == Status.NO_GRAVITY for frame in first.frames):
        raise GyrolessError(
            f"{recording.path} has no usable accelerometer sample during its frames; "
            "'gyroless check' tells why"
        )
    if not any(keyframe.link for keyframe in first.keyframes) or first.correction is None:
        raise GyrolessError(
            f"{recording.path} has nothing to refine: it is too short, or its images have no "
            "features that could be tracked"
        )


def _reconstruction(
    first: FirstPass, rays: Rays, adjustment: Adjustment, smoothed: Smoothed, progress: Progress
) -> Reconstruction:
    assert first.correction
    given, landmarks, smoother = rays.calibration, adjustment.landmarks, adjustment.smoother
    correction = refined_correction(smoother, first.correction, first.keyframes[-1].clock_shift)
    _, turn = learnt_camera(given.camera, correction)
    errors = landmarks.triangulate(smoothed.as_state(smoother.state))
    scale_sigma, attitudes = min(frame.attitude.scale_sigma for frame in first.frames), []
    for attitude in FramePoses(first, rays, landmarks, smoothed).attitudes(turn):
        attitudes.append(replace(attitude, correction=correction, scale_sigma=scale_sigma))
        progress("placing frames", len(attitudes), len(first.frames))
    parts = parts_of(first, landmarks, errors, smoothed, adjustment.flows, turn)
    return Reconstruction(
        tuple(attitudes),
        learnt_calibration(given, correction),
        correction,
        parts,
        losses_of(first, len(parts) > 1),
        int(np.count_nonzero(adjustment.closes_loop())),
        attitudes[0].is_scale_known,
    )
