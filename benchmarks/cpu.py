"""Whole-process CPU time and peak memory of `gyroless run`, in turns with a yardstick."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from earlier import check_out

GYROLESS = [sys.executable, "-c", "import sys, gyroless_ros.cli as cli; sys.exit(cli.main())"]


def cost(command):
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{' '.join(command)} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording")
    parser.add_argument(
        "script",
        nargs="?",
        help="the yardstick, given the recording and an output file (default: the method 5pt)",
    )
    parser.add_argument("rounds", nargs="?", type=int, default=9, help="(default: 9)")
    parser.add_argument("--against", metavar="COMMIT", help="take an earlier one as the yardstick")
    given, ratios = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as folder:
        output = f"{folder}/attitude.tum"
        full = [*GYROLESS, "run", str(Path(given.recording).resolve()), "-o", output]
        yardstick = [*full, "--method", "5pt"]
        if given.script:
            yardstick = [sys.executable, given.script, given.recording, output]
        if given.against:
            yardstick = ["env", "-C", str(check_out(given.against, folder)), *full]
        # An installed package has its bytecode, so a first run of each, not counted, writes it.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        for command in (yardstick, full):
            cost(command)
        for _ in range(given.rounds):
            theirs, _ = cost(yardstick)
            ours, memory = cost(full)
            ratios.append(ours / theirs)
            print(f"yardstick {theirs:.2f} s, gyroless {ours:.2f} s and {memory:.0f} MB")
    print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
