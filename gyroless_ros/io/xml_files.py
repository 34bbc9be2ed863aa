"""XML as OpenCV's FileStorage writes it, loaded safely and within the limits of YAML."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.limits import MAX_YAML_BYTES
from gyroless_ros.io.files import open_text
from gyroless_ros.io.yaml_files import check_extent


def is_xml(path: Path) -> bool:
    with open_text(path, MAX_YAML_BYTES) as file:
        return file.read().lstrip().startswith(("<?xml", "<!", "<opencv_storage"))


def load_xml(path: Path) -> dict[str, Any]:
    """What `load_yaml` would give for the same content saved as YAML."""
    with open_text(path, MAX_YAML_BYTES) as file:
        text = file.read().lstrip()
    if "<!DOCTYPE" in text:  # the only place where entities can be declared
        raise GyrolessError(f"{path} has a DOCTYPE, which OpenCV never writes; delete it")
    try:
        root = ElementTree.fromstring(text.replace("\xa0", " ").replace("\u2212", "-"))
    except ElementTree.ParseError as error:
        raise GyrolessError(f"{path} is not valid XML ({error}); fix it") from None
    values = sum(1 + len((element.text or "").split()) for element in root.iter())
    check_extent(path, 0, values)
    content = _content(root, path, 1)
    if root.tag != "opencv_storage" or not isinstance(content, dict):
        raise GyrolessError(f"{path} has no keys in <opencv_storage>; give a file saved by OpenCV")
    return content


def _content(element: ElementTree.Element, path: Path, depth: int) -> Any:
    if len(element) == 0:
        text = (element.text or "").strip()
        words = text.split()
        return words if len(words) > 1 and not text.startswith('"') else text.strip('"')
    check_extent(path, depth, 0)
    items = [(child.tag, _content(child, path, depth + 1)) for child in element]
    if all(tag == "_" for tag, _ in items):
        return [value for _, value in items]
    mapping = dict(items)
    for tag, value in items:
        if mapping[tag] != value:
            raise GyrolessError(f"{path} gives {tag} twice; keep one")
    return mapping
