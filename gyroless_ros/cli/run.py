"""Estimate the attitude and position at every image of a recording.

The output has one TUM row an image: seconds x y z qx qy qz qw. World z is up, yaw starts at
zero, and the position is in metres from the accelerometer's first place. A method that gives
no position writes zeros. With --map, the origin and the yaw are those of the saved map.

examples:
  gyroless run MH_05_difficult -o attitude.tum
  gyroless run first_visit -o first.tum --world map --save-map hall.map
  gyroless run second_visit -o second.tum --map hall.map
"""

import argparse
import logging
import sys
from collections import Counter
from dataclasses import fields, replace
from pathlib import Path
from typing import TextIO

import cv2
import numpy as np

from gyroless_ros import methods
from gyroless_ros.cli import common, mapping
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.learnt import learnt_figures
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.values import Attitude, Correction, Status
from gyroless_ros.io.calibration.learnt_file import check_is_new, save_learnt
from gyroless_ros.io.mask import read_mask
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.trajectory import AttitudeWriter, BodyFrame

logger = logging.getLogger(__name__)

_START_S = 3.0  # of motion, which any run may need to find its scale
_STATUS_WORDS = {
    Status.VISION_LOST: "vision lost",
    Status.NO_GRAVITY: "no accelerometer yet",
    Status.FAULT: "a fault",
    Status.UNCERTAIN: "yaw uncertain",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.tum", help="the file to write"
    )
    common.add_recording_arguments(parser)
    parser.add_argument("--method", default="full", metavar="NAME", help="(default: full)")
    parser.add_argument(
        "--compass",
        action="store_true",
        help="hold yaw to the straight lines of buildings and streets",
    )
    parser.add_argument(
        "--frame",
        choices=("imu", "camera"),
        default="imu",
        help="whose pose to write: the accelerometer's (default) or the optical frame's",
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
        "--plot",
        type=Path,
        metavar="FILE",
        help="also draw the angles, their 3σ and the path: PNG, SVG or PDF",
    )
    parser.add_argument(
        "--save-calibration",
        type=Path,
        metavar="NEW.yaml",
        help="also write the calibration as it has been learnt by the end",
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
        help="of the lens above the floor, to give the scale to a robot with no wheel odometry",
    )
    # The abbreviations that those two would make ambiguous.
    parser.add_argument("--p", "--pl", type=Path, dest="plot", help=argparse.SUPPRESS)
    shortened = ("--camera-"[:length] for length in range(5, 10))
    parser.add_argument(*shortened, dest="camera_topic", help=argparse.SUPPRESS)
    mapping.add_arguments(parser)
    lines = ["methods:"]
    lines += [f"  {name:<11}{method.summary}" for name, method in methods.METHODS.items()]
    lines += ["", "parameters:"]
    for declared in fields(Parameters):
        default = f"{declared.name}={declared.default} {declared.metadata['unit']}"
        lines.append(f"  {default:<31}{declared.metadata['description']}")
    parser.epilog = "\n".join(lines)


def main(arguments: argparse.Namespace) -> None:
    cv2.setNumThreads(1)  # on images this small, more threads cost more CPU than they save time
    parameters = _parameters(arguments)
    learnt_path = arguments.save_calibration
    _check_outputs(arguments)
    maps = mapping.Mapping(arguments)
    recording = common.recording_from(arguments)
    estimator = methods.create(
        recording.calibration,
        arguments.method,
        parameters,
        arguments.compass,
        read_mask(arguments.mask),
        maps.is_wanted,
        maps.saved,
    )
    has_window = methods.has_window(estimator)
    if not has_window and (parameters.planar or parameters.camera_height):
        logger.warning("this method does not use planar or camera_height; 'full' and 'hybrid' do")
    statuses: Counter[Status] = Counter()
    has_gravity = False
    plotted: list[Attitude] = []
    last: Attitude | None = None
    unscaled_s = 0.0
    writer = AttitudeWriter(arguments.output, arguments.frame, arguments.covariance, arguments.rpy)
    with maps.running(estimator, writer):
        attitudes = methods.follow(recording, estimator, whole_steps=maps.is_wanted)
        for attitude in common.progress(attitudes, recording.frame_count):
            has_gravity |= attitude.status != Status.NO_GRAVITY
            is_moving = attitude.velocity is not None and attitude.velocity.any()
            if last and is_moving and not attitude.is_scale_known:
                unscaled_s += (attitude.stamp_ns - last.stamp_ns) * 1e-9
            last = attitude
            if row := maps.row_for(attitude):
                writer.write(row)
                statuses[row.status] += 1
                if arguments.plot:
                    plotted.append(row)
        if not has_gravity:
            raise GyrolessError(
                f"{recording.path} has no usable accelerometer sample during its frames; "
                "'gyroless check' tells why"
            )
        common.log_counts(recording.problems, estimator.problems)
        maps.check_fix(recording.path)
        writer.close()
        if arguments.plot:
            _plot(plotted, arguments.frame, recording.name, arguments.plot)
    notes = "".join(
        f"; {words} in {statuses[s]}" for s, words in _STATUS_WORDS.items() if statuses[s]
    )
    notes += f"; scale unknown for {unscaled_s:.0f} s" * (unscaled_s > _START_S)
    uses_wheels = has_window and recording.has_wheels
    notes += f"; with the wheel odometry of {recording.wheel_source}" * uses_wheels
    summary = f"wrote {statuses.total()} attitudes to {arguments.output}{notes}"
    correction = last.correction if last else None
    if learnt_path:
        if correction is None:  # saving is refused below, but the run itself is sound
            maps.finish(summary)
        check_is_new(learnt_path)
        save_learnt(learnt_path, recording.calibration, correction)
    maps.finish(summary)
    if learnt_path:
        print(f"wrote the learnt calibration to {learnt_path}", file=sys.stderr)
        _print_figures(learnt_figures(recording.calibration, correction), sys.stdout)
    elif uses_wheels:
        _print_figures(_wheel_figures(recording, correction), sys.stderr)


def _check_outputs(arguments: argparse.Namespace) -> None:
    calibrations = arguments.calibration, arguments.accelerometer_calibration
    inputs = [arguments.recording, *calibrations, arguments.mask]
    outputs = [arguments.output, arguments.covariance, arguments.rpy, arguments.plot]
    outputs += [arguments.save_calibration]
    # Only the new map may replace the old one.
    common.check_outputs([*inputs, arguments.map], outputs)
    common.check_outputs([*inputs, *outputs], [arguments.save_map])
    if arguments.save_calibration:
        check_is_new(arguments.save_calibration)
    if arguments.plot:
        from gyroless_ros.evaluation import plots  # slow to import

        plots.check_name(arguments.plot)


def _parameters(arguments: argparse.Namespace) -> Parameters:
    """A flag overrules --set."""
    parameters = common.parse_parameters(arguments.set)
    if arguments.camera_height is not None:
        parameters = replace(parameters, camera_height=arguments.camera_height)
    return replace(parameters, planar=arguments.planar or parameters.planar)


def _wheel_figures(recording: Recording, correction: Correction | None) -> dict[str, str]:
    figures = learnt_figures(recording.calibration, correction)
    return {name: figure for name, figure in figures.items() if name.startswith("wheel")}


def _print_figures(figures: dict[str, str], file: TextIO) -> None:
    width = max([21, *map(len, figures)])
    for name, figure in figures.items():
        print(f"{name:<{width}} {figure}", file=file)


def _plot(attitudes: list[Attitude], frame: BodyFrame, name: str, path: Path) -> None:
    from gyroless_ros.evaluation import metrics, plots

    sigmas = np.sqrt(np.maximum([attitude.covariance.diagonal() for attitude in attitudes], 0))
    estimate = metrics.as_trajectory(attitudes, frame)
    plots.save(plots.run_figure(estimate, sigmas, f"{name}: the {frame}'s attitude"), path)
