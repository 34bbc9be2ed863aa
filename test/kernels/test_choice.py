"""Which kernels run, and what `gyroless --version` says of it."""

import os
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

SCRIPT = "import gyroless_ros.cli as cli; cli.main(['--version'])"


@pytest.fixture
def copy(compiled, tmp_path):
    shutil.copytree(ROOT / "gyroless_ros", tmp_path / "gyroless_ros")
    folder = tmp_path / "gyroless_ros" / "kernels"
    shutil.copy(compiled.__file__, folder)
    return folder


def in_use(folder, **environment):
    options = {"cwd": folder.parents[1], "env": os.environ | environment, "text": True}
    return subprocess.check_output([sys.executable, "-c", SCRIPT], **options).splitlines()[1]


def test_the_compiled_ones_unless_the_references_are_asked_for(copy):
    assert in_use(copy) == "kernels: compiled"
    assert in_use(copy, GYROLESS_KERNELS="numpy").startswith("kernels: NumPy, as GYROLESS_KERNELS")


def test_a_build_of_another_source_is_not_used(copy):
    (copy / "src" / "left_over.hpp").write_text("// of an earlier install")
    assert in_use(copy) == "kernels: compiled"
    with (copy / "src" / "klt.hpp").open("a") as file:
        file.write("// changed")
    assert "their source has changed" in in_use(copy)


def test_a_build_that_is_damaged_or_absent_is_named(copy):
    for path in copy.glob("_compiled*"):
        path.write_text("damaged")
    assert "do not load" in in_use(copy)
    for path in copy.glob("_compiled*"):
        path.unlink()
    assert "install a C++ compiler" in in_use(copy)
