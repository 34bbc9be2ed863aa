"""Estimate a quadrotor's attitude and velocity from a log of its IMU and motors.

The log's heading names its columns: t,gx,gy,gz,ax,ay,az,m1,m2,m3,m4 in s, rad/s and m/s² or g, with
z along the thrust. The output has t,qx,qy,qz,qw,vx,vy,vz for each sample, with the velocity in the
body frame. The filter estimates the thrust and drag coefficients too.

example:
  gyroless quadrotor flight.csv -o estimate.csv
"""

import argparse
import math
import sys
from pathlib import Path

from gyroless_ros.cli import common
from gyroless_ros.quadrotor.estimator import QuadrotorEstimator
from gyroless_ros.quadrotor.log import FlightLog, FlightWriter
from gyroless_ros.quadrotor.motors import KINDS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("log", type=Path, metavar="LOG.csv")
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="OUT.csv", help="the file to write"
    )
    parser.add_argument(
        "--motors",
        choices=("auto", *KINDS),
        default="auto",
        help="what the motor columns hold: speeds in any unit, duty cycles up to 65535, or ESC "
        "pulses of 1000 to 2000 µs (default: decided by the columns' names or range)",
    )


def main(arguments: argparse.Namespace) -> None:
    common.check_outputs([arguments.log], [arguments.output])
    log = FlightLog(arguments.log)
    kind = log.motor_kind() if arguments.motors == "auto" else arguments.motors
    estimator, count, flown, drag = QuadrotorEstimator(kind), 0, 0, 0.0
    with FlightWriter(arguments.output) as writer:
        for sample, motors in common.progress(log.rows(), None, "sample"):
            is_blank = all(map(math.isnan, motors))  # between the readings of slower motors
            if state := estimator.step(sample, None if is_blank else motors):
                writer.write(state)
                count, flown, drag = count + 1, flown + state.flying, state.coefficients[1]
    common.log_counts(estimator.problems)
    outcome = (
        f"{flown} samples were in flight, with a side drag of {drag:.2f}/s"
        if flown
        else "no take-off was seen, so every velocity is zero"
    )
    common.announce(f"wrote {count} rows to {arguments.output}; motors read as {kind}")
    print(outcome, file=sys.stderr)
