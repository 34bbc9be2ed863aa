"""A calibration that may lack a part, and be completed from another source."""

from dataclasses import dataclass, replace

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import AccelerometerIntrinsics, BasePose, Calibration, Mounting


def is_identity(intrinsics: AccelerometerIntrinsics) -> bool:
    """Whether the intrinsics leave every reading unchanged."""
    return np.array_equal(intrinsics.matrix, np.eye(3)) and not np.any(intrinsics.bias)


@dataclass(frozen=True, eq=False)
class PartialCalibration:
    """As much of a calibration as is known."""

    camera: Camera | None = None
    mounting: Mounting | None = None
    readout_time: float = 0.0
    source: str = "the recording"
    rectification: Array | None = None
    """The rectification R, if `camera` comes from the P matrix of a ROS camera YAML. It rotates a
    mounting that comes from TF.
    """
    accelerometer: AccelerometerIntrinsics | None = None
    """The intrinsics, which can be known without a mounting. A mounting holds them too."""
    base: BasePose | None = None
    """The pose of a wheeled base, which can also be known without a mounting."""

    def __post_init__(self) -> None:
        mounting, given = self.mounting, self.accelerometer
        if mounting and given and mounting.intrinsics is not given:
            object.__setattr__(self, "mounting", replace(mounting, intrinsics=given))
        elif mounting and not is_identity(mounting.intrinsics):
            object.__setattr__(self, "accelerometer", mounting.intrinsics)
        if self.mounting and self.base and self.mounting.base is not self.base:
            object.__setattr__(self, "mounting", replace(self.mounting, base=self.base))
        elif self.mounting:
            object.__setattr__(self, "base", self.mounting.base)

    @property
    def is_complete(self) -> bool:
        return self.camera is not None and self.mounting is not None

    @property
    def is_empty(self) -> bool:
        return not (self.camera or self.mounting or self.accelerometer or self.base)

    def over(self, other: "PartialCalibration") -> "PartialCalibration":
        """This calibration, with what it lacks taken from `other`."""
        return PartialCalibration(
            self.camera or other.camera,
            self.mounting or other.mounting,
            self.readout_time or (0.0 if self.camera else other.readout_time),
            other.source if self.is_empty and not other.is_empty else self.source,
            self.rectification if self.camera else other.rectification,
            # A bias that was learnt with one rotation does not suit another.
            self.accelerometer or (None if self.mounting else other.accelerometer),
            self.base or other.base,
        )

    def with_accelerometer(self, given: AccelerometerIntrinsics | None) -> "PartialCalibration":
        """This calibration, with `given` in place of its own. None changes nothing."""
        return self if given is None else replace(self, accelerometer=given)

    def with_base(self, given: BasePose | None) -> "PartialCalibration":
        """This calibration, with `given` in place of its own. None changes nothing."""
        return self if given is None else replace(self, base=given)

    def complete(self) -> Calibration:
        if self.camera is None:
            raise GyrolessError(
                f"{self.source} has no camera calibration (intrinsics); give a calibration file "
                "with --calibration, or make one with 'gyroless calibrate'"
            )
        if self.mounting is None:
            raise GyrolessError(
                f"{self.source} has no camera-accelerometer calibration (T_cam_imu); give a file "
                "that has it with --calibration, or make one with 'gyroless calibrate'"
            )
        return Calibration(self.camera, self.mounting, self.readout_time)
