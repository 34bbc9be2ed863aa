"""Writing a recording in EuRoC's layout, one frame or sample at a time."""

from pathlib import Path
from typing import TextIO

import cv2

from gyroless_ros.core.geometry.rotations import Array, to_quaternion
from gyroless_ros.core.values import Calibration, Frame, ImuSample, WheelSample
from gyroless_ros.io.calibration import PartialCalibration, save_calibration
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.output import Writer
from gyroless_ros.io.trajectory import EUROC_TRUTH

_GYRO = [f"w_RS_S_{axis} [rad s^-1]" for axis in "xyz"]
_ACCELEROMETER = [f"a_RS_S_{axis} [m s^-2]" for axis in "xyz"]
_POSE = [f"p_RS_R_{axis} [m]" for axis in "xyz"] + [f"q_RS_{axis} []" for axis in "wxyz"]
_WHEELS = ["v_x [m s^-1]", "w_z [rad s^-1]", "v_y [m s^-1]"]


def sample_cells(sample: ImuSample) -> list[str]:
    """Formats a sample's cells.

    Other readers need the gyro's columns, so a missing gyro is written as zeros.
    """
    values = (*(sample.angular_velocity or (0, 0, 0)), *sample.acceleration)
    return [repr(float(value)) for value in values]


def table_row(stamp_ns: int, cells: list[str]) -> str:
    return f"{int(stamp_ns)},{','.join(cells)}\n"


class EurocWriter(Writer):
    """Writes a EuRoC folder.

    The folder appears when the writer closes, with the value that `calibration` has at that time.
    """

    def __init__(
        self,
        folder: PathLike,
        calibration: Calibration | PartialCalibration | None,
        image_format: str = "png",
        jpeg_quality: int = 92,
        keep_interrupted: bool = True,
    ) -> None:
        super().__init__()
        self.calibration = calibration
        self._suffix = f".{image_format}"
        self._options = [] if image_format == "png" else [cv2.IMWRITE_JPEG_QUALITY, jpeg_quality]
        self._folder = self._begin(folder, keep_interrupted)
        self._images = self._folder / "mav0" / "cam0" / "data"
        self._images.mkdir(parents=True)
        self._tables: dict[str, TextIO] = {}
        self._wheels: list[WheelSample] = []
        self._stack.callback(self._save_calibration)
        self._stack.callback(self._save_wheels)

    def add_frame(self, frame: Frame) -> None:
        _, encoded = cv2.imencode(self._suffix, frame.image, self._options)
        self.add_encoded_frame(frame.stamp_ns, encoded.tobytes(), self._suffix)

    def add_encoded_frame(self, stamp_ns: int, data: bytes, suffix: str = ".jpg") -> None:
        """Store an image that is compressed already, so that a replay sees the same pixels."""
        name = f"{stamp_ns}{suffix}"
        (self._images / name).write_bytes(data)
        self._add_row("cam0/data.csv", ["filename"], stamp_ns, [name])

    def add_sample(self, sample: ImuSample) -> None:
        headings = _GYRO + _ACCELEROMETER
        self._add_row("imu0/data.csv", headings, sample.stamp_ns, sample_cells(sample))

    def add_wheel_sample(self, sample: WheelSample) -> None:
        self._wheels.append(sample)

    def add_truth(self, stamp_ns: int, world_from_imu: Array, position: Array) -> None:
        x, y, z, w = to_quaternion(world_from_imu).tolist()
        cells = [f"{value:.9f}" for value in (*position, w, x, y, z)]
        self._add_row(EUROC_TRUTH, _POSE, stamp_ns, cells)

    def _add_row(self, table: str, headings: list[str], stamp_ns: int, cells: list[str]) -> None:
        if table not in self._tables:
            path: Path = self._folder / "mav0" / table
            path.parent.mkdir(exist_ok=True)
            self._tables[table] = self._open(path, f"#timestamp [ns],{','.join(headings)}\n")
        self._tables[table].write(table_row(stamp_ns, cells))

    def _save_wheels(self) -> None:
        """Writes the wheel samples at the end, when it is known if the left speed is used."""
        width = 3 if any(sample.left_speed for sample in self._wheels) else 2
        for stamp_ns, *values in self._wheels:
            cells = [repr(float(value)) for value in values[:width]]
            self._add_row("odom0/data.csv", _WHEELS[:width], stamp_ns, cells)

    def _save_calibration(self) -> None:
        if self.calibration is not None:
            save_calibration(self._folder / "calibration.yaml", self.calibration)
