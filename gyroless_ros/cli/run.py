"""Estimate the attitude and position at every image of a recording.

The output has one TUM row for each image: seconds x y z qx qy qz qw. World z is up, yaw starts at
zero, and the position is in metres from where the accelerometer started. A method that gives no
position writes zeros. With --map, the origin and the yaw are those of the saved map. Each row uses
only earlier data; 'gyroless refine' uses the whole recording.

examples:
  gyroless run MH_05_difficult -o attitude.tum
  gyroless run first_visit -o first.tum --world map --save-map hall.map
  gyroless run second_visit -o second.tum --map hall.map
"""

import argparse
import logging
import re
import sys
from collections import Counter
from pathlib import Path

import cv2
import numpy as np

from gyroless_ros import methods
from gyroless_ros.cli import common, estimating, mapping
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.learnt import learnt_figures
from gyroless_ros.core.values import Attitude, Correction, Status
from gyroless_ros.io.calibration.learnt_file import check_is_new, save_learnt
from gyroless_ros.io.mask import read_mask
from gyroless_ros.io.recording import Recording
from gyroless_ros.io.trajectory import AttitudeWriter

logger = logging.getLogger(__name__)

_START_S = 3.0  # seconds of motion that any run may need to find its scale
_LARGE_BLOCK = 16_000_000  # bytes; the block is allocated but never touched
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
    estimating.add_arguments(parser, methods.METHODS)
    mapping.add_arguments(
        parser,
        world_help="the frame of the output: odom is smooth but drifts; map is corrected when a "
        "place is seen again, and so can jump (default: odom, or map with --map)",
        map_help="localise in this saved map; the output begins when a place is first "
        "recognised; add --save-map to extend the map",
    )


def main(arguments: argparse.Namespace) -> None:
    cv2.setNumThreads(1)  # on images this small, more threads cost more CPU than they save time
    # Once glibc has freed a large block, it keeps freed memory. Each image then reuses its pages.
    np.empty(_LARGE_BLOCK, np.uint8)
    parameters = estimating.parameters_from(arguments)
    learnt_path = arguments.save_calibration
    estimating.check_outputs(arguments, arguments.output)
    _check_name(arguments.output)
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
    sides = arguments.covariance, arguments.rpy, arguments.rpy_frame
    writer = AttitudeWriter(arguments.output, arguments.frame, *sides)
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
        estimating.explain_angles(arguments, writer.angles)
        if arguments.plot:
            estimating.plot(plotted, arguments.frame, recording.name, arguments.plot)
    notes = "".join(
        f"; {words} in {statuses[s]}" for s, words in _STATUS_WORDS.items() if statuses[s]
    )
    notes += f"; scale unknown for {unscaled_s:.0f} s" * (unscaled_s > _START_S)
    uses_wheels = has_window and recording.has_wheels
    notes += f"; with the wheel odometry of {recording.wheel_source}" * uses_wheels
    summary = f"wrote {statuses.total()} attitudes to {arguments.output}{notes}"
    correction = last.correction if last else None
    if learnt_path:
        if correction is None:  # saving raises an error below, so keep the run's outputs first
            maps.finish(summary)
        check_is_new(learnt_path)
        save_learnt(learnt_path, recording.calibration, correction)
    maps.finish(summary)
    if learnt_path:
        print(f"wrote the learnt calibration to {learnt_path}", file=sys.stderr)
        estimating.print_figures(learnt_figures(recording.calibration, correction), sys.stdout)
    elif uses_wheels:
        estimating.print_figures(_wheel_figures(recording, correction), sys.stderr)


def _check_name(output: Path) -> None:
    """Refuses the exact file names that 3D tools look for.

    Other names with the same suffixes only get a warning, so that existing scripts keep working.
    """
    if output.suffix.lower() not in (".json", ".ply", ".html", ".htm"):
        return
    message = (
        f"'gyroless run' writes only TUM rows, but the name {output} suggests another format; "
        "'gyroless refine RECORDING -o FOLDER' writes transforms.json, points.ply and view.html"
    )
    if re.fullmatch(r"transforms(_\w+)?\.json|points\.ply|view\.html", output.name.lower()):
        raise GyrolessError(message)
    logger.warning(message)


def _wheel_figures(recording: Recording, correction: Correction | None) -> dict[str, str]:
    figures = learnt_figures(recording.calibration, correction)
    return {name: figure for name, figure in figures.items() if name.startswith("wheel")}
