"""The estimator's parameters, declared once for the API, the command, the nodes and the docs."""

from dataclasses import dataclass, field, fields
from typing import Any

from gyroless_ros.core.errors import GyrolessError

TYPE_NAMES: dict[Any, str] = {
    bool: "true or false",
    int: "a whole number",
    float: "a number",
    str: "text",
}


def _parameter(default: float, unit: str, low: float, high: float, stage: str, about: str) -> Any:
    metadata = {"unit": unit, "range": (low, high), "stage": stage, "description": about}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True)
class Parameters:
    """Each field's metadata holds its unit, range, stage and description."""

    max_features: int = _parameter(
        150, "", 30, 2000, "feature_tracker", "How many features to track."
    )
    max_image_side: int = _parameter(
        800, "px", 160, 8192, "feature_tracker", "Larger images are scaled down for tracking."
    )
    accelerometer_noise: float = _parameter(
        0.3, "m/s²", 1e-3, 10.0, "motion_detector", "Noise of one sample, vibration included."
    )
    bias_sigma: float = _parameter(
        0.15, "m/s²", 1e-4, 5.0, "ekf", "How large the accelerometer's bias may be at the start."
    )
    bias_walk: float = _parameter(
        0.006, "m/s²/√s", 0.0, 1.0, "ekf", "How fast the accelerometer's bias wanders."
    )
    typical_speed: float = _parameter(
        1.0, "m/s", 0.01, 100.0, "ekf", "How much the device's velocity usually varies."
    )
    remembered_views: int = _parameter(
        200, "", 0, 1000, "local_mapper", "Size of the keyframe database that bounds yaw drift."
    )
    learn_calibration: bool = _parameter(
        True, "", False, True, "local_mapper", "Refine the lens, the mounting and the time offset."
    )
    full_resolution: bool = _parameter(
        False,
        "",
        False,
        True,
        "feature_tracker",
        "Track on full-size images, without halving them. It is more precise, and slower.",
    )
    planar: bool = _parameter(
        False, "", False, True, "local_mapper", "The device drives on a level floor."
    )
    camera_height: float = _parameter(
        0.0,
        "m",
        0.0,
        10.0,
        "local_mapper",
        "The camera's height above the floor, which gives the scale. It is 0 if unknown.",
    )

    def __post_init__(self) -> None:
        for declared in fields(self):
            value, (low, high) = getattr(self, declared.name), declared.metadata["range"]
            wanted = (int, float) if declared.type is float else int
            if isinstance(value, bool) != (declared.type is bool) or not isinstance(value, wanted):
                kind = TYPE_NAMES[declared.type]
                raise GyrolessError(f"parameter {declared.name} must be {kind}, not {value!r}")
            if not low <= value <= high:
                raise GyrolessError(
                    f"parameter {declared.name} is {value}; set it between {low} and {high}"
                )
