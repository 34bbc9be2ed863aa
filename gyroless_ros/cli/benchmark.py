"""Run every method over every recording, and tabulate the results.

Each method runs several times, from different first frames, because one run can be lucky. The first
tables give the median and the worst of those runs. The other tables describe only the run that
starts earliest.

The command searches the folders and all their subfolders for recordings. It skips a run that it
cannot score, and reports the reason. It writes results.md, results.csv, plots and trajectories to
the output folder.

examples:
  gyroless benchmark ~/euroc rendered -o results
  gyroless benchmark rendered --ablation -o ablation
"""

import argparse
import sys
from functools import partial
from pathlib import Path

import cv2

from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.presets import ABLATIONS, Preset
from gyroless_ros.evaluation.benchmark import STARTS, Skip, find_recordings, run_methods
from gyroless_ros.evaluation.tables import Results
from gyroless_ros.io.output import safe_output
from gyroless_ros.io.recording import open_recording
from gyroless_ros.methods import METHODS

_MOST_STARTS = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folders", type=Path, nargs="+", metavar="DIR", help="a recording, or a folder of them")
    add(
        "-o",
        "--output",
        type=Path,
        default=Path("benchmark-results"),
        metavar="FOLDER",
        help="a new or empty folder (default: %(default)s)",
    )
    add("--methods", metavar="NAME,...", help=f"the methods to run (default: {','.join(METHODS)})")
    add(
        "--ablation",
        action="store_true",
        help="run 'full', and then 'full' with each of its features switched off in turn, in "
        "addition to any --methods",
    )
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, as in 'gyroless run'; may be repeated",
    )
    add(
        "--first-frames",
        default=",".join(map(str, STARTS)),
        metavar="N,...",
        help="the frame at which each run starts (default: %(default)s)",
    )
    add("--no-wheels", action="store_true", help="leave out the recordings' wheel odometry")


def main(arguments: argparse.Namespace) -> int:
    cv2.setNumThreads(1)  # as in `gyroless run`, so that the CPU times match that command's
    chosen, parameters = _chosen(arguments), common.parse_parameters(arguments.set)
    starts = _starts(arguments.first_frames)
    recordings = find_recordings(arguments.folders)
    if not recordings:
        where = ", ".join(map(str, arguments.folders))
        raise GyrolessError(f"no recording in {where}; unpack any archives, or give another folder")
    crashed = False
    with safe_output(arguments.output, keep_interrupted=True) as folder:
        results = Results(folder, list(chosen))
        for number, (name, path) in enumerate(recordings.items(), 1):
            print(f"[{number}/{len(recordings)}] {name}", file=sys.stderr)
            try:
                recording = open_recording(path, wheels=not arguments.no_wheels)
                watch = partial(common.progress, total=recording.frame_count)
                outcomes = run_methods(recording, chosen, parameters, watch, starts)
            except GyrolessError as error:
                results.skip(name, str(error))
                continue
            crashed |= any(isinstance(each, Skip) and each.crashed for each in outcomes.values())
            results.add(name, outcomes)
        if not results.figures:
            raise GyrolessError(f"nothing could be scored; {results.skipped[0]}")
        results.write_tables()
        results.write_plots()
    common.announce(f"wrote tables and plots to {arguments.output}")
    print(results.markdown())
    return int(crashed)


def _starts(text: str) -> list[int]:
    words = [word.strip() for word in text.split(",")]
    if len(words) > _MOST_STARTS or not all(word.isdecimal() and len(word) < 10 for word in words):
        raise GyrolessError(
            f"--first-frames takes up to {_MOST_STARTS} whole numbers with commas between them, "
            "such as 0,1,2"
        )
    return sorted(set(map(int, words)))


def _chosen(arguments: argparse.Namespace) -> dict[str, str | Preset]:
    names = [] if arguments.ablation else list(METHODS)
    if arguments.methods is not None:
        names = [name.strip() for name in arguments.methods.split(",")]
    for name in names:
        if name not in METHODS:
            raise GyrolessError(f"there is no method '{name}'; use {', '.join(METHODS)}")
    chosen: dict[str, str | Preset] = {name: name for name in names}
    return {"full": "full", **chosen, **ABLATIONS} if arguments.ablation else chosen
