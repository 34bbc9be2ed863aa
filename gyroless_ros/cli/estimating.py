"""The options that `gyroless run` and `gyroless refine` share, and their side outputs."""

import argparse
import logging
from collections.abc import Iterable, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import TextIO

import numpy as np

from gyroless_ros import methods
from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.values import Attitude
from gyroless_ros.io.calibration.learnt_file import check_is_new
from gyroless_ros.io.trajectory import BodyFrame, RpyWriter

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser, method_names: Iterable[str]) -> None:
    common.add_recording_arguments(parser)
    parser.add_argument(
        "--method", default="full", metavar="NAME", help="one of the methods below (default: full)"
    )
    parser.add_argument(
        "--compass",
        action="store_true",
        help="correct the drift of yaw with the straight lines of buildings and streets",
    )
    parser.add_argument(
        "--frame",
        choices=("imu", "camera"),
        default="imu",
        help="write the pose of the accelerometer (default) or of the camera's optical frame",
    )
    parser.add_argument(
        "--covariance",
        type=Path,
        metavar="FILE.csv",
        help="also write each attitude's covariance, for 'gyroless evaluate'",
    )
    parser.add_argument(
        "--rpy",
        type=Path,
        metavar="FILE.csv",
        help="also write roll, pitch and yaw: radians about the fixed axes x, y and z",
    )
    parser.add_argument(
        "--rpy-frame",
        choices=("imu", "camera", "view"),
        help="the frame whose angles --rpy writes (default: the same as --frame); 'view' has x "
        "along the camera's view and z up, as the phone's page and the live view do",
    )
    # The abbreviations of --rpy, which --rpy-frame would make ambiguous.
    parser.add_argument("--r", "--rp", type=Path, dest="rpy", help=argparse.SUPPRESS)
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="also draw the angles, their 3σ and the path: PNG, SVG or PDF",
    )
    parser.add_argument(
        "--save-calibration",
        type=Path,
        metavar="NEW.yaml",
        help="also write the calibration that the estimator has learnt by the end of the recording",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter; may be repeated",
    )
    # The abbreviation of --set, which --save-calibration would make ambiguous.
    parser.add_argument("--s", action="append", dest="set", help=argparse.SUPPRESS)
    common.add_mask_argument(parser)
    common.add_wheel_arguments(parser)
    parser.add_argument("--planar", action="store_true", help="the device drives on a level floor")
    parser.add_argument(
        "--camera-height",
        type=float,
        metavar="METRES",
        help="the height of the lens above the floor, which gives the scale if a robot has no "
        "wheel odometry",
    )
    # These abbreviations would be ambiguous because of --planar and --camera-height.
    parser.add_argument("--p", "--pl", type=Path, dest="plot", help=argparse.SUPPRESS)
    shortened = ("--camera-"[:length] for length in range(5, 10))
    parser.add_argument(*shortened, dest="camera_topic", help=argparse.SUPPRESS)
    lines = ["methods:"]
    lines += [f"  {name:<11}{methods.METHODS[name].summary}" for name in method_names]
    lines += ["", "parameters:"]
    for declared in fields(Parameters):
        default = f"{declared.name}={declared.default} {declared.metadata['unit']}"
        lines.append(f"  {default:<31}{declared.metadata['description']}")
    parser.epilog = "\n".join(lines)


def check_outputs(arguments: argparse.Namespace, main_file: Path | None) -> None:
    calibrations = arguments.calibration, arguments.accelerometer_calibration
    inputs = [arguments.recording, *calibrations, arguments.mask]
    outputs = [main_file, arguments.covariance, arguments.rpy, arguments.plot]
    outputs += [arguments.save_calibration]
    if arguments.rpy_frame and not arguments.rpy:
        raise GyrolessError("--rpy-frame chooses the angles of --rpy; give --rpy FILE.csv too")
    # Only the new map may replace the old one.
    common.check_outputs([*inputs, arguments.map], outputs)
    common.check_outputs([*inputs, *outputs], [arguments.save_map])
    if arguments.save_calibration:
        check_is_new(arguments.save_calibration)
    if arguments.plot:
        from gyroless_ros.evaluation import plots  # slow to import

        plots.check_name(arguments.plot)


def parameters_from(arguments: argparse.Namespace) -> Parameters:
    """Builds the parameters from --set. A dedicated flag, such as --planar, takes priority."""
    parameters = common.parse_parameters(arguments.set)
    if arguments.camera_height is not None:
        parameters = replace(parameters, camera_height=arguments.camera_height)
    return replace(parameters, planar=arguments.planar or parameters.planar)


def explain_angles(arguments: argparse.Namespace, angles: RpyWriter | None) -> None:
    """Warns if the --rpy angles are likely to confuse, unless the user chose their frame."""
    if angles and angles.is_on_its_side and not arguments.rpy_frame:
        body = "accelerometer's" if arguments.frame == "imu" else "optical"
        logger.warning(
            "%s has the angles of the %s frame, whose z axis is far from up in this recording; "
            "to get the angles that the phone's page and the live view show, add --rpy-frame view",
            *(arguments.rpy, body),
        )


def print_figures(figures: dict[str, str], file: TextIO) -> None:
    width = max([21, *map(len, figures)])
    for name, figure in figures.items():
        print(f"{name:<{width}} {figure}", file=file)


def plot(attitudes: Sequence[Attitude], frame: BodyFrame, name: str, path: Path) -> None:
    from gyroless_ros.evaluation import metrics, plots

    sigmas = np.sqrt(np.maximum([attitude.covariance.diagonal() for attitude in attitudes], 0))
    estimate = metrics.as_trajectory(attitudes, frame)
    plots.save(plots.run_figure(estimate, sigmas, f"{name}: the {frame}'s attitude"), path)
