"""The folders that `scripts/pin_release` has written."""

import json
from pathlib import Path

import pytest

RELEASES = sorted(path.parent for path in Path(__file__).parents[1].glob("releases/*/stored.json"))
assert RELEASES

each_release = pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name)
each_stored_file = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(folder, name, id=f"{folder.name}-{name}")
        for folder in RELEASES
        for name in dict.fromkeys(
            key.split(": ")[0] for key in json.loads((folder / "stored.json").read_text())
        )
    ],
)


def promises(release, name):
    return (release / f"{name}.txt").read_text(encoding="utf-8").splitlines()


def broken(release, name, kept):
    kept = set(kept)
    return [line for line in promises(release, name) if line not in kept]
