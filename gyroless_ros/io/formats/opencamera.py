"""OpenCamera Sensors: VID_<date>.mp4, and tables with no heading in a folder named <date>."""

import re
from collections.abc import Iterator
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.formats.base import Recording, Request
from gyroless_ros.io.formats.phone_app import PhoneExport, Series, samples_of
from gyroless_ros.io.formats.video import VIDEO_SUFFIXES, VideoRecording
from gyroless_ros.io.table import Table

_DATE = re.compile(r"\d{8}_\d{6}")
_STAMP_COLUMN = 3


def recognise(request: Request) -> Recording | None:
    """Opens an export, given its video, the folder of its tables, or the folder of both."""
    path = request.path
    folder = path if path.is_dir() else path.parent
    date = "*"
    if not path.is_dir():
        if path.suffix.lower() not in VIDEO_SUFFIXES or not (named := _DATE.search(path.name)):
            return None
        date = named[0]
    found = {
        named[0]: table
        for pattern in (f"{date}/*accel.csv", "*accel.csv")
        for table in sorted(folder.glob(pattern))
        if (named := _DATE.search(table.name)) and date in ("*", named[0]) and _is_bare(table)
    }
    if not found:
        return None
    if len(found) > 1:
        raise GyrolessError(
            f"{path} holds several recordings ({', '.join(list(found)[:8])}); give the video file "
            "of one of them"
        )
    ((date, accelerometer),) = found.items()
    tables = accelerometer.parent
    places = tables, tables.resolve().parent
    files = [f for place in places for f in sorted(place.glob(f"*{date}*"))]
    videos = [path] if path.is_file() else [f for f in files if f.suffix.lower() in VIDEO_SUFFIXES]
    times = sorted(tables.glob(f"*{date}*timestamps.csv"))
    if not videos or not times:
        lacking = "video" if times else "table of frame timestamps"
        raise GyrolessError(f"{tables} has no {lacking}; copy it from the phone into that folder")
    return OpenCameraRecording(request, videos[0], times[0], accelerometer)


def _is_bare(table: Path) -> bool:
    """Whether the table's rows are x, y, z and a stamp. Other loggers use similar file names."""
    with table.open("rb") as file:
        return bool(re.match(rb"([-+.\dE]+,){3}\d{9,}\s", file.readline(200)))


class OpenCameraRecording(PhoneExport, VideoRecording):
    format = "OpenCamera Sensors export"
    _spare_frames = 15  # the app records stamps and frames separately, so the counts can differ

    def __init__(self, request: Request, video: Path, times: Path, accelerometer: Path) -> None:
        super().__init__(request, video, Table(times, "ns"), Table(accelerometer, "ns"))
        self.folder = request.path if request.path.is_dir() else video.parent
        self._gyro = accelerometer.with_name(accelerometer.name.replace("accel.csv", "gyro.csv"))

    def stored_samples(self) -> Iterator[ImuSample]:
        return samples_of(_series(self._samples), self._readable_gyro)

    def _read_gyro(self) -> Series | None:
        has_gyro = self._gyro.is_file() and _is_bare(self._gyro)
        return _series(Table(self._gyro, "ns")) if has_gyro else None


def _series(table: Table) -> Series:
    table.time_column = _STAMP_COLUMN
    return table.arrays(range(_STAMP_COLUMN))
