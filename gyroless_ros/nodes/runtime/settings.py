"""The nodes' own ROS parameters, declared once. The estimator's are in `Parameters`."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.calibration import IMAGE_TYPES
from gyroless_ros.core.parameters import TYPE_NAMES, Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.quadrotor.motors import KINDS

_READ_AS_NUMBER = "; ROS reads some names as numbers, so write a path such as 08 as ./08"


def setting(default: Any, about: str, choices: tuple[str, ...] = (), is_live: bool = False) -> Any:
    """Declares a parameter. If `is_live` is set, it may be changed while the node runs."""
    metadata = {"description": about, "choices": choices, "is_live": is_live}
    return field(default=default, metadata=metadata)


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

    def _check_range(self, name: str, low: float, high: float, otherwise: str = "") -> None:
        if not low <= (value := getattr(self, name)) <= high:
            raise GyrolessError(
                f"parameter {name} is {value}; set it from {low} to {high}{otherwise}"
            )


@dataclass(frozen=True)
class GraphSettings(Settings):
    """Every node"""

    method: str = setting("full", "Which preset of the pipeline runs.", tuple(PRESETS))
    replay: bool = setting(
        False, "Keep in step with the player so that no frame is lost, and exit when it ends."
    )
    params_file: str = setting("", "The launch file's `params_file`, to check that it was loaded.")
    player_timeout: float = setting(
        0.0, "In a replay, exit if no player appears in this many seconds; 0 waits for ever."
    )
    fed_by_phone: bool = setting(
        False,
        "Do not report silent inputs, because a phone may connect later. Do not skip frames, "
        "because the phone's bridge does that.",
    )


@dataclass(frozen=True)
class InputSettings(Settings):
    """`feature_tracker`, `motion_detector`, `vanishing_compass`, `calibrator` and `quadrotor`"""

    calibration: str = setting(
        "", "A calibration file. Values that it lacks come from `CameraInfo` and TF."
    )
    reliability: str = setting(
        "auto",
        "The QoS reliability of the sensor subscriptions. `auto` matches each driver.",
        ("auto", "reliable", "best_effort"),
    )
    compressed: bool = setting(False, "Read `CompressedImage` on the image topic's `/compressed`.")
    time_offset: float = setting(
        0.0, "Accelerometer time minus camera time in seconds, if the mounting comes from TF."
    )
    image_type: str = setting(
        "auto",
        "Whether the images are undistorted already. `auto` decides by their topic's name.",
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
    """`ekf`, `marg` and `global_mapper`"""

    fixed_frame: str = setting("odom", "The level frame in which the attitude is given.")
    publish_tf: bool = setting(True, "Publish the attitude on `/tf`.")
    reverse_tf: bool = setting(
        False, "Make `fixed_frame` a child of the accelerometer's frame, not its ancestor."
    )
    base_frame: str = setting(
        "", "The robot's frame. Its yaw starts at zero, and its attitude is published on `/tf`."
    )


@dataclass(frozen=True)
class OdometrySettings(Settings):
    """`ekf` and `global_mapper`"""

    publish_translation: bool = setting(
        False, "Give `/tf` and `gyroless/pose` the odometry's position, in place of zero."
    )


@dataclass(frozen=True)
class PredictionSettings(Settings):
    """`ekf`, `global_mapper` and `player`"""

    output_rate: float = setting(
        0.0, "Rate of the predicted current pose, from 5 to 500 Hz. 0 publishes one pose per frame."
    )
    max_prediction: float = setting(
        0.5, "Seconds after the newest frame at which prediction stops, from 0.05 to 0.7."
    )
    tf_lead: float = setting(
        0.02, "`/tf` is predicted ahead of now by one period plus this many seconds, from 0 to 0.1."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.output_rate:
            self._check_range("output_rate", 5, 500, ", or to 0")
        # These two limits and the longest period add up to the predictor's limit of 1 s.
        self._check_range("max_prediction", 0.05, 0.7)
        self._check_range("tf_lead", 0, 0.1)


@dataclass(frozen=True)
class LearningSettings(Settings):
    """`ekf`"""

    learnt_file: str = setting(
        "", "Where `gyroless/save_calibration` writes; if empty, `$ROS_HOME/gyroless/learnt.yaml`."
    )


@dataclass(frozen=True)
class CompassSettings(Settings):
    """`ekf` and `player`"""

    compass: bool = setting(False, "In a replay, keep in step with `vanishing_compass` too.")


@dataclass(frozen=True)
class MapSettings(Settings):
    """`global_mapper`, `player` and `recorder`"""

    world: str = setting(
        "auto",
        "`odom` or `map`: the frame of the recorder's poses. `auto` is `map` if a map is given.",
    )
    map: str = setting("", "A saved map to localise in.")
    save_map: str = setting(
        "",
        "Where the map is saved at the end, and by `gyroless/save_map`. This one parameter can be "
        "changed while `global_mapper` runs.",
        is_live=True,
    )
    map_frame: str = setting("map", "The name of the map's frame.")
    publish_map_tf: bool = setting(False, "Publish `map_frame` → `fixed_frame` on `/tf`.")
    transform_tolerance: float = setting(
        1.0, "Seconds by which that transform is stamped ahead of its image, from 0 to 60."
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_range("transform_tolerance", 0, 60)

    @property
    def saved_map(self) -> str:
        """`map`, unless that is Nav2's argument of the same name."""
        return "" if self.map.lower().endswith((".yaml", ".yml")) else self.map

    @property
    def writes_in_map(self) -> bool:
        return self.world == "map" or bool(self.saved_map and self.world != "odom")

    @property
    def is_wanted(self) -> bool:
        return self.world == "map" or bool(self.saved_map or self.save_map) or self.publish_map_tf

    def inherited(self) -> Iterator[str]:
        """Warns of values that seem to come from a parent launch file of Nav2 or Gazebo."""
        remedy = "if it is a parent launch file's argument, include include.launch.xml"
        if self.world not in ("auto", "odom", "map"):
            yield f"ignoring world:={self.world}, which is neither odom nor map; {remedy}"
        if self.map != self.saved_map:
            yield f"ignoring map:={self.map}, which looks like a Nav2 map; {remedy}"


@dataclass(frozen=True)
class ReplaySettings(Settings):
    """`player` and `recorder`"""

    recording: str = setting("", "What to play, and where to find ground truth.")
    camera_topic: str = setting("", "Which camera, in a bag that has several.")
    imu_topic: str = setting("", "Which accelerometer, in a bag that has several.")
    rate: float = setting(
        1.0, "Speed relative to real time. With `replay`, 0 is as fast as possible."
    )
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

    host: str = setting("", "The address to listen on; if empty, this machine's LAN address.")
    port: int = setting(8443, "The port to listen on; 0 picks a free one.")
    https: bool = setting(True, "`false` serves plain HTTP on localhost only, for `adb reverse`.")
    certificate: str = setting("", "A PEM file, in place of a self-signed one.")
    key: str = setting("", "The certificate's key, if it is in another file.")
    ip_webcam: str = setting("", "The URL of the IP Webcam app, to use it instead of a browser.")
    record: str = setting("", "A new folder in which to record.")


@dataclass(frozen=True)
class WebSettings(Settings):
    """`web_view`"""

    web_port: int = setting(8080, "The live view's port on localhost; 0 picks a free one.")


@dataclass(frozen=True)
class MargSettings(Settings):
    """`marg`"""

    use_mag: bool = setting(True, "Take the heading from `imu/mag`, whenever that is published.")
    iron: str = setting("", "The magnetometer's calibration, from `gyroless marg --fit-iron`.")


@dataclass(frozen=True)
class QuadrotorSettings(Settings):
    """`quadrotor`"""

    motors: str = setting("speed", "What the velocity values in `motor_speeds` measure.", KINDS)
    fixed_frame: str = setting("odom", "The level frame in which the pose is given.")


GROUPS = (
    Parameters,
    GraphSettings,
    InputSettings,
    TrackerSettings,
    WheelSettings,
    OutputSettings,
    OdometrySettings,
    PredictionSettings,
    LearningSettings,
    CompassSettings,
    MapSettings,
    ReplaySettings,
    CalibratorSettings,
    SixPositionSettings,
    PhoneSettings,
    WebSettings,
    MargSettings,
    QuadrotorSettings,
)
"""All nodes share one parameter file, so each node accepts the names of all these groups."""
