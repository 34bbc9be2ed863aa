"""Score estimates against ground truth, and plot them. With no truth, only plot the estimate.

Both world frames must have z up. If the estimate is the IMU's pose and the truth is clearly the
camera's, or the reverse, the extrinsic calibration converts the estimate. The only alignment is one
constant rotation about gravity and, for positions, a translation. No scale is fitted, and no
start-up period is skipped.

examples:
  gyroless run MH_05_difficult -o attitude.tum --covariance covariance.csv
  gyroless evaluate attitude.tum MH_05_difficult --covariance covariance.csv
  gyroless evaluate full.tum paper.tum flight.bag --truth-topic /mocap/pose
  gyroless evaluate attitude.tum
"""

import argparse
from pathlib import Path
from typing import Any

from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.evaluation.assessment import EstimateFile
from gyroless_ros.evaluation.report import report, report_several, report_without_truth
from gyroless_ros.evaluation.truth import load_truth

_BODIES = ("imu", "camera")
_TRUTH_OPTIONS = ("truth_topic", "truth_frame", "calibration", "camera_topic", "imu_topic")
"""In the order of `load_truth`'s arguments."""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s [options] OUT.tum [[OTHER.tum ...] TRUTH]"
    add = parser.add_argument
    add("estimate", type=Path, metavar="OUT.tum", help="rows of: seconds x y z qx qy qz qw")
    # With nargs="*", older Pythons refuse an option between the estimate and the truth.
    add(
        "others",
        type=Path,
        nargs="+",
        default=[],
        metavar="TRUTH",
        help="a TUM file, EuRoC's CSV, a recording's folder or a bag, after any other estimates",
    ).required = False
    add(
        "--covariance",
        type=Path,
        action="append",
        metavar="FILE.csv",
        help="a file from 'gyroless run --covariance', to check the errors against 3σ; give one "
        "for each estimate",
    )
    # The abbreviation of --covariance, which --calibration would make ambiguous.
    add("--c", dest="covariance", type=Path, action="append", help=argparse.SUPPRESS)
    plotting = parser.add_mutually_exclusive_group()
    plotting.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="PNG, SVG or PDF (default: OUT.png, or OUT.comparison.png for several)",
    )
    plotting.add_argument("--no-plot", action="store_true", help="only print the score")
    add("--json", action="store_true", help="print the figures as one line of JSON")
    add(
        "--truth-topic",
        metavar="TOPIC",
        help="the topic of the ground truth, if a bag has several topics of poses",
    )

    add = parser.add_argument_group(
        "if the command cannot infer which sensor's pose a file holds"
    ).add_argument
    add(
        "--frame",
        choices=_BODIES,
        action="append",
        help="the sensor whose pose the estimates hold; give it once for all estimates, or once "
        "for each",
    )
    add("--truth-frame", choices=_BODIES, help="the sensor whose pose the ground truth holds")
    add(
        "--calibration",
        type=Path,
        metavar="FILE",
        help="the calibration that the run used (default: that of the recording that holds the "
        "ground truth)",
    )
    add(
        "--camera-topic",
        metavar="TOPIC",
        help="the image topic whose calibration to use, if a bag has several",
    )
    add(
        "--imu-topic",
        metavar="TOPIC",
        help="the IMU topic whose calibration to use, if a bag has several",
    )


def main(arguments: argparse.Namespace) -> None:
    paths = [arguments.estimate, *arguments.others]
    files = _estimates(paths[:-1] or paths, arguments)
    first = files[0]
    name = f"{first.path.stem}{'.comparison' if len(files) > 1 else ''}.png"
    plot = None if arguments.no_plot else arguments.plot or first.path.parent / name
    common.check_outputs([*paths, *(arguments.covariance or []), arguments.calibration], [plot])
    options = {option: getattr(arguments, option) for option in _TRUTH_OPTIONS}
    if not arguments.others:
        if given := next(filter(options.get, options), None):
            flag = f"--{given.replace('_', '-')}"
            raise GyrolessError(f"{flag} needs a truth; give one after the estimate")
        report_without_truth(first, plot, arguments.json)
        return
    truth = load_truth(paths[-1], *options.values())
    if len(files) == 1:
        report(first.path, truth, plot, first.covariance_path, arguments.json, first.frame)
    else:
        report_several(files, truth, plot, arguments.json)


def _estimates(paths: list[Path], arguments: argparse.Namespace) -> list[EstimateFile]:
    frames = arguments.frame or [None]
    frames = _one_each(frames * len(paths) if len(frames) == 1 else frames, paths, "--frame")
    covariances = _one_each(arguments.covariance or [None] * len(paths), paths, "--covariance")
    return list(map(EstimateFile, paths, covariances, frames))


def _one_each(values: list[Any], paths: list[Path], flag: str) -> list[Any]:
    if len(paths) == 1:
        return values[-1:]  # as with any option, the last one counts
    if len(values) != len(paths):
        raise GyrolessError(
            f"there are {len(paths)} estimates and {len(values)} of {flag}; give one for each, "
            "in the same order"
        )
    return values
