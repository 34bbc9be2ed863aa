"""The estimator's result for one frame."""

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum

from gyroless_ros.core.geometry.rotations import (
    Array,
    rotated_covariance,
    to_quaternion,
)
from gyroless_ros.core.values.calibration import (
    Correction,
)
from gyroless_ros.core.values.stages import (
    Diagnosis,
)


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
