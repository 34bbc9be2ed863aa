"""Score an estimate against ground truth, and plot it.

Both worlds must have z up, and both files must describe the same body. The only alignment is
one constant turn about gravity, and no start-up period is skipped.

example:
  gyroless run MH_05_difficult -o attitude.tum --covariance covariance.csv
  gyroless evaluate attitude.tum MH_05_difficult --covariance covariance.csv
"""

import argparse
from pathlib import Path

from gyroless_ros.evaluation.report import report


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("estimate", type=Path, metavar="OUT.tum", help="rows of: seconds x y z qx qy qz qw")
    add("truth", type=Path, metavar="TRUTH", help="a TUM file, EuRoC's CSV or a recording's folder")
    add(
        "--covariance",
        type=Path,
        metavar="FILE.csv",
        help="from 'gyroless run --covariance'; adds the check of errors against 3σ",
    )
    plotting = parser.add_mutually_exclusive_group()
    plotting.add_argument(
        "--plot", type=Path, metavar="FILE", help="PNG, SVG or PDF (default: OUT.png)"
    )
    plotting.add_argument("--no-plot", action="store_true", help="only print the score")
    add("--json", action="store_true", help="print the figures as one line of JSON")


def main(arguments: argparse.Namespace) -> None:
    estimate = arguments.estimate
    plot = None if arguments.no_plot else arguments.plot or estimate.parent / f"{estimate.stem}.png"
    report(estimate, arguments.truth, plot, arguments.covariance, arguments.json)
