"""The feature tracker that a preset asks for."""

from typing import Protocol

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker.tracker import FeatureTracker
from gyroless_ros.core.values import Frame, Tracks


class Tracker(Protocol):
    def step(self, frame: Frame) -> Tracks: ...


def make_tracker(
    camera: Camera, readout_time: float, parameters: Parameters, preset: Preset
) -> Tracker:
    if preset.tracker == "hybrid":
        # Its k-d tree loads SciPy, which the other presets can start without.
        from gyroless_ros.core.stages.feature_tracker.hybrid import HybridTracker

        return HybridTracker(camera, readout_time, parameters, preset)
    return FeatureTracker(camera, readout_time, parameters, preset)
