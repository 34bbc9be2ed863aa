"""A database that has lost its end, read leaf by leaf. See sqlite.org/fileformat.html.

SQLite reaches rows through inner pages, which often lie past the cut although the rows do not.
"""

import struct
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, BinaryIO

from gyroless_ros.io.bag_storage.base import Storage, written_size

MAGIC = b"SQLite format 3\0"

_HEADER_BYTES = 100
_TABLE_LEAF = 13
_INTEGER_BYTES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8, 7: 8}
_BROKEN = (ValueError, IndexError, struct.error)


def is_cut(path: Path) -> bool:
    size, (page_size, _, pages) = path.stat().st_size, _layout(path)
    # One page of zeros may be the end of a black image, but two cannot.
    return size < max(1, pages) * page_size or size - written_size(path) >= 2 * page_size


def _layout(path: Path) -> tuple[int, int, int]:
    """The size of a page, the part of it that is used, and the number of pages."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES).ljust(_HEADER_BYTES, b"\0")
    size, reserved, pages = struct.unpack_from(">H2xB7xI", header, len(MAGIC))
    size = 65536 if size == 1 else max(size, 512)
    return size, size - reserved, pages


class CutSqlite(Storage):
    """Reads the rows of `topics` and `messages`, which it recognises by their column types."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._path, self._end = path, written_size(path)
        self._page_size, self._usable, _ = _layout(path)
        names: dict[int, str] = {}
        places: dict[int, dict[int, tuple[int, int, int]]] = defaultdict(dict)
        with path.open("rb") as file:
            for number, offset, row_id, row in self._rows(file):
                match row:
                    case [None, int(topic_id), int(time_ns), bytes()]:
                        places[topic_id][row_id] = time_ns, number, offset
                    case [None, str(name), str(kind), "cdr", *_]:
                        names[row_id], self.types[name] = name, kind
        self._places: dict[str, list[tuple[int, int, int]]] = defaultdict(list)
        for topic_id, name in names.items():
            rows = places.pop(topic_id, {})
            self._places[name] += [rows[row_id] for row_id in sorted(rows)]
            self.counts[name] += len(rows)

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        with self._path.open("rb") as file:
            for time_ns, number, offset in sorted(self._places[topic], key=lambda place: place[0]):
                yield time_ns, self._row(file, self._page(file, number), offset)[1][3]

    def _rows(self, file: BinaryIO) -> Iterator[tuple[int, int, int, list[Any]]]:
        """The page, the offset in it, the id and the values of each row that is whole."""
        for number in range(2, -(-self._end // self._page_size) + 1):
            page = self._page(file, number)
            offsets: tuple[int, ...] = ()
            if page[0] == _TABLE_LEAF:
                with suppress(*_BROKEN):
                    (count,) = struct.unpack_from(">H", page, 3)
                    offsets = struct.unpack_from(f">{count}H", page, 8)
            for offset in offsets:
                with suppress(*_BROKEN):
                    yield number, offset, *self._row(file, page, offset)

    def _page(self, file: BinaryIO, number: int) -> bytes:
        """Reads a page. The result is short or empty where the file is truncated."""
        start = (number - 1) * self._page_size
        if not 0 <= start < self._end:
            return b""
        file.seek(start)
        return file.read(min(self._usable, self._end - start))

    def _row(self, file: BinaryIO, page: bytes, offset: int) -> tuple[int, list[Any]]:
        size, offset = _varint(page, offset)
        row_id, offset = _varint(page, offset)
        if size > self._end:
            raise ValueError("no row")
        local = self._local_size(size)
        payload = bytearray(_exactly(page, offset, local))
        link = _exactly(page, offset + local, 4) if local < size else b""
        while len(payload) < size:
            overflow = self._page(file, int.from_bytes(link, "big"))
            link = overflow[:4]
            payload += _exactly(overflow, 4, min(size - len(payload), self._usable - 4))
        return row_id, _values(bytes(payload))

    def _local_size(self, size: int) -> int:
        """How much of a row lies in its leaf. The rest is in a chain of overflow pages."""
        most, least = self._usable - 35, (self._usable - 12) * 32 // 255 - 23
        if size <= most:
            return size
        local = least + (size - least) % (self._usable - 4)
        return local if local <= most else least


def _values(record: bytes) -> list[Any]:
    header_size, at = _varint(record, 0)
    start = header_size
    values: list[Any] = []
    while at < header_size:
        kind, at = _varint(record, at)
        data = _exactly(
            record, start, (kind - 12) // 2 if kind > 11 else _INTEGER_BYTES.get(kind, 0)
        )
        start += len(data)
        if kind > 11:
            values.append(data.decode() if kind % 2 else data)
        elif data:
            values.append(int.from_bytes(data, "big", signed=True))
        else:
            values.append({8: 0, 9: 1}.get(kind))
    return values


def _varint(data: bytes, at: int) -> tuple[int, int]:
    """The value, and the offset after it."""
    value = 0
    for index in range(at, at + 8):
        value = value << 7 | data[index] & 0x7F
        if data[index] < 0x80:
            return value, index + 1
    return value << 8 | data[at + 8], at + 9


def _exactly(data: bytes, start: int, size: int) -> bytes:
    if start + size > len(data):
        raise ValueError("past the cut")
    return data[start : start + size]
