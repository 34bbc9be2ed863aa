"""Attitude and odometry from one camera and an accelerometer, with no gyroscope."""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from gyroless_ros._moved import MovedModules

if TYPE_CHECKING:
    from gyroless_ros.core.errors import GyrolessError
    from gyroless_ros.core.geometry.camera import Camera
    from gyroless_ros.core.learnt import learnt_calibration
    from gyroless_ros.core.mapping.places import Map
    from gyroless_ros.core.parameters import Parameters
    from gyroless_ros.core.pipeline import Pipeline
    from gyroless_ros.core.stream import Stream
    from gyroless_ros.core.values import (
        AccelerometerIntrinsics,
        Attitude,
        BasePose,
        Calibration,
        Frame,
        ImuSample,
        Localisation,
        Mounting,
        Status,
        WheelSample,
    )
    from gyroless_ros.io.calibration import load_calibration, save_calibration
    from gyroless_ros.io.map_file import load_map, save_map
    from gyroless_ros.io.recording import open_recording
    from gyroless_ros.methods import track

__version__: str  # read on first use

__all__ = [
    "AccelerometerIntrinsics",
    "Attitude",
    "BasePose",
    "Calibration",
    "Camera",
    "Frame",
    "GyrolessError",
    "ImuSample",
    "Localisation",
    "Map",
    "Mounting",
    "Parameters",
    "Pipeline",
    "Status",
    "Stream",
    "WheelSample",
    "learnt_calibration",
    "load_calibration",
    "load_map",
    "open_recording",
    "save_calibration",
    "save_map",
    "track",
]

_MODULES = {
    "Camera": "core.geometry.camera",
    "GyrolessError": "core.errors",
    "Map": "core.mapping.places",
    "Parameters": "core.parameters",
    "Pipeline": "core.pipeline",
    "Stream": "core.stream",
    "learnt_calibration": "core.learnt",
    "load_calibration": "io.calibration",
    "load_map": "io.map_file",
    "open_recording": "io.recording",
    "save_calibration": "io.calibration",
    "save_map": "io.map_file",
    "track": "methods",
}

# First in line, or a moved package's files would load a second time under its old name.
sys.meta_path.insert(0, MovedModules())


def _version() -> str:
    """From package.xml in a checkout, or else from the metadata that setup.py made of it."""
    from importlib import metadata
    from pathlib import Path
    from xml.etree import ElementTree

    # The checkout comes first, because an install made of links keeps the metadata of its build.
    path = Path(__file__).resolve().parents[1] / "package.xml"
    if path.exists() and (manifest := ElementTree.parse(path)).findtext("name") == __name__:
        return manifest.findtext("version", "unknown")
    try:
        return metadata.version(__name__)
    except metadata.PackageNotFoundError:  # the folder was copied, and not installed
        return "unknown"


def __getattr__(name: str) -> Any:
    """Imports on first use, so that the command can set up NumPy's threads before it loads."""
    if name == "__version__":
        return _version()
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_MODULES.get(name, 'core.values')}"), name)


def __dir__() -> list[str]:
    return __all__
