"""Opening a recording of any format."""

import importlib
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import is_rectified
from gyroless_ros.core.values import Calibration
from gyroless_ros.io.calibration import PartialCalibration, load_accelerometer
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.formats.base import Recording, Request
from gyroless_ros.io.phone_defaults import TYPICAL_PHONE, is_phone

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
    is_rectified("", image_type)  # refuses an unknown type, whatever the format
    if wheel_topic and not wheels:
        raise GyrolessError("the wheels are both named and left out; ask for only one of the two")
    path = Path(path).expanduser()
    if is_phone(calibration):
        calibration = TYPICAL_PHONE
    elif isinstance(calibration, str | Path):
        calibration = Path(calibration).expanduser()
    elif isinstance(calibration, Calibration):
        calibration = PartialCalibration(
            calibration.camera, calibration.mounting, calibration.readout_time
        )
    given = load_accelerometer(accelerometer_calibration) if accelerometer_calibration else None
    request = Request(
        path, calibration, camera_topic, imu_topic, image_type, given, wheel_topic or None, wheels
    )
    try:
        if not path.exists():
            raise GyrolessError(f"{path} does not exist; check the path of the recording")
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
    *others, last = FORMATS.values()
    raise GyrolessError(f"{path} is not a recording; give {', '.join(others)} or {last}")
