"""The TUM RGB-D benchmark's folder layout."""

from collections.abc import Iterator

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.formats.base import Recording, Request
from gyroless_ros.io.formats.image_folder import ImageFolder
from gyroless_ros.io.imu_table import check_gyro, read_samples
from gyroless_ros.io.table import Table


def recognise(request: Request) -> Recording | None:
    return TumRecording(request) if (request.path / "rgb.txt").exists() else None


class TumRecording(ImageFolder):
    format = "TUM RGB-D folder"

    def __init__(self, request: Request) -> None:
        folder = request.path
        self._samples = folder / "accelerometer.txt"
        if not self._samples.exists():
            raise GyrolessError(
                f"{self._samples} does not exist; give a sequence that has an accelerometer"
            )
        super().__init__(request, folder, Table(folder / "rgb.txt", time_unit="s"), folder)

    def stored_samples(self) -> Iterator[ImuSample]:
        return read_samples(Table(self._samples, time_unit="s"), needs_gyro=False)

    def check_gyro(self) -> None:
        check_gyro(Table(self._samples, time_unit="s"))
