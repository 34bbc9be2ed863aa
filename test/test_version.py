"""The version is stated in package.xml, and everything else reads it from there."""

import shutil
import subprocess
import sys

import pytest
from helpers import ROOT

MANIFEST = "<package><name>{}</name><version>7.8.9</version></package>"


@pytest.fixture
def version_in(tmp_path):
    """Gives `__version__` of a copy in `tmp_path`, where no installed package can be seen."""
    (tmp_path / "gyroless_ros").mkdir()
    for path in (ROOT / "gyroless_ros").glob("*.py"):
        shutil.copy(path, tmp_path / "gyroless_ros")
    command = sys.executable, "-E", "-S", "-c", "import gyroless_ros as g; print(g.__version__)"
    return lambda: subprocess.check_output(command, cwd=tmp_path, text=True).strip()


def test_a_checkout_reads_package_xml_and_an_install_reads_its_metadata(version_in, tmp_path):
    assert version_in() == "unknown"
    (tmp_path / "gyroless_ros-4.5.6.dist-info").mkdir()
    (tmp_path / "gyroless_ros-4.5.6.dist-info" / "METADATA").write_text("Version: 4.5.6\n")
    (tmp_path / "package.xml").write_text(MANIFEST.format("another_package"))
    assert version_in() == "4.5.6"
    (tmp_path / "package.xml").write_text(MANIFEST.format("gyroless_ros"))
    assert version_in() == "7.8.9"
