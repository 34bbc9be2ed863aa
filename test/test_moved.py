"""Old paths, each in an interpreter of its own, since a module is imported only once."""

import subprocess
import sys

import pytest
from helpers import interface
from helpers.releases import each_release, promises

from gyroless_ros._moved import MOVED, present_path


def python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)


@each_release
def test_every_released_module_has_a_present_one(release):
    assert set(map(present_path, promises(release, "modules"))) <= set(interface.modules())


def test_no_file_stands_at_an_old_path():
    assert not {f"gyroless_ros.{old}" for old in MOVED} & set(interface.modules())


@pytest.mark.parametrize(
    ("statement", "new"),
    [
        ("import gyroless_ros.values as old", "core.values"),
        ("from gyroless_ros import pipeline as old", "core.pipeline"),
        ("import gyroless_ros.stages.ekf.belief as old", "core.stages.ekf.belief"),
        ("from gyroless_ros.stages.ekf import wings as old", "core.stages.ekf.manhattan_frames"),
        ("from gyroless_ros.vanishing import gyroscope as old", "methods.vanishing"),
        ("import gyroless_ros.vanishing.gyroscope as old", "methods.vanishing"),
    ],
)
def test_an_old_path_gives_the_same_module_and_warns_its_importer(statement, new):
    new = f"gyroless_ros.{new}"
    check = f"assert old is new and new.__name__ == new.__spec__.name == '{new}'"
    done = python(f"{statement}; import {new} as new; {check}")
    assert done.returncode == 0, done.stderr
    *_, last = (line for line in done.stderr.splitlines() if "Warning" in line)
    assert last.startswith("<string>:1: DeprecationWarning: gyroless_ros.")
    assert last.endswith(f" has moved to {new}")


def test_a_name_that_never_existed_is_still_missing():
    assert (
        "named 'gyroless_ros.stages.nothing'" in python("import gyroless_ros.stages.nothing").stderr
    )


def test_public_names_and_present_modules_do_not_warn():
    modules = [name for name in interface.modules() if not name.startswith("gyroless_ros.nodes")]
    script = f"""
import warnings
warnings.filterwarnings("error", "gyroless_ros")
from gyroless_ros import *
import {", ".join(modules)}
"""
    done = python(script)
    assert done.returncode == 0, done.stderr
