"""The package as pip installs it, away from the checkout and without ROS."""

import os
import shutil
import subprocess
import sys
import sysconfig
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ROOT

from gyroless_ros import __version__, load_calibration
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.simulation import SCENES, Simulation, resized

WITHOUT_ROS = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
OFFLINE = "--no-deps", "--no-index", "--no-build-isolation"


def run(*command, cwd, **environment):
    return subprocess.check_output(list(map(str, command)), cwd=cwd, env=WITHOUT_ROS | environment)


@pytest.fixture(scope="module")
def repository(tmp_path_factory, require):
    """A git repository of the files as they are now."""
    require((ROOT / ".git").exists(), "a git checkout")
    folder = tmp_path_factory.mktemp("repository")
    listing = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listing.decode().split("\0"):
        if (ROOT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name)
    run("git", "init", "-q", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", "-c", "user.name=test", "-c", "user.email=", "commit", "-qm", "all", cwd=folder)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("source", ["the wheel of an sdist", "git", "git, with no compiler"])
def test_an_install_runs_and_has_the_launch_and_config_files(
    repository, tmp_path, quick_compiler, source
):
    venv = tmp_path / "venv"
    run(sys.executable, "-m", "venv", "--without-pip", venv, cwd=tmp_path)
    # The libraries are borrowed, so that no network is needed.
    libraries = {sysconfig.get_path("purelib"), str(Path(np.__file__).parents[1])}
    (next(venv.glob("lib/*/site-packages")) / "borrowed.pth").write_text("\n".join(libraries))
    pip, target = (venv / "bin" / "python", "-m", "pip"), f"git+{repository.as_uri()}"
    if "sdist" in source:
        run(sys.executable, "setup.py", "-q", "sdist", "--dist-dir", tmp_path, cwd=repository)
        run(*pip, "wheel", *OFFLINE, *tmp_path.glob("*.tar.gz"), cwd=tmp_path, **quick_compiler)
        (target,) = tmp_path.glob("*.whl")
    lacking = {"CC": "absent", "CXX": "absent"} if "no compiler" in source else {}
    compiler = quick_compiler | lacking
    run(*pip, "install", "--ignore-installed", *OFFLINE, target, cwd=tmp_path, **compiler)

    recording = Simulation(resized(replace(SCENES["room"], duration=0.5), 376))
    recording.write(tmp_path / "room")
    run(venv / "bin" / "gyroless", "run", "room", "-o", "out.tum", cwd=tmp_path)
    assert len(read_trajectory(tmp_path / "out.tum")) == recording.frame_count
    assert not (venv / "bin" / "ekf").exists()
    version = run(venv / "bin" / "gyroless", "--version", cwd=tmp_path).decode()
    assert version.startswith(
        f"gyroless {__version__}\nkernels: {'NumPy' if lacking else 'compiled'}"
    )

    def names(folder):
        files = (
            path
            for path in folder.rglob("*")
            if path.is_file() and path.suffix not in (".pyc", ".so")
        )
        return {path.relative_to(folder) for path in files}

    for folder in ("launch", "config"):
        assert names(venv / "share" / "gyroless_ros" / folder) == names(repository / folder)
    (installed,) = venv.glob("lib/*/site-packages/gyroless_ros")
    assert names(installed) == names(repository / "gyroless_ros")


def test_package_xml_names_every_ros_package_that_the_nodes_import():
    manifest = ElementTree.parse(ROOT / "package.xml").getroot()
    declared = {element.text for element in manifest.findall("exec_depend")}
    lines = (line for path in ROOT.glob("gyroless_ros/**/*.py") for line in path.open())
    modules = {line.split()[1].split(".")[0] for line in lines if line.startswith("from ")}
    assert {
        name for name in modules if name.endswith(("_msgs", "_srvs", "_interfaces"))
    } <= declared


def test_the_euroc_calibration_is_the_dataset_s(shared):
    ours = load_calibration(ROOT / "config" / "euroc.yaml")
    theirs = load_calibration(shared("data/euroc_MH_05/mav0/cam0/sensor.yaml"))
    assert ours.camera == theirs.camera
    assert np.allclose(ours.mounting.camera_from_imu, theirs.mounting.camera_from_imu)
    assert np.allclose(ours.mounting.imu_in_camera, theirs.mounting.imu_in_camera)
