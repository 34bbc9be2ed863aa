"""Estimate the attitude at every image of a recording.

The output has one TUM row an image: seconds x y z qx qy qz qw. World z is up, yaw starts at
zero, and the position is zero unless the method gives one.

example:
  gyroless run MH_05_difficult -o attitude.tum
"""

import argparse
import sys
from collections import Counter
from dataclasses import fields
from pathlib import Path

import cv2

from gyroless_ros import methods
from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.values import Status
from gyroless_ros.io.trajectory import AttitudeWriter

_STATUS_WORDS = {Status.VISION_LOST: "vision lost", Status.NO_GRAVITY: "no accelerometer yet"}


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
        help="whose attitude to write: the accelerometer's (default) or the optical frame's",
    )
    parser.add_argument(
        "--covariance",
        type=Path,
        metavar="FILE.csv",
        help="also write each attitude's covariance, for 'gyroless evaluate'",
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter; may be repeated",
    )
    lines = ["methods:"]
    lines += [f"  {name:<11}{method.summary}" for name, method in methods.METHODS.items()]
    lines += ["", "parameters:"]
    for declared in fields(Parameters):
        default = f"{declared.name}={declared.default} {declared.metadata['unit']}"
        lines.append(f"  {default:<31}{declared.metadata['description']}")
    parser.epilog = "\n".join(lines)


def main(arguments: argparse.Namespace) -> None:
    cv2.setNumThreads(1)  # on images this small, more threads cost more CPU than they save time
    parameters = common.parse_parameters(arguments.set)
    common.check_outputs(
        [arguments.recording, arguments.calibration], [arguments.output, arguments.covariance]
    )
    recording = common.recording_from(arguments)
    estimator = methods.create(
        recording.calibration, arguments.method, parameters, arguments.compass
    )
    statuses: Counter[Status] = Counter()
    with (
        common.terminate_as_interrupt(),
        AttitudeWriter(arguments.output, arguments.frame, arguments.covariance) as writer,
    ):
        attitudes = methods.follow(recording, estimator)
        for attitude in common.progress(attitudes, recording.frame_count):
            writer.write(attitude)
            statuses[attitude.status] += 1
        if statuses.keys() <= {Status.NO_GRAVITY}:
            raise GyrolessError(
                f"{recording.path} has no usable accelerometer sample during its frames; "
                "'gyroless check' tells why"
            )
    common.log_counts(recording.problems, estimator.problems)
    notes = "".join(
        f"; {words} in {statuses[s]}" for s, words in _STATUS_WORDS.items() if statuses[s]
    )
    print(f"wrote {statuses.total()} attitudes to {arguments.output}{notes}", file=sys.stderr)
