"""Writing files so that a failed run never destroys what was there."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import TracebackType
from typing import TextIO, TypeVar

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.io.files import PathLike

logger = logging.getLogger(__name__)

_Writer = TypeVar("_Writer", bound="Writer")


@contextmanager
def safe_output(path: PathLike, keep_interrupted: bool = False) -> Iterator[Path]:
    """A temporary path for a file or a folder, which becomes `path` once the block succeeds.

    With `keep_interrupted`, Ctrl-C keeps what was written: as `path`, or beside it if it exists.
    """
    given = Path(path)
    try:
        if given.exists() and not (given.is_file() or given.is_dir()):
            yield given  # a pipe or a device must be written, never replaced
            return
        target = given.resolve()
        if target.is_dir() and any(target.iterdir()):
            raise GyrolessError(f"{given} is a folder that is not empty; choose another output")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.partial")
        scratch.mkdir()
        temporary = scratch / target.name
        try:
            yield temporary
            temporary.replace(target)
        except KeyboardInterrupt:
            if keep_interrupted and temporary.exists():
                if target.exists():
                    target = target.with_name(f"{target.stem}.interrupted{target.suffix}")
                temporary.replace(target)
                logger.warning("interrupted; the output so far is in %s", target)
            raise
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise GyrolessError(
            f"cannot write {given}: {error.strerror or error}; choose another output"
        ) from None


class Writer:
    """A streaming output. Use it in a `with` block, or end it with `close` or `discard`."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def _begin(self, path: PathLike) -> Path:
        return self._stack.enter_context(safe_output(path, keep_interrupted=True))

    def _open(self, path: Path, heading: str = "") -> TextIO:
        try:
            file = self._stack.enter_context(path.open("w", encoding="utf-8"))
        except OSError as error:
            self.__exit__(type(error), error, None)
            raise
        file.write(heading)
        return file

    def close(self) -> None:
        """Put the output in its place."""
        self.__exit__(None, None, None)

    def discard(self) -> None:
        """Drop the output, leaving whatever was at its path."""
        self.__exit__(GyrolessError, GyrolessError("discarded"), None)

    def __enter__(self: _Writer) -> _Writer:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._stack.__exit__(kind, error, traceback)
