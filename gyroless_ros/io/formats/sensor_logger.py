"""Sensor Logger's zipped CSV export: Metadata.csv, a table for each sensor, and Camera/."""

import csv
import re
import shutil
import tempfile
import weakref
import zipfile
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import cv2

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.images import ImageDecoder
from gyroless_ros.core.inputs.limits import MAX_IMAGE_BYTES, MAX_TABLE_BYTES, MAX_YAML_BYTES
from gyroless_ros.core.inputs.units import STANDARD_GRAVITY
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.files import open_text, reading
from gyroless_ros.io.formats.base import Recording, Request, StoredFrame
from gyroless_ros.io.formats.phone_app import PhoneExport, Series, resampled, samples_of
from gyroless_ros.io.formats.video import VIDEO_SUFFIXES, VideoFile
from gyroless_ros.io.table import Table

_METADATA = "Metadata.csv"
_WANTED = re.compile(r"(Metadata|Gravity|Gyroscope|(Total)?Acceler\w+)\.csv|Camera/\d+\.\w+")


def recognise(request: Request) -> Recording | None:
    path = request.path
    if path.is_dir():
        return _open(request, path, path) if (path / _METADATA).is_file() else None
    if path.parent.name == "Camera" and (path.parent.parent / _METADATA).is_file():
        return _open(request, path.parent.parent, path.parent.parent)
    if path.suffix.lower() != ".zip" or not path.is_file():
        return None
    scratch = Path(tempfile.mkdtemp(prefix="gyroless-"))
    recording = None
    try:
        recording = _open(request, scratch, path.parent) if _unpack(path, scratch) else None
    except GyrolessError as error:
        raise GyrolessError(str(error).replace(str(scratch), str(path))) from None
    finally:
        if recording is None:
            shutil.rmtree(scratch)
        else:
            weakref.finalize(recording, shutil.rmtree, scratch, True)
    return recording


def _unpack(path: Path, scratch: Path) -> bool:
    """Unzips the export, and returns whether it is Sensor Logger's.

    It extracts only the names that the app writes, so no file can land outside `scratch`.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            marks = [name for name in archive.namelist() if Path(name).name == _METADATA]
            if len(marks) != 1:
                return False
            root = marks[0].removesuffix(_METADATA)
            members = {one.filename.removeprefix(root): one for one in archive.infolist()}
            members = {name: one for name, one in members.items() if _WANTED.fullmatch(name)}
            if sum(one.file_size for one in members.values()) > shutil.disk_usage(scratch).free / 2:
                raise GyrolessError(f"{path} is too large to unpack here; unzip it yourself")
            (scratch / "Camera").mkdir()
            for name, member in members.items():
                with archive.open(member) as packed, (scratch / name).open("wb") as unpacked:
                    shutil.copyfileobj(packed, unpacked)
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise GyrolessError(f"cannot unzip {path} ({error}); export it again") from None
    return True


def _open(request: Request, export: Path, folder: Path) -> Recording:
    files = [file for file in export.glob("Camera/*") if file.stem.isdecimal()]
    files.sort(key=_stamp_of)
    videos = [file for file in files if file.suffix.lower() in VIDEO_SUFFIXES]
    videos = [video for video in videos if video == request.path] or videos
    images = [file for file in files if file.suffix.lower() in (".jpg", ".jpeg")]
    if len(videos) > 1:
        raise GyrolessError(f"{export} holds several videos; give one of those in Camera/")
    if not videos and not images:
        raise GyrolessError(
            f"{export} has nothing in Camera/; in Sensor Logger, record with Camera in Video "
            "mode, and export as zipped CSV"
        )
    recording = _Video(request, folder, videos[0]) if videos else _Images(request, folder, images)
    recording.read_sensors(export)
    return recording


def _stamp_of(file: Path) -> int:
    """Returns a file's stamp. The app names each file by the millisecond of its first frame."""
    return int(file.stem) * 10**6


class _SensorLogger(PhoneExport):
    format = "Sensor Logger export"

    def read_sensors(self, export: Path) -> None:
        self._export, self._accelerometer = export, _specific_force(export)

    def stored_samples(self) -> Iterator[ImuSample]:
        return samples_of(self._accelerometer, self._readable_gyro)

    def _read_gyro(self) -> Series | None:
        try:
            return _series(self._export, "Gyroscope")
        except GyrolessError as error:  # name the zip, not where it was unpacked
            shown = self.path if self.path.suffix.lower() == ".zip" else self._export
            raise GyrolessError(str(error).replace(str(self._export), str(shown))) from None


class _Video(_SensorLogger, VideoFile):
    def __init__(self, request: Request, folder: Path, video: Path) -> None:
        super().__init__(request, folder, video)
        with self._capture() as capture:  # the rate varies, so each frame's own time is needed
            times = [capture.get(cv2.CAP_PROP_POS_MSEC) for _ in iter(capture.grab, False)]
        self._stamps = [_stamp_of(video) + round((ms - times[0]) * 1e6) for ms in times]
        self.frame_count = len(times)

    def stored_stamps(self) -> Iterator[int]:
        return iter(self._stamps)


class _Images(_SensorLogger):
    def __init__(self, request: Request, folder: Path, images: list[Path]) -> None:
        super().__init__(request, folder)
        self._images, self.frame_count = images, len(images)

    def stored_frames(self) -> Iterator[StoredFrame]:
        return ((_stamp_of(image), partial(_read_image, image)) for image in self._images)


def _read_image(path: Path, decoder: ImageDecoder) -> Array:
    with reading(path, MAX_IMAGE_BYTES):
        return decoder.compressed(path.read_bytes())


def _specific_force(export: Path) -> Series:
    """Reads the specific force in m/s², with Android's sign, from whichever tables have it."""
    is_apple = _has_apple_conventions(export / _METADATA)
    sign = -1.0 if is_apple else 1.0
    if total := _series(export, "TotalAcceleration"):
        return total[0], sign * total[1]
    moving, gravity = _series(export, "Accelerometer"), _series(export, "Gravity")
    if moving and gravity:
        return moving[0], sign * (moving[1] + resampled(gravity, moving[0]))
    if raw := _series(export, "AccelerometerUncalibrated"):
        return raw[0], (-STANDARD_GRAVITY if is_apple else 1.0) * raw[1]
    raise GyrolessError(
        f"{export} has no acceleration that includes gravity, because Accelerometer.csv leaves "
        "gravity out; in Sensor Logger, record both Accelerometer and Gravity"
    )


def _has_apple_conventions(metadata: Path) -> bool:
    """Whether the signs are Apple's: the export is from iOS, without Standardise Units & Frames."""
    with open_text(metadata, MAX_YAML_BYTES) as file:
        lines = [line.strip().lower().replace("\0", "")[:4096] for line in file if line.strip()]
    separator = max(",;\t", key="".join(lines[:1]).count)
    facts = next(csv.DictReader(lines[:2], delimiter=separator, restval=""), {})
    platform, standardised = facts.get("platform"), facts.get("standardisation") or "false"
    if platform not in ("ios", "android") or standardised not in ("true", "false"):
        raise GyrolessError(
            f"{metadata} does not give the platform and the standardisation setting, which decide "
            "the accelerometer's sign; use the file as Sensor Logger wrote it"
        )
    return platform == "ios" and standardised == "false"


def _series(export: Path, sensor: str) -> Series | None:
    """Reads a sensor's table. Returns None if the table is absent or has no rows."""
    path = export / f"{sensor}.csv"
    if not path.exists():
        return None
    with open_text(path, MAX_TABLE_BYTES) as file:
        if len(file.read(4096).strip().splitlines()) < 2:
            return None
    return Table(path, "ns").arrays(["x", "y", "z"])
