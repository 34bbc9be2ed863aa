"""An output that is written in a hidden folder beside its place, and moved there at the end."""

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
        """Keeps the old file for `restore`, unless no later step can fail."""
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
    """A folder that replaces nothing: no file, link or empty folder, however late that comes."""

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
            raise FileExistsError("something else has taken that name meanwhile") from None
        try:
            self.path.replace(self.target)
        except OSError:
            self.target.rmdir()
            raise


def check_writable(path: Path) -> None:
    """Refuses now a file that could not be begun later. It changes nothing."""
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
    """A pipe or a device, which must be written and never replaced."""
    return path.exists() and not (path.is_file() or path.is_dir())


def place_all(drafts: Sequence[Draft]) -> None:
    """Moves every draft to its place. If one cannot be moved, the earlier files return."""
    for draft in drafts:
        if not draft.path.exists():
            raise cannot_write(draft.given, FileNotFoundError("its hidden draft has been deleted"))
    for index, draft in enumerate(drafts):
        try:
            draft.place(is_last=draft is drafts[-1])
        except OSError as error:
            for placed in drafts[: index + 1]:
                placed.restore()
            raise cannot_write(draft.given, error) from None


def place_interrupted(drafts: Sequence[Draft]) -> None:
    """If any output exists already, all get another name, so that old and new are never mixed."""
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
