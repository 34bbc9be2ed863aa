"""The serialised form of the messages that come with every frame or sample.

Building rclpy's Python objects for these costs more than most stages do, so their topics are
subscribed and published as bytes. On the wire they are the standard messages.
"""

import struct
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from gyroless_ros.core.inputs.transforms import Link
from gyroless_ros.core.values import ImuSample

_LITTLE_ENDIAN = b"\0\1\0\0"


class _Reader:
    """Reads a message's fields in turn, and a leading header at once."""

    def __init__(self, data: bytes, has_header: bool = True) -> None:
        self._order = "<" if data[1] & 1 else ">"
        self._body = memoryview(data)[4:]
        self._at = 0
        if has_header:
            self.header()

    def header(self) -> None:
        seconds, nanoseconds = self.numbers("iI", 4)
        self.stamp_ns: int = seconds * 10**9 + nanoseconds
        self.frame_id = self.text()

    def numbers(self, layout: str, alignment: int) -> tuple[Any, ...]:
        start = self._at + -self._at % alignment
        self._at = start + struct.calcsize(self._order + layout)
        return struct.unpack_from(self._order + layout, self._body, start)

    def octets(self) -> memoryview:
        (length,) = self.numbers("I", 4)
        self._at += length
        return self._body[self._at - length : self._at]

    def text(self) -> str:
        return str(self.octets()[:-1], "utf-8", "replace")


def read_imu(data: bytes) -> tuple[ImuSample, str]:
    """The acceleration of a `sensor_msgs/Imu`, and its frame. The gyro is skipped unread."""
    reader = _Reader(data)
    return ImuSample(reader.stamp_ns, reader.numbers("200x3d", 8)), reader.frame_id


def read_transforms(data: bytes) -> Iterator[Link]:
    """The links of a `tf2_msgs/TFMessage`."""
    reader = _Reader(data, has_header=False)
    for _ in range(*reader.numbers("I", 4)):
        reader.header()
        frames = reader.frame_id.lstrip("/"), reader.text().lstrip("/")
        yield Link(reader.stamp_ns, *frames, reader.numbers("7d", 8))


class ImageView(NamedTuple):
    """An image message whose pixels are still where they arrived."""

    stamp_ns: int
    frame_id: str
    data: memoryview
    layout: tuple[str, int, int, int, bool] | None
    """Encoding, width, height, step and big-endianness; None for a compressed image."""


def read_image(data: bytes) -> ImageView:
    reader = _Reader(data)
    height, width = reader.numbers("II", 4)
    encoding = reader.text()
    (big_endian,), (step,) = reader.numbers("?", 1), reader.numbers("I", 4)
    layout = encoding, width, height, step, big_endian
    return ImageView(reader.stamp_ns, reader.frame_id, reader.octets(), layout)


def read_compressed_image(data: bytes) -> ImageView:
    reader = _Reader(data)
    reader.text()
    return ImageView(reader.stamp_ns, reader.frame_id, reader.octets(), None)


class Cloud(NamedTuple):
    """A dense, little-endian `sensor_msgs/PointCloud2` of one row."""

    stamp_ns: int
    frame_id: str
    fields: Sequence[tuple[str, int, int, int]]
    """Name, offset, datatype and count."""
    width: int
    point_step: int
    data: bytes | memoryview


def read_cloud(data: bytes) -> Cloud:
    reader = _Reader(data)
    _, width, field_count = reader.numbers("III", 4)
    fields: list[Any] = [(reader.text(), *reader.numbers("IB3xI", 4)) for _ in range(field_count)]
    (point_step,) = reader.numbers("4xI4x", 4)
    return Cloud(reader.stamp_ns, reader.frame_id, fields, width, point_step, reader.octets())


def write_cloud(cloud: Cloud) -> bytes:
    parts = [
        _LITTLE_ENDIAN,
        struct.pack("<iI", *divmod(cloud.stamp_ns, 10**9)),
        _text(cloud.frame_id),
        struct.pack("<III", 1, cloud.width, len(cloud.fields)),
    ]
    for name, *placement in cloud.fields:
        parts += _text(name), struct.pack("<IB3xI", *placement)
    size = cloud.width * cloud.point_step
    parts.append(struct.pack("<4xIII", cloud.point_step, size, size))
    return b"".join([*parts, cloud.data, b"\1"])


def _text(text: str) -> bytes:
    """With the padding that the 32-bit number after it needs."""
    encoded = text.encode()
    return struct.pack("<I", len(encoded) + 1) + encoded + bytes(4 - len(encoded) % 4)
