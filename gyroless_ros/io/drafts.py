"""Outputs that are written in a hidden folder, and moved to their final path at the end."""

import logging
import os
import shutil
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError

logger = logging.getLogger(__name__)


def cannot_write(path: Path, error: Exception) -> GyrolessError:
    reason = getattr(error, "strerror", None) or error
    return GyrolessError(f"cannot write {path}: {reason}; choose another output")


class Draft:
    def __init__(self, given: Path, keep_interrupted: bool) -> None:
        self.given, self.keep_interrupted = given, keep_interrupted
        self.target = target = given.resolve()
        if _has_files(target):
            raise GyrolessError(f"{given} is a folder that is not empty; choose another output")
        self._scratch = target.with_name(f".{target.name[:40]}.{os.urandom(4).hex()}.partial")
        self._new_parents = list(takewhile(lambda parent: not parent.exists(), target.parents))
        self.path = self._scratch / target.name
        """Where to write."""
        self._old = self._scratch / ("old" if target.name != "old" else "older")

    def begin(self) -> None:
        self._scratch.mkdir(parents=True)

    def holds(self, path: Path) -> bool:
        return self._scratch in path.resolve().parents

    def place(self, is_last: bool) -> None:
        """Moves the draft to its path. Unless it is the last, keeps the old file for `restore`."""
        if not is_last and self.target.is_file():
            try:
                os.link(self.target, self._old)
            except OSError:  # FAT, as on a memory card, has no links
                self.target.replace(self._old)
        self.path.replace(self.target)

    def restore(self) -> None:
        with suppress(OSError):
            if self._old.exists():
                self._old.replace(self.target)
            elif not self.path.exists():
                self.target.replace(self.path)

    def remove(self) -> None:
        """Removes the hidden folder, and the folders made for it if they are still empty."""
        shutil.rmtree(self._scratch, ignore_errors=True)
        with suppress(OSError):
            for parent in self._new_parents:
                parent.rmdir()


class NewFolder(Draft):
    """A folder that never replaces anything, even a path that appears while it is written."""

    def __init__(self, given: Path) -> None:
        if os.path.lexists(given) or os.path.lexists(os.path.realpath(given)):
            raise GyrolessError(f"{given} exists, and is never overwritten; name a new folder")
        super().__init__(given, keep_interrupted=False)

    def begin(self) -> None:
        super().begin()
        self.path.mkdir()

    def place(self, is_last: bool) -> None:
        try:
            self.target.mkdir()  # a rename alone would replace an empty folder
        except FileExistsError:
            raise FileExistsError(
                "another program created that path while the command ran"
            ) from None
        try:
            self.path.replace(self.target)
        except OSError:
            self.target.rmdir()
            raise


def check_writable(path: Path) -> None:
    """Raises an error now if the file could not be created later. It leaves nothing behind."""
    try:
        if is_stream(path):
            return
        draft = Draft(path, keep_interrupted=False)
        try:
            draft.begin()
            draft.path.touch()
        finally:
            draft.remove()
    except OSError as error:
        raise cannot_write(path, error) from None


def is_stream(path: Path) -> bool:
    """Whether the path is a pipe or a device, which must be written to and never replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def place_all(drafts: Sequence[Draft]) -> None:
    """Moves every draft to its path. If one move fails, it restores the earlier files."""
    for draft in drafts:
        if not draft.path.exists():
            raise cannot_write(
                draft.given,
                FileNotFoundError("its temporary file was deleted while the command ran"),
            )
    for index, draft in enumerate(drafts):
        try:
            draft.place(is_last=draft is drafts[-1])
        except OSError as error:
            for placed in drafts[: index + 1]:
                placed.restore()
            raise cannot_write(draft.given, error) from None


def place_interrupted(drafts: Sequence[Draft]) -> None:
    """Keeps the partial outputs after Ctrl-C. If any target exists already, every output gets the
    suffix `.interrupted`, so that old and new files are never mixed.
    """
    kept = [draft for draft in drafts if draft.keep_interrupted and draft.path.exists()]
    if any(draft.target.is_file() or _has_files(draft.target) for draft in kept):
        for draft in kept:
            target = draft.target
            draft.target = target.with_name(f"{target.stem}.interrupted{target.suffix}")
    place_all(kept)
    if kept:
        names = ", ".join(sorted(str(draft.target) for draft in kept))
        logger.warning("interrupted; the output so far is in %s", names)


def _has_files(path: Path) -> bool:
    return path.is_dir() and any(path.iterdir())
