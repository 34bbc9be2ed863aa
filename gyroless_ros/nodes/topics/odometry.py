"""Publishes position and velocity as `nav_msgs/Odometry`, and the trajectory as a `Path`."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from geometry_msgs.msg import PoseStamped
from nav_msgs.msg import Odometry, Path

from gyroless_ros.core.geometry.rotations import Array, norms, rotated_covariance, skew
from gyroless_ros.core.values import Attitude, Mounting
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.messages import BodyState
from gyroless_ros.nodes.topics.planar import levelled, on_floor

ITSELF = Mounting(np.eye(3))
"""The accelerometer's pose in its own frame."""
_IDENTITY_6 = np.eye(6)
_MIN_COVARIANCE = 1e-9 * _IDENTITY_6  # keeps even the first covariance invertible for other filters
_PATH_PERIOD_NS = 500_000_000
_MAX_PATH_POSES, _FIRST_SPACING = 400, 0.02  # the spacing is in metres; a full path is thinned out
_SCALE_WARNING_NS = 3_000_000_000  # how long the scale may be unknown before a warning

_UNKNOWN_SCALE = Fault(
    "scale unknown",
    "scale unknown: speeds and distances are a guess, and their covariances are large; speed up, "
    "brake or shake the device, because motion at a constant velocity does not reveal the scale",
    is_error=False,
)


def body_state(attitude: Attitude, body: Mounting) -> BodyState | None:
    """The state of a frame that is rigidly fixed to the accelerometer. None without a metric scale.

    `body` gives that frame's pose in the same way as a mounting gives the camera's.
    """
    position, velocity = attitude.position, attitude.velocity
    of_position, of_velocity = attitude.position_covariance, attitude.velocity_covariance
    if position is None or velocity is None or of_position is None or of_velocity is None:
        return None
    rotation, rate = attitude.world_from_imu, attitude.angular_velocity
    of_rate = attitude.angular_velocity_covariance
    if body is not ITSELF:
        turn = body.camera_from_imu
        rotation, position = body.camera_pose(rotation, position)
        rate, of_rate = turn @ rate, rotated_covariance(turn, of_rate)
    velocity = velocity @ rotation
    of_pose = messages.blocks(of_position, attitude.covariance) + _MIN_COVARIANCE
    of_twist = messages.blocks(rotation.T @ of_velocity @ rotation, of_rate) + _MIN_COVARIANCE
    if body is not ITSELF:
        arm = skew(body.imu_in_camera)
        velocity = velocity + arm @ rate
        of_pose = _along_lever_arm(of_pose, skew(rotation @ body.imu_in_camera))
        of_twist = _along_lever_arm(of_twist, arm)
    return BodyState(rotation, position, velocity, rate, of_pose, of_twist)


def _along_lever_arm(covariance: Array, arm: Array) -> Array:
    """Moves a (6, 6) covariance along a lever arm. `arm` is the lever arm's skew matrix."""
    jacobian = _IDENTITY_6.copy()
    jacobian[:3, 3:] = arm
    return jacobian @ covariance @ jacobian.T


@dataclass
class _Waypoint:
    stamp_ns: int
    frame_id: str
    rotation: Array
    position: Array

    @cached_property
    def message(self) -> PoseStamped:
        return messages.stamped_pose(self.stamp_ns, self.frame_id, self.rotation, self.position)


class OdometryTopics:
    def __init__(
        self, node: BaseNode, fixed_frame: str, is_on_tf: bool, is_planar: bool = False
    ) -> None:
        self._is_planar = is_planar
        self._fixed_frame, self._is_on_tf = fixed_frame, is_on_tf
        self._odometry = node.create_publisher(Odometry, messages.ODOMETRY_TOPIC, 20)
        self._path = node.create_publisher(Path, "gyroless/path", 1)
        self.forget()

    def forget(self) -> None:
        self._waypoints: list[_Waypoint] = []
        self._spacing, self._path_ns = _FIRST_SPACING, 0
        self._latest: Attitude | None = None
        self._trusted_ns: int | None = None
        self._is_unscaled = False

    @property
    def has_subscribers(self) -> bool:
        return self._odometry.get_subscription_count() > 0

    def prepare(
        self, attitude: Attitude, child_frame: str, child: Mounting, is_level: bool
    ) -> Iterator[messages.Outgoing]:
        """`attitude` is in the fixed frame. With `planar`, a level child loses its tilt."""
        if state := body_state(attitude, child):
            state = on_floor(state, is_level) if self._is_planar else state
            message = messages.odometry(attitude.stamp_ns, self._fixed_frame, child_frame, state)
            yield self._odometry.publish, message

    def follow(self, attitude: Attitude, child: Mounting, is_level: bool) -> None:
        """Called once per frame. Checks whether the scale is known, and extends the path."""
        if attitude.position is None or attitude.velocity is None:
            return
        stamp_ns, self._latest = attitude.stamp_ns, attitude
        if self._trusted_ns is None or attitude.is_scale_known or not attitude.velocity.any():
            self._trusted_ns = stamp_ns
        self._is_unscaled = stamp_ns - self._trusted_ns > _SCALE_WARNING_NS
        rotation, place = child.camera_pose(attitude.world_from_imu, attitude.position)
        if self._is_planar:
            rotation, place[2] = levelled(rotation) if is_level else rotation, 0.0
        self._extend_path(_Waypoint(stamp_ns, self._fixed_frame, rotation, place))

    def faults(self) -> Iterator[Fault]:
        """Warns of an unknown scale, but only if the position is on /tf or has a subscriber."""
        is_read = self._is_on_tf or self.has_subscribers
        if is_read and self._is_unscaled:
            yield _UNKNOWN_SCALE

    def figures(self) -> dict[str, object]:
        if self._latest is None or self._latest.velocity is None:
            return {}
        sigma = f"{100 * self._latest.scale_sigma:.0f}"
        return {
            "speed (m/s)": f"{norms(self._latest.velocity):.2f}",
            "scale sigma (%)": sigma if self._latest.is_scale_known else "unknown",
        }

    def _extend_path(self, here: _Waypoint) -> None:
        kept = self._waypoints
        if not kept or norms(here.position - kept[-1].position) > self._spacing:
            kept.append(here)
        if len(kept) >= _MAX_PATH_POSES:
            kept[:] = kept[::2]
            self._spacing = float(np.median(norms(np.diff([one.position for one in kept], axis=0))))
        if here.stamp_ns - self._path_ns >= _PATH_PERIOD_NS and self._path.get_subscription_count():
            self._path_ns = here.stamp_ns
            poses = [one.message for one in kept if one is not here] + [here.message]
            header = messages.header(here.stamp_ns, self._fixed_frame)
            self._path.publish(Path(header=header, poses=poses))
