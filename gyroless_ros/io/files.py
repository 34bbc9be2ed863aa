"""Opens input files: checks their size, detects their encoding, and explains read errors."""

import codecs
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

from gyroless_ros.core.arguments import refusal
from gyroless_ros.core.errors import GyrolessError

PathLike = str | Path


def as_path(name: str, value: Any) -> Path:
    """Converts a caller's argument to a `Path`, or raises an error that names the argument."""
    try:
        if "\0" not in str(path := Path(value)):
            return path
    except TypeError:
        pass
    raise refusal(name, "text or a Path", value)


@contextmanager
def reading(path: Path, max_bytes: int) -> Iterator[None]:
    """Checks that `path` is an ordinary file of at most `max_bytes`.

    An `OSError` in the block becomes a `GyrolessError`.
    """
    try:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise GyrolessError(f"{path} is not an ordinary file; give the path of a file")
        if status.st_size > max_bytes:
            raise GyrolessError(
                f"{path} has {status.st_size:,} bytes, past the limit of {max_bytes:,} for this "
                "kind of file; check that it is the right file"
            )
        yield
    except FileNotFoundError:
        raise GyrolessError(f"{path} does not exist; check the path") from None
    except OSError as error:
        raise GyrolessError(f"cannot read {path}: {error.strerror}; check the file") from None


@contextmanager
def open_text(path: Path, max_bytes: int) -> Iterator[TextIO]:
    """The file as text, whatever its encoding and line ends."""
    with reading(path, max_bytes):
        with path.open("rb") as file:
            encoding = _encoding(file.read(4096))
        with path.open(encoding=encoding, errors="replace") as text:
            yield text


def _encoding(head: bytes) -> str:
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.count(0) > len(head) // 3:  # UTF-16 with no mark: every other byte of ASCII is zero
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"  # numbers read the same in every legacy code page
    return "utf-8-sig"
