"""Opening a recording of any format."""

import importlib
import logging
import os
from pathlib import Path

from gyroless_ros.core.arguments import check_flag, is_given, refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import is_rectified
from gyroless_ros.core.values import Calibration
from gyroless_ros.io.calibration import PartialCalibration, load_accelerometer
from gyroless_ros.io.files import PathLike, as_path
from gyroless_ros.io.formats.base import Recording, Request
from gyroless_ros.io.phone_defaults import TYPICAL_PHONE, is_phone
from gyroless_ros.io.takes import other_takes

logger = logging.getLogger(__name__)

__all__ = ["FORMATS", "Recording", "open_recording"]

FORMATS = {
    "euroc": "a EuRoC folder",
    "tum": "a TUM RGB-D folder",
    "bag": "a ROS 1 or ROS 2 bag",
    "sensor_logger": "a Sensor Logger export",
    "opencamera": "an OpenCamera Sensors export",
    "video": "a video with an accelerometer CSV",
}
"""Modules of `io.formats`, tried in this order. Each has `recognise(Request) -> Recording|None`."""


def open_recording(
    path: PathLike,
    calibration: PathLike | Calibration | PartialCalibration | None = None,
    camera_topic: str | None = None,
    imu_topic: str | None = None,
    image_type: str = "auto",
    accelerometer_calibration: PathLike | None = None,
    wheel_topic: str | None = None,
    wheels: bool = True,
) -> Recording:
    """Open a recording. What `calibration` holds takes the place of the recording's own.

    The text "phone" stands for a typical phone's main back camera, unless a file has that name.
    `image_type` is `raw` or `rectified`, or `auto` to go by the name of the camera's topic.
    The accelerometer's intrinsics in `accelerometer_calibration` take the place of any others.
    `wheel_topic` names a bag's wheel odometry. `wheels=False` leaves out any that there is.
    """
    topics = {"camera_topic": camera_topic, "imu_topic": imu_topic, "wheel_topic": wheel_topic}
    for name, topic in topics.items():
        if is_given(topic) and not isinstance(topic, str):
            raise refusal(name, "the name of a topic", topic)
    check_flag("wheels", wheels)
    if not isinstance(image_type, str):
        raise refusal("image_type", "auto, raw or rectified", image_type)
    is_rectified("", image_type)  # refuses an unknown type, whatever the format
    if wheel_topic and not wheels:
        raise GyrolessError("the wheels are both named and left out; ask for only one of the two")
    path = as_path("the recording's path", path).expanduser()
    if is_phone(calibration):
        calibration = TYPICAL_PHONE
    elif isinstance(calibration, str | os.PathLike):
        calibration = as_path("the calibration", calibration).expanduser()
    elif isinstance(calibration, Calibration):
        calibration = PartialCalibration(
            calibration.camera, calibration.mounting, calibration.readout_time
        )
    elif is_given(calibration) and not isinstance(calibration, PartialCalibration):
        raise refusal("the calibration", "a path, a Calibration or 'phone'", calibration)
    given = None
    if accelerometer_calibration is not None and is_given(accelerometer_calibration):
        given = load_accelerometer(accelerometer_calibration)
    request = Request(
        path, calibration, camera_topic, imu_topic, image_type, given, wheel_topic or None, wheels
    )
    try:
        if not path.exists():
            raise GyrolessError(f"{path} does not exist; check the path of the recording")
        if others := other_takes(path):
            logger.warning(
                "%s is one of %d takes, and each is a recording of its own; this leaves out %s",
                *(path, len(others) + 1, ", ".join(map(str, others))),
            )
        for name in FORMATS:
            recording = importlib.import_module(f"{__package__}.formats.{name}").recognise(request)
            if recording is not None:
                if wheel_topic and name != "bag":
                    raise GyrolessError(
                        f"{path} is not a bag, so it has no topic {wheel_topic}; leave out "
                        "--wheel-topic, as a EuRoC folder's mav0/odom0/data.csv is used without it"
                    )
                recording.read_given_calibration()
                return recording
    except OSError as error:
        raise GyrolessError(f"cannot read {path}: {error.strerror}; check the recording") from None
    *formats, last = FORMATS.values()
    raise GyrolessError(f"{path} is not a recording; give {', '.join(formats)} or {last}")
