"""The calibration that is given, and the corrections to it that the estimator learns."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from gyroless_ros.core.arguments import (
    as_array,
    check_flag,
    check_kind,
    check_number,
    check_optional,
    refusal,
)
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import (
    Array,
)


def _keep_arrays(made: object, **shapes: tuple[int, ...]) -> None:
    """Check the shapes of these fields of a frozen dataclass, and turn lists into arrays."""
    for name, shape in shapes.items():
        value = getattr(made, name)
        if not (type(value) is np.ndarray and value.shape == shape and value.dtype == float):
            array = as_array(f"{type(made).__name__}.{name}", value, *shape)
            object.__setattr__(made, name, array)


@dataclass(frozen=True, eq=False)
class AccelerometerIntrinsics:
    """The true specific force is `matrix @ reading - bias`, in m/s²."""

    matrix: Array = field(default_factory=lambda: np.eye(3))
    """The diagonal corrects the gains, and the other entries correct the axes' misalignment."""
    bias: Array = field(default_factory=lambda: np.zeros(3))

    def __post_init__(self) -> None:
        if np.isscalar(self.bias) and not isinstance(self.bias, str):  # the same on every axis
            object.__setattr__(self, "bias", np.full(3, self.bias))
        _keep_arrays(self, matrix=(3, 3), bias=(3,))

    def corrected(self, readings: Array) -> Array:
        """Return the true specific force for one reading (3,), or for several (N, 3)."""
        if as_array("the readings", readings).shape[-1:] != (3,):
            raise refusal("the readings", "3 or Nx3 numbers", readings)
        return readings @ self.matrix.T - self.bias

    def after(self, first: "AccelerometerIntrinsics") -> "AccelerometerIntrinsics":
        """The correction that equals `first`, followed by this one."""
        return AccelerometerIntrinsics(
            self.matrix @ first.matrix, self.matrix @ first.bias + self.bias
        )


@dataclass(frozen=True, eq=False)
class BasePose:
    """The pose of a wheeled base in the camera's frame. The base's x is forward, and z is up."""

    camera_from_base: Array
    base_in_camera: Array
    """The position in metres of the point whose twist the wheels measure."""

    def __post_init__(self) -> None:
        _keep_arrays(self, camera_from_base=(3, 3), base_in_camera=(3,))


def is_same_base(one: BasePose | None, other: BasePose | None) -> bool:
    if one is None or other is None:
        return one is other
    return one is other or all(map(np.array_equal, vars(one).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Mounting:
    """The camera-accelerometer extrinsics and time offset, and the accelerometer's intrinsics."""

    camera_from_imu: Array
    imu_in_camera: Array = field(default_factory=lambda: np.zeros(3))
    """The accelerometer's position in metres.

    With `camera_from_imu`, it is Kalibr's `T_cam_imu`.
    """
    time_offset: float = 0.0
    """Seconds, with Kalibr's sign: accelerometer time = camera time + offset."""
    is_rough: bool = False
    """Whether the rotation is only approximate, as from a drawing.

    It then gets a wide prior, without waiting for evidence that it is wrong.
    """
    intrinsics: AccelerometerIntrinsics = field(default_factory=AccelerometerIntrinsics)
    base: BasePose | None = None
    """The base's pose, for wheel odometry. If it is None, the pose is learnt from the motion."""

    def __post_init__(self) -> None:
        _keep_arrays(self, camera_from_imu=(3, 3), imu_in_camera=(3,))
        check_number("Mounting.time_offset", self.time_offset)
        check_flag("Mounting.is_rough", self.is_rough)
        check_kind("Mounting.intrinsics", self.intrinsics, AccelerometerIntrinsics)
        check_optional("Mounting.base", self.base, BasePose)

    def camera_pose(self, world_from_imu: Array, imu_position: Array) -> tuple[Array, Array]:
        """`world_from_camera` and the camera's position, given the accelerometer's."""
        rotation = world_from_imu @ self.camera_from_imu.T
        return rotation, imu_position - rotation @ self.imu_in_camera


@dataclass(frozen=True, eq=False)
class Calibration:
    """All that the estimator must know of a device."""

    camera: Camera
    mounting: Mounting
    readout_time: float = 0.0
    """Seconds from the first row to the last; zero for a global shutter."""

    def __post_init__(self) -> None:
        check_kind("Calibration.camera", self.camera, Camera)
        check_kind("Calibration.mounting", self.mounting, Mounting)
        check_number("Calibration.readout_time", self.readout_time)


class Cause(IntEnum):
    """Why the accelerometer's readings needed correcting."""

    NONE = 0
    """They needed no correction, or the data cannot tell yet."""
    CHEAP_PART = 1
    LARGE_BIAS = 2
    RANGE_SETTING = 3
    GAIN = 4
    AXIS_GAINS = 5
    GAIN_OR_BIAS = 6
    """One of the four causes above, but the motion so far cannot tell which."""
    EXTRINSIC = 7
    KNOCK = 8


@dataclass(frozen=True, eq=False)
class WheelEstimate:
    """What the sliding window has learnt of a wheeled base."""

    base: BasePose
    errors: Array
    """(4,) the three `states.WHEEL_ERRORS`, then the delay of the wheels' stamps in seconds."""
    sigmas: Array
    """(4,) the σs of `errors`."""

    def rate_of_turn(self, wheels: Array) -> Array:
        """Return the mean angular velocity of these `Motion.wheels`, in the camera's frame."""
        _, forward, _, yaw_rate = wheels.mean(axis=0).tolist()
        _, of_turn, curl, _ = self.errors.tolist()
        return self.base.camera_from_base[:, 2] * ((1 + of_turn) * yaw_rate + curl * forward)


@dataclass(frozen=True, eq=False)
class Correction:
    """What the estimator has learnt beyond the calibration that it was given."""

    values: Array
    """The corrections, in this order: the rotation vector that turns `camera_from_imu`; the amounts
    to add to the time offset, the lever arm and the readout time; the terms of `geometry.lens`.
    """
    sigmas: Array
    intrinsics: AccelerometerIntrinsics = field(default_factory=AccelerometerIntrinsics)
    """These intrinsics are applied after those of the calibration."""
    intrinsics_sigmas: AccelerometerIntrinsics | None = None
    cause: Cause = Cause.NONE
    wheels: WheelEstimate | None = None

    EXTRINSIC, TIME_OFFSET, LEVER_ARM, READOUT, LENS = slice(3), 3, slice(4, 7), 7, slice(8, None)
