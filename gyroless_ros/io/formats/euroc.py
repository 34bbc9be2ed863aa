"""EuRoC's folder layout, which TUM-VI and `gyroless simulate` use too."""

from collections.abc import Iterator
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import ImuSample, WheelSample
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.formats.base import Recording, Request
from gyroless_ros.io.formats.image_folder import ImageFolder
from gyroless_ros.io.imu_table import check_gyro, read_samples
from gyroless_ros.io.table import Table
from gyroless_ros.io.wheel_table import read_wheel_samples


def recognise(request: Request) -> Recording | None:
    for sensors in (request.path / "mav0", request.path):
        if (sensors / "cam0").is_dir() or (sensors / "imu0").is_dir():
            return EurocRecording(request, sensors)
    return None


class EurocRecording(ImageFolder):
    format = "EuRoC folder"

    def __init__(self, request: Request, sensors: Path) -> None:
        self._camera, self._imu = sensors / "cam0", sensors / "imu0"
        for sensor, what in ((self._camera, "camera"), (self._imu, "accelerometer")):
            if not (sensor / "data.csv").exists():
                raise GyrolessError(
                    f"{sensor / 'data.csv'} does not exist; give a recording with the {what}'s data"
                )
        folder = request.path
        if folder.resolve().name == "mav0":
            folder = folder.resolve().parent
        super().__init__(request, folder, Table(self._camera / "data.csv"), self._camera / "data")
        wheels = sensors / "odom0" / "data.csv"
        if request.wheels and (wheels.exists() or wheels.is_symlink()):
            self.wheel_source = str(wheels)
        elif request.wheels and wheels.parent.is_dir():
            self.problems.report(
                "wheels missing",
                f"going on without wheel odometry, because {wheels.parent} has no data.csv",
            )

    def stored_samples(self) -> Iterator[ImuSample]:
        return read_samples(Table(self._imu / "data.csv"), euroc_order=True, needs_gyro=False)

    def stored_wheel_samples(self) -> Iterator[WheelSample]:
        if self.wheel_source is not None:
            yield from read_wheel_samples(Table(self.wheel_source))

    def check_gyro(self) -> None:
        check_gyro(Table(self._imu / "data.csv"), euroc_order=True)

    def stored_calibration(self, known: PartialCalibration) -> PartialCalibration:
        path = self._camera / "sensor.yaml"
        return self._load_calibration(path) if path.exists() else PartialCalibration()
