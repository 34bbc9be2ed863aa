"""Error and latency of the live graph when it gets only a share of the CPU that it needs.

    scripts/isolate scripts/run python benchmarks/overload.py RECORDING [OPTION...]

The recording needs ground truth. It is first played in real time with no limit, which measures the
need. It is then played with all nodes in one cgroup, whose quota is a share of that need. Making a
cgroup needs root. Use a quiet machine.
"""

import argparse
import os
import re
import sys
import tempfile
from contextlib import closing, contextmanager
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "test"))

from helpers.dds import Ros
from live import measure

from gyroless_ros import open_recording, save_calibration

CGROUPS = Path("/sys/fs/cgroup")
PERIOD_US = 100_000  # the default of Linux, Docker and systemd


@contextmanager
def cpu_quota(percent: float):
    """Yields the function that puts processes under this quota, in percent of one core."""
    is_version_1 = (CGROUPS / "cpu" / "cpu.cfs_quota_us").exists()
    group = (CGROUPS / "cpu" if is_version_1 else CGROUPS) / f"gyroless-{os.getpid()}"
    quota_us = round(PERIOD_US * percent / 100)
    try:
        group.mkdir()
    except OSError as error:
        sys.exit(f"cannot make a cgroup: {error}; run this as root")

    def limit(pids) -> None:
        for pid in pids:
            (group / "cgroup.procs").write_text(str(pid))

    try:
        if is_version_1:
            (group / "cpu.cfs_period_us").write_text(str(PERIOD_US))
            (group / "cpu.cfs_quota_us").write_text(str(quota_us))
        else:
            (group / "cpu.max").write_text(f"{quota_us} {PERIOD_US}")
        yield limit
    finally:
        group.rmdir()


def play(folder: Path, name: str, recording: Path, composed: bool, limit=lambda pids: None) -> dict:
    with closing(Ros(folder, show_output=False)) as ros:
        calibration = folder / "device.yaml"
        launch = ros.launch("attitude.launch.xml", composed=composed, calibration=calibration)
        found = measure(ros, name, [recording, "--score-path"], [launch], [], limit)
        for node, message in re.findall(r"\[(\w+)\]: (.*(?:keep up|going on).*)", launch.output):
            print(f"  {node} logged: {message}")
        return found


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("recording", type=Path)
    parser.add_argument("--share", type=float, default=0.5, help="of the CPU that it needs")
    parser.add_argument("--rounds", type=int, default=1, help="under the quota")
    parser.add_argument("--composed", action="store_true")
    given = parser.parse_args()
    recording = given.recording.resolve()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        save_calibration(folder / "device.yaml", open_recording(recording).calibration)
        usual = play(folder, "no limit", recording, given.composed)
        percent = given.share * sum(usual["cpu"].values())
        for _ in range(given.rounds):
            with cpu_quota(percent) as limit:
                found = play(folder, f"quota {percent:.1f}%", recording, given.composed, limit)
            attitude, position = (found[key] / usual[key] for key in ("degrees", "metres"))
            print(f"  times the usual error: attitude {attitude:.2f}, position {position:.2f}")


if __name__ == "__main__":
    main()
