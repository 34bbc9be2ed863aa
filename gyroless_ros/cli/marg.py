"""Estimate the attitude from a log of a gyro, an accelerometer and an optional magnetometer.

The log's heading names its columns: t,gx,gy,gz,ax,ay,az,mx,my,mz in s, rad/s, m/s² or g, and µT.
The output has one TUM row for each sample. With a magnetometer, the world's axes are east, north
and up. Without one, yaw starts at zero.

examples:
  gyroless marg log.csv -o attitude.tum
  gyroless marg turning.csv --fit-iron iron.yaml
  gyroless marg log.csv --iron iron.yaml -o attitude.tum
"""

import argparse
from pathlib import Path

from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.inertial.iron import Iron, load_iron, save_iron
from gyroless_ros.inertial.log import iron_of, read_marg_log
from gyroless_ros.inertial.marg import MargFilter
from gyroless_ros.io.trajectory import AttitudeWriter


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add, field = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add("log", type=Path, metavar="LOG.csv")
    add("-o", "--output", type=Path, metavar="OUT.tum", help="the file to write")
    add("--covariance", type=Path, metavar="FILE.csv", help="also write each attitude's covariance")
    add(
        "--apple-sign",
        action="store_true",
        help="the accelerometer reads -1 g upward at rest (assumed if the log has DMGravity "
        "columns)",
    )
    field("--iron", type=Path, metavar="FILE", help="the magnetometer's calibration")
    field(
        "--fit-iron",
        type=Path,
        metavar="FILE",
        help="calibrate the magnetometer on this log, write the result here, and use it",
    )
    field(
        "--no-magnetometer",
        action="store_true",
        help="ignore the magnetometer, and correct only the tilt",
    )


def main(arguments: argparse.Namespace) -> None:
    log, output = arguments.log, arguments.output
    if output is None and (arguments.fit_iron is None or arguments.covariance):
        raise GyrolessError("there is nowhere to write the attitudes; add -o OUT.tum")
    common.check_outputs([log, arguments.iron], [output, arguments.covariance, arguments.fit_iron])
    iron = load_iron(arguments.iron) if arguments.iron else None
    written = []
    if arguments.fit_iron:
        iron = iron_of(read_marg_log(log, arguments.apple_sign, needs_field=True))
        save_iron(arguments.fit_iron, iron)
        written.append(f"wrote the magnetometer's calibration to {arguments.fit_iron}")
    if output is not None:
        written.append(_write_attitudes(arguments, iron))
    common.announce("\n".join(written))


def _write_attitudes(arguments: argparse.Namespace, iron: Iron | None) -> str:
    """Runs the filter over the log, writes the attitudes, and returns a summary line."""
    rows = read_marg_log(arguments.log, arguments.apple_sign, needs_field=iron is not None)
    marg, count = MargFilter(iron), 0
    with AttitudeWriter(arguments.output, "imu", arguments.covariance) as writer:
        for sample, field in common.progress(rows, None, "sample"):
            if attitude := marg.step(sample, None if arguments.no_magnetometer else field):
                writer.write(attitude)
                count += 1
    common.log_counts(marg.problems)
    yaw = (
        "measured from magnetic east"
        if marg.has_heading
        else "measured from the start, by the gyro alone"
    )
    return f"wrote {count} attitudes to {arguments.output}; yaw is {yaw}"
