"""A calibration that may lack a part, and be completed from another source."""

from dataclasses import dataclass

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Calibration, Mounting


@dataclass(frozen=True, eq=False)
class PartialCalibration:
    """As much of a calibration as is known."""

    camera: Camera | None = None
    mounting: Mounting | None = None
    readout_time: float = 0.0
    source: str = "the recording"
    rectification: Array | None = None
    """R, where `camera` is the P of a ROS camera YAML. It turns a mounting that comes from TF."""

    @property
    def is_complete(self) -> bool:
        return self.camera is not None and self.mounting is not None

    @property
    def is_empty(self) -> bool:
        return self.camera is None and self.mounting is None

    def over(self, other: "PartialCalibration") -> "PartialCalibration":
        """This calibration, with what it lacks taken from `other`."""
        return PartialCalibration(
            self.camera or other.camera,
            self.mounting or other.mounting,
            self.readout_time or (0.0 if self.camera else other.readout_time),
            other.source if self.is_empty and not other.is_empty else self.source,
            self.rectification if self.camera else other.rectification,
        )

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
