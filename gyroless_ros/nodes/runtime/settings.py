"""The nodes' own ROS parameters, declared once. The estimator's are in `Parameters`."""

from dataclasses import dataclass, field, fields
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import IMAGE_TYPES
from gyroless_ros.core.parameters import TYPE_NAMES, Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.quadrotor.motors import KINDS

_READ_AS_NUMBER = "; ROS reads some names as numbers, so write a path such as 08 as ./08"


def setting(default: Any, about: str, choices: tuple[str, ...] = ()) -> Any:
    return field(default=default, metadata={"description": about, "choices": choices})


@dataclass(frozen=True)
class Settings:
    """Base of the groups of parameters that a node declares with `BaseNode.declare`."""

    def __post_init__(self) -> None:
        for declared in fields(self):
            name, kind = declared.name, type(declared.default)
            value, choices = getattr(self, name), declared.metadata["choices"]
            if type(value) is not kind and (kind, type(value)) != (float, int):
                hint = _READ_AS_NUMBER if kind is str and type(value) in (int, float) else ""
                raise GyrolessError(
                    f"parameter {name} must be {TYPE_NAMES[kind]}, not {value!r}{hint}"
                )
            if choices and value not in choices:
                raise GyrolessError(
                    f"parameter {name} is {value!r}; set it to one of {', '.join(choices)}"
                )


@dataclass(frozen=True)
class GraphSettings(Settings):
    """Every node"""

    method: str = setting("full", "Which preset of the pipeline runs.", tuple(PRESETS))
    replay: bool = setting(
        False, "Work in step with the player, losing no frame, and exit when it ends."
    )
    params_file: str = setting("", "The launch file's `params_file`, to check that it was loaded.")
    player_timeout: float = setting(
        0.0, "In a replay, exit if no player appears in this many seconds; 0 waits for ever."
    )
    fed_by_phone: bool = setting(
        False, "Silent inputs are no fault, for a phone may be yet to come."
    )


@dataclass(frozen=True)
class InputSettings(Settings):
    """`feature_tracker`, `motion_detector`, `vanishing_compass`, `calibrator` and `quadrotor`"""

    calibration: str = setting(
        "", "A calibration file. What it lacks comes from `CameraInfo` and TF."
    )
    reliability: str = setting(
        "auto",
        "Of the sensor subscriptions. `auto` follows each driver.",
        ("auto", "reliable", "best_effort"),
    )
    compressed: bool = setting(False, "Read `CompressedImage` on the image topic's `/compressed`.")
    time_offset: float = setting(
        0.0, "Accelerometer time less camera time in seconds, for a mounting from TF."
    )
    image_type: str = setting(
        "auto",
        "Whether the images are undistorted already. `auto` goes by their topic's name.",
        IMAGE_TYPES,
    )
    accelerometer_calibration: str = setting(
        "", "A file with the accelerometer's gains and bias, in place of those in `calibration`."
    )


@dataclass(frozen=True)
class TrackerSettings(Settings):
    """`feature_tracker`"""

    mask: str = setting("", "An image that is black where the camera's view is blocked.")


@dataclass(frozen=True)
class WheelSettings(Settings):
    """`motion_detector` and `player`"""

    wheel_odometry: str = setting(
        "", "The `Odometry` topic of a wheeled base. In a replay, `wheel/odometry` if empty."
    )


@dataclass(frozen=True)
class OutputSettings(Settings):
    """`ekf` and `marg`"""

    fixed_frame: str = setting("odom", "The level frame in which the attitude is given.")
    publish_tf: bool = setting(True, "Publish the attitude on `/tf`.")
    reverse_tf: bool = setting(
        False, "Make `fixed_frame` a child of the accelerometer's frame, not its ancestor."
    )
    base_frame: str = setting(
        "", "The robot's frame, for which yaw starts at zero and whose attitude goes on `/tf`."
    )


@dataclass(frozen=True)
class OdometrySettings(Settings):
    """`ekf`"""

    publish_translation: bool = setting(
        False, "Give `/tf` and `gyroless/pose` the odometry's position, in place of zero."
    )


@dataclass(frozen=True)
class LearningSettings(Settings):
    """`ekf`"""

    learnt_file: str = setting(
        "", "Where `gyroless/save_calibration` writes; if empty, `$ROS_HOME/gyroless/learnt.yaml`."
    )


@dataclass(frozen=True)
class CompassSettings(Settings):
    """`ekf` and `player`"""

    compass: bool = setting(False, "In a replay, work in step with `vanishing_compass` too.")


@dataclass(frozen=True)
class ReplaySettings(Settings):
    """`player` and `recorder`"""

    recording: str = setting("", "What to play, and where to find ground truth.")
    camera_topic: str = setting("", "Which camera, in a bag that has several.")
    imu_topic: str = setting("", "Which accelerometer, in a bag that has several.")
    rate: float = setting(1.0, "Speed against real time. With `replay`, 0 is as fast as possible.")
    output: str = setting("attitude.tum", "The TUM file to write.")
    frame: str = setting(
        "auto",
        "Whose attitude to write. `auto` is that of the ground truth, or else `imu`.",
        ("auto", "imu", "camera"),
    )
    wheel_topic: str = setting("", "Which wheel odometry to play from a bag.")
    wheels: bool = setting(True, "Play the recording's wheel odometry, if it has any.")


@dataclass(frozen=True)
class CalibratorSettings(Settings):
    """`calibrator`"""

    save_to: str = setting("calibration.yaml", "The calibration file to write.")
    use_gyro: bool = setting(False, "Calibrate with the gyro in the accelerometer's messages too.")


@dataclass(frozen=True)
class SixPositionSettings(Settings):
    """`accelerometer_calibrator`"""

    accelerometer_file: str = setting("accelerometer.yaml", "The new file to write.")


@dataclass(frozen=True)
class PhoneSettings(Settings):
    """`phone`"""

    host: str = setting("", "The address to listen on; if empty, that of the LAN.")
    port: int = setting(8443, "The port to listen on; 0 takes any.")
    https: bool = setting(True, "`false` serves localhost alone, for `adb reverse`.")
    certificate: str = setting("", "A PEM file, in place of a self-signed one.")
    key: str = setting("", "The certificate's key, if it is in another file.")
    ip_webcam: str = setting("", "The URL of IP Webcam, to use it and no browser.")
    record: str = setting("", "A new folder in which to record.")


@dataclass(frozen=True)
class WebSettings(Settings):
    """`web_view`"""

    web_port: int = setting(8080, "Of the live view, on loopback; 0 takes any.")


@dataclass(frozen=True)
class MargSettings(Settings):
    """`marg`"""

    use_mag: bool = setting(True, "Take the heading from `imu/mag`, whenever that is published.")
    iron: str = setting("", "The magnetometer's calibration, from `gyroless marg --fit-iron`.")


@dataclass(frozen=True)
class QuadrotorSettings(Settings):
    """`quadrotor`"""

    motors: str = setting("speed", "What the velocities in `motor_speeds` are.", KINDS)
    fixed_frame: str = setting("odom", "The level frame in which the pose is given.")


GROUPS = (
    Parameters,
    GraphSettings,
    InputSettings,
    TrackerSettings,
    WheelSettings,
    OutputSettings,
    OdometrySettings,
    LearningSettings,
    CompassSettings,
    ReplaySettings,
    CalibratorSettings,
    SixPositionSettings,
    PhoneSettings,
    WebSettings,
    MargSettings,
    QuadrotorSettings,
)
"""One parameter file serves all nodes, so none of these names is a mistake in any node."""
