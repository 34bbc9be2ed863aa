"""Reads and writes the frequent messages directly in CDR, the serialisation format of DDS.

Building rclpy's Python objects for these messages takes longer than most stages do, so their topics
are subscribed and published as bytes. Other nodes see the standard messages.
"""

import struct
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.transforms import Link
from gyroless_ros.core.values import ImuSample, WheelSample

_LITTLE_ENDIAN = b"\0\1\0\0"
_FIELD = struct.Struct("<IB3xI")


class _Reader:
    """Reads a message's fields one after another. A leading header is read on construction."""

    def __init__(self, data: bytes, has_header: bool = True) -> None:
        self._order = "<" if data[1] & 1 else ">"
        self._body = memoryview(data)[4:]
        self.at = 0
        if has_header:
            self.header()

    def header(self) -> None:
        seconds, nanoseconds = self.numbers("iI", 4)
        self.stamp_ns: int = seconds * 10**9 + nanoseconds
        self.frame_id = self.text()

    def numbers(self, layout: str, alignment: int) -> tuple[Any, ...]:
        start = self.at + -self.at % alignment
        self.at = start + struct.calcsize(self._order + layout)
        return struct.unpack_from(self._order + layout, self._body, start)

    def octets(self) -> memoryview:
        (length,) = self.numbers("I", 4)
        self.at += length
        return self._body[self.at - length : self.at]

    def text(self) -> str:
        return str(self.octets()[:-1], "utf-8", "replace")


def read_imu(data: bytes) -> tuple[ImuSample, str]:
    """The acceleration of a `sensor_msgs/Imu`, and its frame. The gyro is not read."""
    seconds, nanoseconds, _, frame_id, x, y, z = _imu_layout(data[1], data[12:16]).unpack_from(data)
    sample = ImuSample(seconds * 10**9 + nanoseconds, (x, y, z))
    return sample, frame_id[:-1].decode(errors="replace")


@lru_cache(maxsize=16)
def _imu_layout(encoding: int, frame_length: bytes) -> struct.Struct:
    order = "<" if encoding & 1 else ">"
    (length,) = struct.unpack(f"{order}I", frame_length)
    return struct.Struct(f"{order}4xiII{length}s{-(12 + length) % 8 + 200}x3d")


def read_odometry(data: bytes) -> tuple[WheelSample, str, tuple[float, ...]]:
    """The planar twist of a `nav_msgs/Odometry`, its child frame, and its pose as in `Link`."""
    reader = _Reader(data)
    child_frame = reader.text().lstrip("/")
    *pose, forward, left, yaw_rate = reader.numbers("7d288x2d24xd", 8)
    return WheelSample(reader.stamp_ns, forward, yaw_rate, left), child_frame, tuple(pose)


def read_transforms(data: bytes) -> Iterator[Link]:
    """The links of a `tf2_msgs/TFMessage`."""
    reader = _Reader(data, has_header=False)
    for _ in range(*reader.numbers("I", 4)):
        reader.header()
        frames = reader.frame_id.lstrip("/"), reader.text().lstrip("/")
        yield Link(reader.stamp_ns, *frames, reader.numbers("7d", 8))


def read_path(data: bytes) -> Array:
    """The positions (N, 3) of a `nav_msgs/Path`."""
    reader, positions = _Reader(data), []
    for _ in range(*reader.numbers("I", 4)):
        reader.header()
        positions.append(reader.numbers("3d32x", 8))
    return np.reshape(positions, (-1, 3))


class ImageView(NamedTuple):
    """An image message whose pixels have not been copied out of the received bytes."""

    stamp_ns: int
    frame_id: str
    data: memoryview
    layout: tuple[str, int, int, int, bool] | None
    """Encoding, width, height, step and big-endianness; None for a compressed image."""
    format: str = ""
    """The `format` field of a compressed image."""


def read_image(data: bytes) -> ImageView:
    reader = _Reader(data)
    height, width = reader.numbers("II", 4)
    encoding = reader.text()
    (big_endian,), (step,) = reader.numbers("?", 1), reader.numbers("I", 4)
    layout = encoding, width, height, step, big_endian
    return ImageView(reader.stamp_ns, reader.frame_id, reader.octets(), layout)


def read_compressed_image(data: bytes) -> ImageView:
    reader = _Reader(data)
    image_format = reader.text()
    return ImageView(reader.stamp_ns, reader.frame_id, reader.octets(), None, image_format)


class Field(NamedTuple):
    name: str
    offset: int
    datatype: int
    count: int  # type: ignore[assignment]


class Cloud(NamedTuple):
    """A dense, little-endian `sensor_msgs/PointCloud2` of one row."""

    stamp_ns: int
    frame_id: str
    fields: bytes
    """The field descriptions. They stay serialised, because they seldom change."""
    width: int
    point_step: int
    data: bytes | memoryview


def read_cloud(data: bytes) -> Cloud:
    """This runs twelve times per frame, so it does without the slower `_Reader`."""
    if not data[1] & 1:
        raise ValueError("the cloud is big-endian")
    seconds, nanoseconds, length = struct.unpack_from("<iII", data, 4)
    frame_id = data[16 : 15 + length].decode(errors="replace")
    start = 24 + length + -length % 4
    width, field_count = struct.unpack_from("<II", data, start - 4)
    end = start + 4
    for _ in range(field_count):
        end += (data[end] + 256 * data[end + 1] + 7 & ~3) + _FIELD.size
    point_step, size = struct.unpack_from("<4xI4xI", data, end)
    points = memoryview(data)[end + 16 : end + 16 + size]
    stamp_ns = seconds * 10**9 + nanoseconds
    return Cloud(stamp_ns, frame_id, data[start:end], width, point_step, points)


def write_cloud(cloud: Cloud) -> bytes:
    size = cloud.width * cloud.point_step
    start = _header(cloud.stamp_ns, cloud.frame_id), struct.pack("<II", 1, cloud.width)
    sizes = struct.pack("<4xIII", cloud.point_step, size, size)
    return b"".join([_LITTLE_ENDIAN, *start, cloud.fields, sizes, cloud.data, b"\1"])


def read_fields(data: bytes) -> list[Field]:
    found, end = [], 4
    while end < len(data):
        length, start = data[end] + 256 * data[end + 1], end + 4
        name = data[start : start + length - 1].decode(errors="replace")
        end = start + length + -length % 4 + _FIELD.size
        found.append(Field(name, *_FIELD.unpack_from(data, end - _FIELD.size)))
    return found


def write_fields(fields: Sequence[Field]) -> bytes:
    parts = [_text(name) + _FIELD.pack(*placement) for name, *placement in fields]
    return struct.pack("<I", len(fields)) + b"".join(parts)


def write_stamped(stamp_ns: int, frames: Sequence[str], *numbers: Array) -> bytes:
    """A message that is a header, perhaps a child frame, and then only float64s, such as `Imu`."""
    start = _header(stamp_ns, frames[0]) + b"".join(map(_text, frames[1:]))
    return _with_numbers(start, np.concatenate(numbers, axis=None, dtype="<f8").tobytes())


def write_path(stamp_ns: int, frame_id: str, stamps_ns: Array, positions: Array) -> bytes:
    """A `nav_msgs/Path` with no orientations. rclpy is far slower at serialising a long path."""
    data = bytearray(_header(stamp_ns, frame_id) + struct.pack("<I", len(positions)))
    for one_ns, position in zip(stamps_ns.tolist(), positions.tolist(), strict=True):
        data += _header(one_ns, frame_id)
        data += bytes(len(data) % 8) + struct.pack("<7d", *position, 0, 0, 0, 1)
    return _LITTLE_ENDIAN + data


def write_transform(link: Link) -> bytes:
    """A `tf2_msgs/TFMessage` of one link."""
    start = struct.pack("<I", 1) + _header(link.stamp_ns, link.parent) + _text(link.child)
    return _with_numbers(start, struct.pack("<7d", *link.pose))


def write_diagnostics(
    stamp_ns: int, level: bytes, texts: Sequence[str], values: Mapping[str, object]
) -> bytes:
    """A `DiagnosticArray` of one status. `texts` are its name, message and hardware id."""
    parts = [_LITTLE_ENDIAN, _header(stamp_ns, ""), struct.pack("<Ic3x", 1, level)]
    parts += *map(_text, texts), struct.pack("<I", len(values))
    return b"".join(parts + [_text(key) + _text(str(value)) for key, value in values.items()])


def _with_numbers(start: bytes, numbers: bytes) -> bytes:
    return _LITTLE_ENDIAN + start + bytes(len(start) % 8) + numbers


def _header(stamp_ns: int, frame_id: str) -> bytes:
    return struct.pack("<iI", *divmod(stamp_ns, 10**9)) + _text(frame_id)


@lru_cache(maxsize=1024)
def _text(text: str) -> bytes:
    """A CDR string, padded so that a 32-bit number can follow it."""
    encoded = text.encode(errors="replace")
    return struct.pack("<I", len(encoded) + 1) + encoded + bytes(4 - len(encoded) % 4)
