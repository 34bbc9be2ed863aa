"""Opening one file of a bag: by rosbags where it is whole, and otherwise up to its cut.

Unpacking and replaying a journal need to write, so they work on a temporary copy.
"""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.bag_storage import cut_mcap, cut_sqlite
from gyroless_ros.io.bag_storage.base import Storage, written_size
from gyroless_ros.io.bag_storage.libraries import decompressor

_PACKED_BLOCK = 1 << 16


def open_storage(part: Path, opened: ExitStack, problems: Problems) -> Storage:
    """Opens one file of a bag. Closing `opened` closes the file."""
    if part.suffix == ".bag":
        return _Whole(part, opened)
    file = _unpacked(part, opened) if part.suffix == ".zstd" else part
    is_mcap = file.suffix == ".mcap"
    if not is_mcap and (journals := _journals(file)):
        file = _replayed(file, journals, opened)
        problems.report(
            "bag files open", f"{part} was never closed; reading it with {journals[0].name}"
        )
    storage = _open_mcap(file, opened) if is_mcap else _open_sqlite(file, opened)
    if not isinstance(storage, _Whole):
        problems.report(
            "bag files cut",
            f"{part} is cut short or damaged, as by a power failure; reading the "
            f"{storage.counts.total():,} messages that are left",
        )
    return storage


def _open_mcap(file: Path, opened: ExitStack) -> Storage:
    if _is_blank(file, cut_mcap.MAGIC):
        return Storage()
    return cut_mcap.CutMcap(file) if cut_mcap.is_cut(file) else _Whole(file, opened)


def _open_sqlite(file: Path, opened: ExitStack) -> Storage:
    if _is_blank(file, cut_sqlite.MAGIC):
        return Storage()
    if cut_sqlite.is_cut(file):
        return cut_sqlite.CutSqlite(file)
    try:
        return _Whole(file, opened)
    except Exception:  # pages reach the disk in any order, so a full-size file can be damaged
        storage = cut_sqlite.CutSqlite(file)
        if not storage.counts.total():
            raise
        return storage


def _is_blank(file: Path, magic: bytes) -> bool:
    """Whether the file was truncated before its magic number. Raises for another format."""
    with file.open("rb") as stream:
        head = stream.read(len(magic))
    if head == magic:
        return False
    if magic.startswith(head.rstrip(b"\0")) and written_size(file) < len(magic):
        return True
    raise GyrolessError(f"it does not start as a {file.suffix} file does")


def _journals(database: Path) -> list[Path]:
    """Finds SQLite's journal files. rosbags ignores them, and would lose their messages."""
    files = (database.with_name(database.name + ending) for ending in ("-wal", "-journal"))
    return [file for file in files if file.is_file() and file.stat().st_size]


def _replayed(database: Path, journals: list[Path], opened: ExitStack) -> Path:
    folder = _scratch(opened, database, *journals)
    for file in (database, *journals):
        shutil.copyfile(file, folder / file.name)
    copy = folder / database.name
    with suppress(sqlite3.DatabaseError), closing(sqlite3.connect(copy)) as connection:
        connection.execute("PRAGMA journal_mode=DELETE")
    return copy


def _unpacked(part: Path, opened: ExitStack) -> Path:
    file, unpacker = _scratch(opened, part) / part.stem, decompressor("zstd")
    with part.open("rb") as source, file.open("wb") as target:
        while block := source.read(_PACKED_BLOCK):
            while block:
                if unpacker.eof:  # a file may be several frames
                    unpacker = decompressor("zstd")
                target.write(unpacker.decompress(block))
                block = unpacker.unused_data if unpacker.eof else b""
    return file


def _scratch(opened: ExitStack, *files: Path) -> Path:
    folder = Path(opened.enter_context(TemporaryDirectory(prefix="gyroless-")))
    if sum(file.stat().st_size for file in files) > shutil.disk_usage(folder).free:
        raise NoRoom(
            f"{files[0]} must be copied to be read, and {folder.parent} has no room for the copy; "
            "set TMPDIR to a folder with more free space"
        )
    return folder


class NoRoom(GyrolessError):
    """The temporary folder is too small. The bag itself is not faulty."""


class _Whole(Storage):
    def __init__(self, file: Path, opened: ExitStack) -> None:
        super().__init__()
        self._file, self._opened = file, opened
        self._idle: list[Any] = []
        with self._reader() as reader:
            for connection in reader.connections:
                if connection.msgcount:
                    self.types[connection.topic] = connection.msgtype
                    self.counts[connection.topic] += connection.msgcount

    def messages(self, topic: str) -> Iterator[tuple[int, bytes]]:
        with self._reader() as reader:
            connections = [one for one in reader.connections if one.topic == topic]
            for _, time_ns, data in reader.messages(connections) if connections else ():
                yield time_ns, data

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        """Lends a reader to one iterator.

        Readers are reused, because opening one reads the whole index.
        """
        from rosbags import rosbag1, rosbag2

        if self._idle:
            reader = self._idle.pop()
        else:
            kind: Any = rosbag1.Reader if self._file.suffix == ".bag" else rosbag2.Reader
            reader = self._opened.enter_context(kind(self._file))
        try:
            yield reader
        finally:
            self._idle.append(reader)
