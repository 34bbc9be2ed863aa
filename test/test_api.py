"""docs/reference/python-api.md says what is public, and the Python guide's examples run."""

import re

from helpers import ROOT
from helpers import tiny_recording as tiny
from helpers.interface import PUBLIC

import gyroless_ros

PAGE = (ROOT / "docs/reference/python-api.md").read_text(encoding="utf-8")
GUIDE = (ROOT / "docs/guides/python.md").read_text(encoding="utf-8")


def test_the_page_lists_the_names_that_releases_pin():
    rows = re.findall(r"^\| `(gyroless_ros[\w.]*)` \|(.*?)\|", PAGE, re.M)
    listed = {module: set(re.findall(r"`(\w+)`", names)) for module, names in rows}
    pinned = {module: set(re.findall(r"(?<![\w.])\w+", names)) for module, names in PUBLIC.items()}
    assert listed == pinned
    assert listed["gyroless_ros"] == set(gyroless_ros.__all__)
    for name in gyroless_ros.__all__:
        assert getattr(gyroless_ros, name).__name__ == name


def test_the_examples_of_the_guide_run(tmp_path, monkeypatch):
    tiny.write(tmp_path / "my_recording")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in re.findall(r"```python\n(.*?)```", GUIDE, re.S):
        exec(example, names)
    assert tiny.worst_degrees([names["attitude"]], tiny.clean_attitudes()[-1:]) < 1e-6
