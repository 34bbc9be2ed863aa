"""Starts rviz2, or says that it is missing. Naming it in a launch file would fail the launch."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from ament_index_python.packages import get_package_prefix


def main() -> int:
    with suppress(LookupError, OSError):
        program = Path(get_package_prefix("rviz2"), "lib", "rviz2", "rviz2")
        os.execv(program, [str(program), *sys.argv[1:]])
    print(
        "gyroless: rviz2 is not installed, so going on without it; install "
        f"ros-{os.environ.get('ROS_DISTRO', 'DISTRO')}-rviz2, or use web:=true",
        file=sys.stderr,
    )
    return 0
