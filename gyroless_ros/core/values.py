"""What goes into the estimator, what passes between its stages, and what comes out.

Stamps are integer nanoseconds. Rotations are 3x3 matrices named `a_from_b`. The `map` frame is the
frame of the visual poses: it is not level, drifts slowly, and has its own unit of length. Only
`Localisation` and `Attitude.in_map` use the `map` frame of REP-105.
"""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import NamedTuple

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
from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import (
    Array,
    rays_after,
    rotated_covariance,
    to_quaternion,
)

Vector = tuple[float, float, float]


def _keep_arrays(made: object, **shapes: tuple[int, ...]) -> None:
    """Check the shapes of these fields of a frozen dataclass, and turn lists into arrays."""
    for name, shape in shapes.items():
        value = getattr(made, name)
        if not (type(value) is np.ndarray and value.shape == shape and value.dtype == float):
            array = as_array(f"{type(made).__name__}.{name}", value, *shape)
            object.__setattr__(made, name, array)


class Frame(NamedTuple):
    """One camera image. The stamp is the middle of the exposure of the middle row."""

    stamp_ns: int
    image: Array


class ImuSample(NamedTuple):
    """One reading in the accelerometer's frame: m/s², +g upward at rest."""

    stamp_ns: int
    acceleration: Vector
    angular_velocity: Vector | None = None
    """In rad/s. Only the methods that use a gyro read it."""


WHEEL_HOLD_S = 0.25
"""A wheel sample stays valid for this many seconds if no newer sample comes."""


class WheelSample(NamedTuple):
    """The twist of a wheeled base, as its odometry gives it: m/s and rad/s, x forward and z up."""

    stamp_ns: int
    forward_speed: float
    yaw_rate: float
    left_speed: float = 0.0
    """Zero unless the base is holonomic."""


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
        is_array = type(readings) is np.ndarray and readings.dtype.kind == "f"
        if (readings if is_array else as_array("the readings", readings)).shape[-1:] != (3,):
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


MAX_KEYPOINTS = 250


@dataclass(frozen=True, eq=False)
class Keypoints:
    """The corners by which a view is recognised. Rays and Jacobians are as in `Tracks`."""

    rays: Array
    shutter_jacobians: Array
    descriptors: Array
    """(N, 32) uint8, ORB."""


@dataclass(frozen=True, eq=False)
class Tracks:
    """The features of one frame, in ascending order of id."""

    stamp_ns: int
    ids: Array
    """(N,) int64, below 2**53. An id is never used again, even by a restarted tracker."""
    pixels: Array
    """(N, 2) float32, in the image as it was given to the tracker."""
    rays: Array
    """(N, 3) unit directions in the optical frame, at the frame's stamp."""
    shutter_jacobians: Array
    """(N, 3) rolling-shutter Jacobians: each ray's change per second of extra readout time."""
    precisions: Array
    """(N,) inverse standard deviations, relative to a typical track's."""
    pixel_angle: float
    """Radians per tracked pixel, so that later stages need no intrinsics."""
    keypoints: Keypoints | None = None
    """The keypoints for loop closure. Only a few frames a second have them."""
    repeated: bool = False
    """Whether this image repeats the previous one, to two grey levels in every eighth row."""
    patterned: bool = False
    """Whether the tracker subtracted a pattern that is fixed in the image."""
    is_lens_rough: bool = False
    readout_time: float = 0.0
    """The readout time in seconds for which the rays have been corrected."""
    shutter_revisions: Array | None = None
    """(N, 3) what to add to each feature's rolling-shutter Jacobian in the previous frame.

    A frame's angular velocity is known accurately only once the next frame has come.
    """

    def without(self, ids: Array) -> "Tracks":
        """Return a copy without these features, and without the keypoints nearest to them."""
        if len(ids) == 0:
            return self
        kept, keypoints = np.ones(len(self.ids), bool), self.keypoints
        kept[self.ids.searchsorted(ids)] = False
        if keypoints:
            beside = kept[(keypoints.rays @ self.rays.T).argmax(axis=1)]
            keypoints = Keypoints(*(column[beside] for column in vars(keypoints).values()))
        names = "ids", "pixels", "rays", "shutter_jacobians", "precisions", "shutter_revisions"
        arrays = {name: getattr(self, name) for name in names}
        columns = {name: array[kept] for name, array in arrays.items() if array is not None}
        return replace(self, keypoints=keypoints, **columns)

    def with_readout(self, extra_readout: float) -> Array:
        """Return the rays, corrected for a readout time that is `extra_readout` seconds longer."""
        return rays_after(self.rays, self.shutter_jacobians, extra_readout)


@dataclass(frozen=True)
class Diagnosis:
    """A fault that the estimator has detected. It is reported for as long as the fault lasts."""

    kind: str
    message: str
    """One line, with the cause and the remedy."""
    is_error: bool = True
    """False if the estimator compensates for the fault."""
    yaw_sigma: float = 0.0
    """Radians by which yaw may have gone wrong before the fault was found."""


class MotionState(IntEnum):
    STATIC = 0
    SEMI_STATIC = 1
    MOVING = 2


@dataclass(frozen=True, eq=False)
class Motion:
    """The accelerometer's samples since the previous frame."""

    stamp_ns: int
    state: MotionState
    sample_count: int
    specific_force: Array
    """(3,) mean specific force in the accelerometer's frame, bias included."""
    gravity_variance: float
    """The variance per axis of `specific_force`, when it is used as a measurement of gravity."""
    sample_age: float
    """Seconds by which the middle of those samples precedes the frame."""
    mounting: Mounting
    ages: Array = field(default_factory=lambda: np.zeros(0))
    """(N,) seconds by which each sample precedes the frame."""
    specific_forces: Array = field(default_factory=lambda: np.zeros((0, 3)))
    ignored_ids: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The ids of the tracks that are fixed or frozen in the image, in ascending order."""
    diagnosis: Diagnosis | None = None
    is_at_rest: bool = False
    """Whether the view has stood still for a while."""
    clock_shift: float = 0.0
    """The assumed delay of the samples in seconds, beyond the mounting's time offset."""
    wheels: Array = field(default_factory=lambda: np.zeros((0, 4)))
    """For each of the wheels' samples: its age, the speeds forward and left, and the yaw rate."""


@dataclass(frozen=True, eq=False)
class Translation:
    """The accelerometer's position and velocity along the map's axes."""

    scale_epoch: int
    position: Array
    """In metres.

    Only a difference between two positions of the same `scale_epoch` is meaningful.
    """
    velocity: Array
    velocity_covariance: Array
    scale: float
    """Metres per unit of the map."""
    scale_sigma: float
    """The σ of the scale's logarithm."""
    is_at_rest: bool

    @property
    def relative_error(self) -> float:
        """The relative σ of speeds and distances.

        The scale's error is log-normal, so a poorly known scale may be many times too small.
        """
        return min(math.expm1(2 * self.scale_sigma) / 2, 10.0)


class PoseSource(IntEnum):
    LOST = 0
    TWO_POINT = 1
    FIVE_POINT = 2
    P3P = 3
    JOINT = 4
    LAST_FRAME = 5
    """The fit to the map failed, so the rotation since the last frame was added to that pose."""
    PREDICTED = 6
    """The image repeated the last one, so the pose was extrapolated."""


@dataclass(frozen=True, eq=False)
class RelativePose:
    """The camera's pose in the map frame."""

    stamp_ns: int
    source: PoseSource
    chain: int
    """Identifies the map frame. Poses from different chains cannot be compared."""
    map_from_camera: Array
    position: Array
    covariance: Array
    """(3, 3) covariance of the rotation relative to the anchor keyframe, about the map's axes."""
    drift: Array
    """(3, 3) covariance of the map's drift. It is cumulative, so a missed message loses nothing."""
    correction: Array
    """(3,) the part of this frame's rotation that corrects the map, about the map's axes."""
    scene_inverse_depth: float
    """The typical inverse depth of the scene, which relates the map's unit to the scene's size."""
    angular_velocity: Array
    """(3,) rad/s in the optical frame."""
    angular_velocity_covariance: Array
    outlier_ids: Array
    inlier_count: int
    unseen_variance: float = 0.0
    """The variance per axis that `drift` has gained in frames that were not fitted to the map."""
    translation: Translation | None = None
    """The position and velocity, dead-reckoned from the newest keyframe."""
    is_rolled: bool = False
    """Whether vision is lost, and the rotation comes from the wheels."""


@dataclass(frozen=True, eq=False)
class LoopClosures:
    """The stored keyframes that this frame matches, with their rotations in the current map."""

    slots: Array
    stamps_ns: Array
    """When each keyframe was stored. This distinguishes it from an earlier one in the same slot."""
    map_from_views: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class InertialEstimate:
    """The sliding window's inertial estimate, at its newest keyframe."""

    up: Array
    """(3,) the unit up vector, along the map's axes."""
    bias: Array
    covariance: Array
    """(6, 6) covariance of the accelerometer's attitude about the map's axes, and of the bias."""
    extrinsic_error: Array
    """(3, 3) the true `camera_from_imu` is this times the calibration's."""
    nis: float
    translation: Translation | None = None
    heading: float = 0.0
    """The estimated error of the map's yaw in this scale epoch, in radians about gravity."""
    lever_arm: Array = field(default_factory=lambda: np.zeros(3))
    """The learnt position of the accelerometer in the camera's frame."""
    is_uncertain: bool = False
    """Whether the keyframes cannot separate rotation from translation."""
    gain: Array = field(default_factory=lambda: np.eye(3))
    """The true specific force is `gain @ reading - bias`."""
    has_changed: bool = False
    """Whether the readings have changed abruptly, so that the extrinsic may have changed too."""
    wheels: WheelEstimate | None = None


@dataclass(frozen=True, eq=False)
class LocalMap:
    """Keyframes, oldest first, and the landmarks still in sight, in ascending order of id.

    A landmark lies at `origins + directions / inverse_depths`; zero inverse depth is infinity.
    """

    stamp_ns: int
    chain: int
    revision: int
    """Changes whenever the keyframes or the landmarks do."""
    initialised: bool
    scale_epoch: int
    """Positions share a scale and an origin only while this stays the same."""
    drift: Array
    """(3, 3) covariance of the anchor keyframe's rotation, summed over this map's life."""
    scene_inverse_depth: float
    extra_readout: float
    """The learnt readout time of the rolling shutter, in seconds beyond the calibration's."""
    map_from_keyframes: Array
    """(K, 3, 3)"""
    keyframe_positions: Array
    """(K, 3)"""
    ids: Array
    origins: Array
    directions: Array
    inverse_depths: Array
    inverse_depth_variances: Array
    robust_weights: Array
    """Each landmark's weight.

    It is lower where features are dense or landmarks have been moving.
    """
    keyframe_rays: Array
    """(N, 2, 3) rays in the two oldest keyframes, zero where unseen; empty unless needed."""
    stored_slot: int = -1
    """The slot in which the keyframe database has stored this frame, or -1."""
    loop_closures: LoopClosures | None = None
    partial_loop_closures: LoopClosures | None = None
    """Keyframes that match only in part, and so may be perceptual aliases."""
    lens_error: Array = field(default_factory=lambda: np.zeros(LENS_TERMS))
    """The learnt error of the calibration's lens; see `geometry.lens`."""
    inertial: InertialEstimate | None = None
    diagnosis: Diagnosis | None = None
    correction: Correction | None = None
    clock_shift: float = 0.0
    """The value that `Motion.clock_shift` should have."""
    keyframe_stamps_ns: Array = field(default_factory=lambda: np.zeros(0, np.int64))


@dataclass(frozen=True, eq=False)
class SceneAxes:
    """The directions of the scene's lines in the map frame, so they hold for later frames too."""

    stamp_ns: int
    chain: int
    map_from_scene: Array
    """The scene's z is up, and its x is along any of the four walls."""
    covariance: Array
    """(3, 3) covariance of that rotation, about the map's axes."""


@dataclass(frozen=True, eq=False)
class FilterState:
    """The filter's feedback to the other stages. A stopped filter can also resume from it."""

    stamp_ns: int
    chain: int
    world_from_map: Array
    world_from_camera: Array
    bias: Array
    covariance: Array
    """(6, 6) covariance of the map's attitude and the bias."""
    drift: Array
    first_up: Array | None = None
    """(3,) up in the accelerometer's frame, at the frame where its yaw is zero."""
    lens_error: Array = field(default_factory=lambda: np.zeros(LENS_TERMS))
    position: Array | None = None
    position_covariance: Array | None = None
    gain: Array = field(default_factory=lambda: np.eye(3))
    clock_shift: float = 0.0

    @property
    def yaw_variance(self) -> float:
        return float(self.covariance[2, 2])


class Status(IntEnum):
    TRACKING = 0
    VISION_LOST = 1
    """Tilt comes from gravity alone, and the variance of yaw grows."""
    NO_GRAVITY = 2
    """No accelerometer sample has come yet, so the tilt is a guess."""
    FAULT = 3
    """A sensor or the calibration is at fault, as `Attitude.diagnosis` says."""
    UNCERTAIN = 4
    """The images cannot separate rotation from translation, so yaw's variance grows quickly."""


@dataclass(frozen=True)
class Innovations:
    """The normalised innovation squared (NIS) of a frame's updates; NaN where there was none."""

    preintegration: float = field(default=math.nan, metadata={"dof": 3})
    gravity: float = field(default=math.nan, metadata={"dof": 2})
    loop_closure: float = field(default=math.nan, metadata={"dof": 1})
    compass: float = field(default=math.nan, metadata={"dof": 1})


@dataclass(frozen=True, eq=False)
class Localisation:
    """The correction `map → odom` of REP-105: a rotation about z and a translation. It may jump."""

    is_localised: bool
    """If this is False, the correction is only a guess."""
    map_from_odom: Array
    odom_in_map: Array
    covariance: Array
    """(4, 4) covariance of position and yaw, relative to the nearest place.

    Huge if not localised.
    """
    place_count: int = 0
    fix_count: int = 0
    """How often a place has been recognised so far."""
    loop_count: int = 0
    """How many of those fixes were large corrections."""


@dataclass(frozen=True, eq=False)
class Attitude:
    """The estimate for one frame. World z is up, and yaw starts at zero."""

    stamp_ns: int
    status: Status
    world_from_imu: Array
    world_from_camera: Array
    covariance: Array
    """(3, 3) covariance of the attitude in rad², about the world's axes."""
    angular_velocity: Array
    """(3,) rad/s in the accelerometer's frame."""
    angular_velocity_covariance: Array
    acceleration: Array
    """(3,) the latest mean specific force in the accelerometer's frame, less the bias."""
    bias: Array
    bias_covariance: Array
    position: Array | None = None
    """(3,) the accelerometer's position relative to its start.

    It is in metres if there is a `velocity`, and has an arbitrary scale otherwise.
    """
    diagnosis: Diagnosis | None = None
    """The fault that the estimator has found, if any."""
    innovations: Innovations = Innovations()
    correction: Correction | None = None
    """The argument for `learnt_calibration`. It is None while nothing is being learnt."""
    velocity: Array | None = None
    """(3,) the accelerometer's velocity in m/s, in world axes. None unless the method is metric."""
    position_covariance: Array | None = None
    velocity_covariance: Array | None = None
    """This excludes the effect of the attitude's error, so it also applies in the body's frame."""
    scale_sigma: float = math.inf
    """The relative σ of speeds and distances."""
    camera_position: Array | None = None
    localisation: Localisation | None = None
    """None unless a map is being kept."""

    @property
    def is_scale_known(self) -> bool:
        return self.scale_sigma < 0.25

    def in_map(self) -> "Attitude | None":
        """Return this estimate in the map's frame, or None if no map is being kept.

        It is only a guess unless `localisation.is_localised`.
        """
        if (found := self.localisation) is None or self.position is None:
            return None
        turn, covariance = found.map_from_odom, self.covariance.copy()
        covariance[2] = covariance[:, 2] = 0
        covariance[2, 2] = found.covariance[3, 3] + covariance.trace() / 2
        of_velocity = self.velocity_covariance
        return replace(
            self,
            world_from_imu=turn @ self.world_from_imu,
            world_from_camera=turn @ self.world_from_camera,
            covariance=rotated_covariance(turn, covariance),
            position=found.odom_in_map + turn @ self.position,
            camera_position=found.odom_in_map + turn @ self.pose_of("camera")[1],
            position_covariance=found.covariance[:3, :3],
            velocity=None if self.velocity is None else turn @ self.velocity,
            velocity_covariance=None
            if of_velocity is None
            else rotated_covariance(turn, of_velocity),
        )

    def pose_of(self, body: str) -> tuple[Array, Array | None]:
        """`world_from_body` and its position, for "imu" or "camera"."""
        if body == "imu":
            return self.world_from_imu, self.position
        position = self.position if self.camera_position is None else self.camera_position
        return self.world_from_camera, position

    @property
    def quaternion(self) -> Array:
        """`world_from_imu` as Hamilton xyzw."""
        return to_quaternion(self.world_from_imu)
