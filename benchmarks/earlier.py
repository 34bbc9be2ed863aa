"""An earlier commit of this repository, as a yardstick."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def check_out(commit, folder):
    """Gives the folder to put on the PYTHONPATH, with its kernels built if it has any."""
    tree = Path(folder, "earlier")
    tree.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "-x"], input=archive, cwd=tree, check=True)
    build = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(build, cwd=tree, check=True, capture_output=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", "gyroless_ros"], cwd=tree, check=True)
    return tree


def overlay(commit, folder):
    """Gives the command prefix under which `gyroless_ros` is that commit's."""
    build = [sys.executable, "-m", "colcon", "build", "--base-paths", check_out(commit, folder)]
    subprocess.run(build, cwd=folder, check=True, capture_output=True)
    return ["bash", "-c", 'source "$0" && exec "$@"', f"{folder}/install/local_setup.bash"]
