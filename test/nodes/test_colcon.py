"""The package as a robot has it: built by colcon, with what rosdep installs and no more."""

import os
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from helpers import ROOT
from helpers.dds import PREFIX


def test_the_command_is_on_the_path_of_a_sourced_workspace(ros):
    script = 'source "$0/../local_setup.bash" && command -v gyroless && gyroless --version'
    shell = ros.start("bash", "-c", script, PREFIX, PATH="/usr/bin:/bin")
    assert shell.wait() == 0
    version = ElementTree.parse(ROOT / "package.xml").findtext("version")
    assert shell.output.startswith(f"{PREFIX}/bin/gyroless\n")
    assert f"{version}\nkernels: compiled" in shell.output


@pytest.mark.slow
def test_a_build_that_copies_its_files_has_the_compiled_kernels_too(ros, quick_compiler):
    source = ros.folder / "src"
    made = shutil.ignore_patterns(".*", "*.so", "__pycache__", "build", "install", "log")
    shutil.copytree(ROOT, source, ignore=made)
    assert ros.start(sys.executable, "-m", "colcon", "build", **quick_compiler).wait(300) == 0
    shell = ros.start(
        "bash", "-c", "source install/local_setup.bash && gyroless --version", PYTHONPATH=""
    )
    assert shell.wait() == 0
    assert "kernels: compiled" in shell.output
    assert list(ros.folder.glob("install/**/kernels/_compiled*.so"))


def test_every_dependency_comes_from_apt_and_no_node_imports_one_that_does_not():
    manifest = ElementTree.parse(ROOT / "package.xml").getroot()
    declared = {one.text for one in manifest if one.tag.endswith("depend")}
    assert not [key for key in declared if key.endswith("-pip")]
    assert {"rviz2", "tf_transformations"} <= declared
    names = {path.name for path in (PREFIX / "lib" / "gyroless_ros").iterdir()} - {"gyroless"}
    modules = [
        ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in names
        for path in ROOT.glob(f"gyroless_ros/nodes/**/{name}.py")
    ]
    assert len(modules) >= len(names)
    script = f"import sys; sys.modules.update(rosbags=None, cvxpy=None); import {','.join(modules)}"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.slow
def test_colcon_test_runs_pytest(ros):
    if "GYROLESS_WORKSPACE" not in os.environ:
        pytest.skip("colcon may be what runs this test; scripts/test has a workspace for it")
    built = PREFIX.parents[1]
    places = "--build-base", built / "build", "--install-base", built / "install"
    only = "--pytest-args", "test/core/geometry/test_camera.py", "-p", "no:xdist"
    child = ros.start(
        *(sys.executable, "-m", "colcon", "test", "--base-paths", ROOT, *places),
        *("--test-result-base", ros.folder / "results", *only),
    )
    assert child.wait() == 0
    suite = ElementTree.parse(ros.folder / "results/gyroless_ros/pytest.xml").find("testsuite")
    assert int(suite.get("tests")) > 3
    assert suite.get("failures") == suite.get("errors") == "0"
