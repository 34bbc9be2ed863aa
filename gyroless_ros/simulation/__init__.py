"""Rendered recordings with exact ground truth, in memory or in EuRoC's layout."""

from gyroless_ros.simulation.paths import looking
from gyroless_ros.simulation.recording import Simulation
from gyroless_ros.simulation.scenes import EUROC, PHONE, SCENES, Scene, flight, resized
from gyroless_ros.simulation.sensors import Effects, ImuErrors
from gyroless_ros.simulation.textures import STYLES
from gyroless_ros.simulation.wheels import WheelErrors

__all__ = [
    "EUROC",
    "PHONE",
    "SCENES",
    "STYLES",
    "Effects",
    "ImuErrors",
    "Scene",
    "Simulation",
    "WheelErrors",
    "flight",
    "looking",
    "resized",
]
