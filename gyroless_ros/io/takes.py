"""The takes of a phone's recording. The first is the folder itself, and the others lie in it."""

import re
from pathlib import Path

_LATER_TAKE = re.compile(r"take([2-9]|[1-9][0-9]+)")


def take_path(folder: Path, number: int) -> Path:
    return folder if number == 1 else folder / f"take{number}"


def other_takes(path: Path) -> list[Path]:
    """The takes that were recorded together with this one, in order. Most recordings have none."""
    take = path.parent if path.name == "mav0" else path
    if not _is_take(take):
        return []
    first = take.parent if _LATER_TAKE.fullmatch(take.name) and _is_take(take.parent) else take
    names = (_LATER_TAKE.fullmatch(one.name) for one in first.glob("take*") if _is_take(one))
    numbers = [1, *sorted(int(name[1]) for name in names if name)]
    return [one for number in numbers if (one := take_path(first, number)) != take]


def _is_take(folder: Path) -> bool:
    return (folder / "mav0").is_dir()
