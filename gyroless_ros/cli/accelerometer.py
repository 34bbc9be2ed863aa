"""Find the accelerometer's gains and bias by the six-position method. It needs no camera.

Record while you lay the device on each of its six faces, in any order, and leave it still for 3 s
on each. A face need not be level. Lay it on any face a second time to check the result, and on its
edges to find the cross-axis terms too. If the recording does not determine the result, the command
writes nothing and reports the cause.

For live guidance from face to face: ros2 launch gyroless_ros accelerometer.launch.xml

example:
  gyroless accelerometer faces.csv -o accelerometer.yaml
  gyroless run walk --accelerometer-calibration accelerometer.yaml -o attitude.tum
"""

import argparse
from pathlib import Path

from gyroless_ros.calibrate.six_position import six_position
from gyroless_ros.cli import common
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.accelerometer_log import read_accelerometer
from gyroless_ros.io.calibration.learnt_file import check_is_new


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="NEW.yaml", help="the file to write"
    )
    parser.add_argument(
        "recording",
        type=Path,
        metavar="RECORDING",
        help="a CSV with a stamp and ax, ay, az, a bag with an Imu topic, or any recording",
    )
    parser.add_argument(
        "--imu-topic", metavar="TOPIC", help="the IMU topic to use, if a bag has several"
    )


def main(arguments: argparse.Namespace) -> None:
    check_is_new(arguments.output)
    problems = Problems()
    samples = read_accelerometer(arguments.recording.expanduser(), arguments.imu_topic, problems)
    result = six_position(samples, problems)
    result.save(arguments.output)
    print(f"{'up':<8}{'seconds':>7}{'reading (m/s²)':>24}{'residual':>10}")
    for rest, residual in zip(result.rests, result.residuals, strict=True):
        reading = "".join(f"{value:8.3f}" for value in rest.reading)
        print(f"{rest.face:<8}{rest.seconds:7.1f}{reading}{residual:10.3f}")
    print(*result.summary(), sep="\n")
    common.announce(
        f"wrote {arguments.output}; pass this file to other commands with "
        "--accelerometer-calibration"
    )
