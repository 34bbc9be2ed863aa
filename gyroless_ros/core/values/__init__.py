"""What goes into the estimator, what passes between its stages, and what comes out.

Stamps are integer nanoseconds. Rotations are 3x3 matrices named `a_from_b`. The `map` frame is the
frame of the visual poses: it is not level, drifts slowly, and has its own unit of length. Only
`Localisation` and `Attitude.in_map` use the `map` frame of REP-105.
"""

from gyroless_ros.core.values.attitude import Attitude, Innovations, Localisation, Status
from gyroless_ros.core.values.calibration import (
    AccelerometerIntrinsics,
    BasePose,
    Calibration,
    Cause,
    Correction,
    Mounting,
    WheelEstimate,
    is_same_base,
)
from gyroless_ros.core.values.readings import WHEEL_HOLD_S, Frame, ImuSample, Vector, WheelSample
from gyroless_ros.core.values.stages import (
    MAX_KEYPOINTS,
    Diagnosis,
    FilterState,
    InertialEstimate,
    Keypoints,
    LocalMap,
    LoopClosures,
    Motion,
    MotionState,
    PoseSource,
    RelativePose,
    SceneAxes,
    Tracks,
    Translation,
)

__all__ = [
    "MAX_KEYPOINTS",
    "WHEEL_HOLD_S",
    "AccelerometerIntrinsics",
    "Attitude",
    "BasePose",
    "Calibration",
    "Cause",
    "Correction",
    "Diagnosis",
    "FilterState",
    "Frame",
    "ImuSample",
    "InertialEstimate",
    "Innovations",
    "Keypoints",
    "LocalMap",
    "Localisation",
    "LoopClosures",
    "Motion",
    "MotionState",
    "Mounting",
    "PoseSource",
    "RelativePose",
    "SceneAxes",
    "Status",
    "Tracks",
    "Translation",
    "Vector",
    "WheelEstimate",
    "WheelSample",
    "is_same_base",
]
