"""The feature tracker that a preset asks for."""

from typing import Protocol

from gyroless_ros.geometry.camera import Camera
from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import Preset
from gyroless_ros.stages.feature_tracker import FeatureTracker
from gyroless_ros.values import Frame, Tracks


class Tracker(Protocol):
    def step(self, frame: Frame) -> Tracks: ...


def make_tracker(
    camera: Camera, readout_time: float, parameters: Parameters, preset: Preset
) -> Tracker:
    if preset.tracker == "hybrid":
        from gyroless_ros.inertial.tracker import HybridTracker  # the other presets never load it

        return HybridTracker(camera, readout_time, parameters, preset)
    return FeatureTracker(camera, readout_time, parameters, preset)
