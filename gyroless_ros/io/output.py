"""Writing files so that a failed run never destroys what was there."""

import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from functools import partial
from pathlib import Path
from types import TracebackType
from typing import Any, TextIO, TypeVar

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.io.drafts import (
    Draft,
    NewFolder,
    cannot_write,
    is_stream,
    place_all,
    place_interrupted,
)
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.signals import uninterrupted

_Writer = TypeVar("_Writer", bound="Writer")


class _Batch:
    """Outputs that are moved to their final paths together."""

    def __init__(self, keep_interrupted: bool = True) -> None:
        self.keep_interrupted = keep_interrupted
        self.begun: list[Draft] = []
        self.finished: list[Draft] = []

    def place(self, how: Callable[[Sequence[Draft]], None] = place_all) -> None:
        with uninterrupted():
            finished, self.finished = self.finished, []
            how(finished)

    @contextmanager
    def ending(self) -> Iterator[None]:
        try:
            yield
            self.place()
        except KeyboardInterrupt:
            if self.keep_interrupted:
                self.place(place_interrupted)
            raise
        finally:
            with uninterrupted():
                for draft in reversed(self.begun):
                    draft.remove()


_BATCH: ContextVar[_Batch | None] = ContextVar("batch", default=None)


@contextmanager
def together(keep_interrupted: bool = True) -> Iterator[None]:
    """Moves all outputs of this block to their paths when it ends, or none if one fails.

    If `keep_interrupted` is false, Ctrl-C discards every output, even one that asked to be kept.
    """
    batch = _Batch(keep_interrupted)
    token = _BATCH.set(batch)
    try:
        with batch.ending():
            yield
    finally:
        _BATCH.reset(token)


def place_outputs() -> None:
    """Within `together`, moves the finished outputs to their paths now."""
    if batch := _BATCH.get():
        batch.place()


def safe_output(path: PathLike, keep_interrupted: bool = False) -> AbstractContextManager[Path]:
    """A temporary path for a file or a folder, which becomes `path` once the block succeeds.

    With `keep_interrupted`, Ctrl-C keeps what was written: as `path`, or beside it if it exists.
    """
    return _drafted(Path(path), partial(Draft, keep_interrupted=keep_interrupted), streams=True)


def new_folder(path: PathLike) -> AbstractContextManager[Path]:
    """An empty temporary folder, which becomes `path` once the block succeeds.

    It raises an error if `path` exists, at the start or at the end.
    """
    return _drafted(Path(path), NewFolder, streams=False)


def _outer_draft(path: Path) -> Draft | None:
    """The folder that `path` is in, if that is itself a draft."""
    batch = _BATCH.get()
    return next((one for one in batch.begun if one.holds(path)), None) if batch else None


@contextmanager
def _drafted(path: Path, draft_of: Callable[[Path], Draft], streams: bool) -> Iterator[Path]:
    given = path
    try:
        if streams and is_stream(path):
            yield path
            return
        with ExitStack() as stack:
            batch, outer = _BATCH.get(), _outer_draft(path)
            if outer is not None:
                given = outer.given
            if batch is None or outer is not None:
                batch = _Batch(batch is None or batch.keep_interrupted)
                stack.enter_context(batch.ending())
            draft = draft_of(path)
            batch.begun.append(draft)
            draft.begin()
            try:
                yield draft.path
            except KeyboardInterrupt:
                batch.finished += [draft] * draft.keep_interrupted
                raise
            batch.finished.append(draft)
    except OSError as error:
        raise cannot_write(given, error) from None


class _NamedFile(io.FileIO):
    """A file whose write errors name its output path, because several may be open at once."""

    def __init__(self, path: Path, shown: Path) -> None:
        super().__init__(path, "w")
        self._shown = shown

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            raise cannot_write(self._shown, error) from None


class Writer:
    """A streaming output. Use it in a `with` block, or end it with `close` or `discard`."""

    def __init__(self) -> None:
        self._stack = ExitStack()

    def _begin(self, path: PathLike, keep_interrupted: bool = True) -> Path:
        draft = self._stack.enter_context(safe_output(path, keep_interrupted))
        outer = _outer_draft(Path(path))
        self._shown = outer.given if outer else Path(path)
        return draft

    def _open(self, path: Path, heading: str = "") -> TextIO:
        try:
            raw = _NamedFile(path, self._shown)
        except OSError as error:
            self.__exit__(type(error), error, None)
            raise
        text = io.TextIOWrapper(io.BufferedWriter(raw), "utf-8", line_buffering=raw.isatty())
        file = self._stack.enter_context(text)
        file.write(heading)
        return file

    @contextmanager
    def _beginning_together(self) -> Iterator[ExitStack]:
        """Groups several writers, so that they finish together. Enter each on the yielded stack."""
        batch = _BATCH.get()
        with self._stack as opening:
            if batch is None:
                batch = _Batch()
                opening.enter_context(batch.ending())
            token = _BATCH.set(batch)
            try:
                yield opening
            finally:
                _BATCH.reset(token)
            self._stack = opening.pop_all()

    def close(self) -> None:
        """Finish the output, and move it to its path."""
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
