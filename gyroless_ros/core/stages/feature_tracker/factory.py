"""The feature tracker that a preset asks for."""

from collections.abc import Callable
from typing import Protocol

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker.screening import ScreenedTracker
from gyroless_ros.core.stages.feature_tracker.tracker import FeatureTracker
from gyroless_ros.core.values import Frame, Tracks


class Tracker(Protocol):
    def step(self, frame: Frame) -> Tracks: ...


def make_tracker(
    camera: Camera,
    readout_time: float,
    parameters: Parameters,
    preset: Preset,
    mask: Array | None = None,
) -> Tracker:
    """Create the preset's tracker. `mask` has the camera's size, and is true where it is clear."""
    kind: Callable[[Camera, float, Parameters, Preset], Tracker] = FeatureTracker
    if preset.tracker == "hybrid":
        # Its k-d tree loads SciPy, which the other presets can start without.
        from gyroless_ros.core.stages.feature_tracker.hybrid import HybridTracker

        kind = HybridTracker
    return ScreenedTracker(kind(camera, readout_time, parameters, preset).step, mask)
