"""YAML as Kalibr, ROS and OpenCV write it, loaded safely and within limits."""

import re
from pathlib import Path
from typing import Any

import yaml

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.limits import MAX_YAML_BYTES, MAX_YAML_DEPTH
from gyroless_ros.io.files import open_text

_MAX_VALUES = 20_000


class _TextLoader(yaml.BaseLoader):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        """Refuses a key with two different values. PyYAML would silently keep the later one."""
        mapping = super().construct_mapping(node, deep)
        for key, value in node.value:
            if mapping[key.value] != self.construct_object(value, deep):
                problem = f"{key.value} is given twice"
                raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
        return mapping


def load_yaml(path: Path) -> dict[str, Any]:
    """The file's top-level mapping. Every scalar stays text, so no tag can build an object."""
    with open_text(path, MAX_YAML_BYTES) as file:
        text = file.read()
    # OpenCV's directive is not valid YAML, and its parser needs no space after a key's colon.
    text, is_opencv = re.subn(r"(?m)^[ \t]*%YAML[: ]*1\.\d", "", text, count=1)
    if is_opencv:
        text = re.sub(r"(?m)^([ \t]*[A-Za-z_][\w.]*:)(?=[-+.\d\[\"!])", r"\1 ", text)
    text = text.replace("\t", "  ").replace("\xa0", " ").replace("\u2212", "-")
    try:
        _check_size(text, path)
        content = yaml.load(text, _TextLoader)
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        where = f", line {mark.line + 1}" if mark else ""
        reason = getattr(error, "problem", None) or "it is not text"
        raise GyrolessError(f"{path}{where} is not valid YAML ({reason}); fix it") from None
    if not isinstance(content, dict):
        raise GyrolessError(f"{path} holds no 'key: value' lines; check that it is the right file")
    return content


def _check_size(text: str, path: Path) -> None:
    """Measures the document as its aliases would expand it, before anything is built."""
    values = 0
    opened: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = values - before
        values += sizes.get(event.anchor, 1) if isinstance(event, yaml.AliasEvent) else 1
        check_extent(path, len(opened), values)


def check_extent(path: Path, depth: int, values: int) -> None:
    if depth > MAX_YAML_DEPTH or values > _MAX_VALUES:
        raise GyrolessError(
            f"{path} is past the limit of {MAX_YAML_DEPTH} levels of nesting or "
            f"{_MAX_VALUES:,} values; check that it is the right file"
        )
