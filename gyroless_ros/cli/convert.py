"""Write a recording as a ROS 2 bag that `ros2 bag play` can feed to the nodes.

The bag has /camera/image_raw (mono8) and /imu/data_raw and, as far as they are known,
/camera/camera_info, /tf_static and /ground_truth/imu or /ground_truth/camera. Wheel
odometry goes on /gyroless/wheel_odometry, where the commands find it without --wheel-topic.

example:
  gyroless convert MH_05_difficult -o MH_05_bag --storage mcap
"""

import argparse
import logging
from pathlib import Path

from gyroless_ros.cli import common
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.ordering import interleave
from gyroless_ros.io.bag_wheels import WHEEL_TOPIC
from gyroless_ros.io.bag_writer import write_bag
from gyroless_ros.io.screening import screen_wheels

logger = logging.getLogger(__name__)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "-o", "--output", type=Path, required=True, metavar="BAG", help="the new folder to write"
    )
    common.add_recording_arguments(parser)
    common.add_wheel_arguments(parser)
    parser.add_argument(
        "--storage",
        choices=("sqlite3", "mcap"),
        default="sqlite3",
        help="the bag's storage format (default: sqlite3)",
    )


def main(arguments: argparse.Namespace) -> None:
    if arguments.output.is_file():
        raise GyrolessError(f"{arguments.output} is a file; give the name of a new folder")
    recording = common.recording_from(arguments)
    known = recording.partial_calibration
    time_offset = known.mounting.time_offset if known.mounting else 0.0
    screen_wheels(recording)
    frames = common.progress(recording.frames(), recording.frame_count)
    events = interleave(frames, recording.imu_samples(), time_offset, recording.wheel_samples())
    write_bag(arguments.output, events, known, recording.ground_truth(), arguments.storage)
    common.log_counts(recording.problems)
    try:
        recording.check_gyro()
    except GyrolessError as error:
        logger.warning("the bag lacks some or all of the gyro's readings: %s", error)
    if not known.is_complete:
        logger.warning("the calibration is incomplete, so the nodes will need a calibration file")
    elif known.camera and known.camera.projection != "pinhole":
        logger.warning(
            "CameraInfo cannot hold the camera model %s, so the bag has no CameraInfo; give the "
            "nodes %s",
            known.camera.projection,
            arguments.output / "calibration.yaml",
        )
    elif time_offset or known.readout_time:
        logger.warning(
            "no ROS message can hold the time offset or the readout time; give the nodes %s",
            arguments.output / "calibration.yaml",
        )
    if known.accelerometer:
        logger.warning(
            "the samples are not corrected, and no ROS message can hold the accelerometer's "
            "intrinsics; give the nodes %s",
            arguments.output / "calibration.yaml",
        )
    if recording.has_wheels:
        logger.warning(
            "to use the bag's wheel odometry, give the nodes wheel_odometry:=%s", WHEEL_TOPIC
        )
    elif topics := recording.unused_twist_topics():
        logger.warning(
            "left out %s; to keep wheel odometry, name its topic with --wheel-topic",
            ", ".join(topics),
        )
    common.announce(f"wrote {arguments.output}")
