"""Which files make up a bag, and in what order."""

import re
from pathlib import Path, PurePosixPath

import yaml

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.files import open_text

_SUFFIXES = (".bag", ".db3", ".mcap", ".db3.zstd", ".mcap.zstd")
_NUMBERED = re.compile(r"(.*?)(?:_?\d{4}(?:-\d\d){5})?_(\d+)(\.\w+)")
_MAX_METADATA_BYTES = 16 << 20


def find_parts(path: Path, problems: Problems) -> list[Path]:
    """Returns the bag's files in order, or an empty list if `path` is not a bag."""
    if not path.is_dir():
        return [path] if path.is_file() and path.name.endswith(_SUFFIXES) else []
    # If a file exists both plain and compressed, the recorder stopped while compressing it. Use the
    # plain file.
    files = sorted(path.iterdir(), reverse=True)
    held = {_plain(f.name): f for f in files if f.name.endswith(_SUFFIXES) and f.is_file()}
    listed, names_storage = _read_metadata(path / "metadata.yaml")
    if missing := [name for name in listed if name not in held]:
        raise GyrolessError(f"the bag {path} lacks its file {missing[0]}; copy it again")
    if listed:
        series = _series(listed[-1])
        later = [name for name in held if name not in listed and series and _series(name) == series]
        later = [name for name in later if _number(name) > _number(listed[-1])]
        names, is_closed = listed + sorted(later, key=_number), names_storage and not later
    else:
        names = _in_split_order(list(held), path)
        is_closed = all(name.endswith(".bag") for name in names)  # ROS 1 has no metadata
    if not is_closed:
        problems.report(
            "metadata incomplete",
            f"{path} has no complete metadata.yaml, perhaps because the recorder was killed; "
            "reading the messages in the bag's files",
        )
    for file in files if names else ():
        if file.name.endswith(".bag.active"):
            problems.report("bag files cut", f"leaving out {file}; run 'rosbag reindex' on it")
    return [held[name] for name in names]


def _read_metadata(metadata: Path) -> tuple[list[str], bool]:
    """Returns the files that metadata.yaml lists, and whether it names their storage format."""
    if not metadata.is_file():
        return [], False
    with open_text(metadata, _MAX_METADATA_BYTES) as file:
        text = file.read()
    try:
        keys = yaml.load(text, yaml.BaseLoader)["rosbag2_bagfile_information"]
        names = [_plain(PurePosixPath(one).name) for one in keys["relative_file_paths"]]
    except (yaml.YAMLError, KeyError, TypeError, RecursionError):
        return [], False
    if not all(name.endswith(_SUFFIXES) for name in names):
        return [], False
    return list(dict.fromkeys(names)), bool(keys.get("storage_identifier"))


def _in_split_order(names: list[str], folder: Path) -> list[str]:
    """Sorts the parts of a split bag.

    Recorders number them from NAME_0, and ROS 1 may add the time.
    """
    if len(names) <= 1:
        return names
    series = set(map(_series, names))
    if None in series or len(series) > 1 or len(set(map(_number, names))) < len(names):
        some = ", ".join(sorted(names)[:8])
        raise GyrolessError(f"{folder} holds several bags ({some}); give one of them")
    return sorted(names, key=_number)


def _plain(name: str) -> str:
    return name.removesuffix(".zstd")


def _series(name: str) -> tuple[str, str] | None:
    match = _NUMBERED.fullmatch(name)
    return (match[1], match[3]) if match else None


def _number(name: str) -> int:
    return int(name.rpartition("_")[2].partition(".")[0])
