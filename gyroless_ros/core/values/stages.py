"""The values that pass from one stage of the estimator to another."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import (
    Array,
    rays_after,
)
from gyroless_ros.core.values.calibration import (
    Correction,
    Mounting,
    WheelEstimate,
)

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
