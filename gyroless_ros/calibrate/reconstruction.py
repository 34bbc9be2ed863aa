"""A path, a scene and a calibration: what a fit starts from, and what it gives."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from gyroless_ros.calibrate.state import CONSTANTS, PLACES
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array


@dataclass(frozen=True, eq=False)
class Reconstruction:
    """Lengths are metres and z is up, unless the reconstruction comes from images alone."""

    rotations: Array
    """(K, 3, 3) world from camera."""
    positions: Array
    """Of the camera."""
    velocities: Array
    """Of the accelerometer."""
    rays: Array
    """(L, 3) towards each landmark, in the first keyframe that sees it."""
    inverse_depths: Array
    lens: Camera
    """As it was given, before the variable `LENS` corrects it."""
    camera_from_imu: Array = field(default_factory=lambda: np.eye(3))
    calibration: Mapping[Variable, Array] = field(default_factory=dict)
    """The other calibration variables. A missing variable is zero."""

    def __getitem__(self, variable: Variable) -> Array:
        return self.calibration.get(variable, np.zeros(variable.size))

    def with_values(self, values: Mapping[Variable, Array]) -> "Reconstruction":
        return replace(self, calibration={**self.calibration, **values})

    @property
    def constants(self) -> Array:
        """The calibration as one vector, which `calibrate.state` indexes."""
        constants = np.zeros(CONSTANTS)
        for variable, places in PLACES.items():
            constants[places] = self[variable]
        return constants

    @property
    def scene_inverse_depth(self) -> float:
        return float(np.median(self.inverse_depths))

    @property
    def is_behind(self) -> bool:
        """Whether the scene lies behind the camera, as it does in some false minima."""
        return self.scene_inverse_depth < 0
