"""Reads a truncated MCAP file, which has no index, so rosbags refuses it. See mcap.dev/spec."""

import struct
import zlib
from array import array
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.io.bag_storage.base import Storage, written_size
from gyroless_ros.io.bag_storage.libraries import decompressor

MAGIC = b"\x89MCAP0\r\n"

_HEADER, _SCHEMA, _CHANNEL, _MESSAGE, _CHUNK, _DATA_END = 1, 3, 4, 5, 6, 15
_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel, time of recording
_CHUNK_HEAD = struct.Struct("<16xQI")  # unpacked size, CRC
_MAX_RECORD_BYTES = 1 << 30


def is_cut(path: Path) -> bool:
    with path.open("rb") as file:
        file.seek(max(len(MAGIC), path.stat().st_size - len(MAGIC)))
        return file.read() != MAGIC


class CutMcap(Storage):
    """Indexes the records of each topic in one pass, up to the first broken record."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._end = path, written_size(path)
        self._schemas: dict[int, str] = {}
        self._topics: dict[int, str] = {}
        self._offsets: dict[str, array[int]] = defaultdict(lambda: array("q"))
        with path.open("rb") as file, suppress(ValueError, struct.error):
            offset = file.seek(len(MAGIC))
            while offset < self._end:
                for opcode, body in self._records_at(file, offset):
                    self._note(opcode, body, offset)
                offset = file.tell()

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        with self._path.open("rb") as file, suppress(ValueError, struct.error):
            for offset in self._offsets.get(topic, ()):
                for opcode, body in self._records_at(file, offset):
                    if opcode == _MESSAGE:
                        channel, time_ns = _MESSAGE_HEAD.unpack_from(body)
                        if self._topics.get(channel) == topic:
                            yield time_ns, body[_MESSAGE_HEAD.size :]

    def _note(self, opcode: int, body: bytes, offset: int) -> None:
        if opcode == _HEADER and (profile := _string(body, 0)) != "ros2":
            raise GyrolessError(f"its profile is {profile[:20]!r}, not 'ros2'")
        if opcode == _SCHEMA:
            self._schemas[struct.unpack_from("<H", body)[0]] = _string(body, 2)
        elif opcode == _CHANNEL:
            channel, schema = struct.unpack_from("<HH", body)
            topic = self._topics[channel] = _string(body, 4)
            self.types[topic] = self._schemas.get(schema, "")
        elif opcode == _MESSAGE:
            channel, _ = _MESSAGE_HEAD.unpack_from(body)
            if channel not in self._topics:
                raise ValueError("a message of no channel")
            topic = self._topics[channel]
            self.counts[topic] += 1
            if offset not in self._offsets[topic][-1:]:
                self._offsets[topic].append(offset)

    def _records_at(self, file: BinaryIO, offset: int) -> Iterator[tuple[int, bytes]]:
        """One record, or those of a chunk. Raises `ValueError` or `struct.error` at the cut."""
        file.seek(offset)
        opcode, body, is_whole = _read_record(file, self._end)
        if opcode == _CHUNK:
            records = _unpacked(body, is_whole)
            chunk = BytesIO(records)
            while chunk.tell() < len(records):
                opcode, body, is_whole = _read_record(chunk, len(records))
                if not is_whole:
                    break
                yield opcode, body
        elif is_whole:
            yield opcode, body
        if not is_whole or opcode == _DATA_END:
            raise ValueError("the end of the data")


def _read_record(file: BinaryIO, end: int) -> tuple[int, bytes, bool]:
    opcode, length = _RECORD.unpack(file.read(_RECORD.size))
    held = min(length, end - file.tell())
    if opcode == 0 or not 0 <= held <= _MAX_RECORD_BYTES:
        raise ValueError("no record")
    return opcode, file.read(held), held == length


def _unpacked(chunk: bytes, is_whole: bool) -> bytes:
    size, crc = _CHUNK_HEAD.unpack_from(chunk)
    compression = _string(chunk, _CHUNK_HEAD.size)
    start = _CHUNK_HEAD.size + 4 + len(compression)
    (length,) = struct.unpack_from("<Q", chunk, start)
    records = chunk[start + 8 : start + 8 + length]
    if compression:
        unpacker = decompressor(compression)
        try:
            records = unpacker.decompress(records)
        except Exception:  # each library has errors of its own
            raise ValueError("a corrupt chunk") from None
    if is_whole and (len(records) != size or crc not in (0, zlib.crc32(records))):
        raise ValueError("a corrupt chunk")
    return records


def _string(body: bytes, offset: int) -> str:
    (length,) = struct.unpack_from("<I", body, offset)
    if offset + 4 + length > len(body):
        raise ValueError("a cut string")
    return body[offset + 4 : offset + 4 + length].decode()
