"""Publishes an attitude on the standard topics that the rest of a robot reads."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from geometry_msgs.msg import PoseStamped, Vector3Stamped
from sensor_msgs.msg import Imu

from gyroless_ros.core.geometry.rotations import IDENTITY, UP, Array, level, to_rpy
from gyroless_ros.core.inputs.transforms import Link
from gyroless_ros.core.prediction import Predictor
from gyroless_ros.core.values import Attitude, Mounting, Status
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import write_stamped
from gyroless_ros.nodes.runtime.channels import PLACEMENT, Placement
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.runtime.settings import OdometrySettings, OutputSettings, PredictionSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.odometry import ITSELF, OdometryTopics
from gyroless_ros.nodes.topics.pacing import Pacer
from gyroless_ros.nodes.topics.planar import LEVEL_FRAMES, TiltWatch
from gyroless_ros.nodes.topics.tf_broadcaster import TfBroadcaster

try:
    from tf_transformations import euler_from_matrix
# It is not on PyPI, and Ubuntu 22.04's version raises AttributeError with a newer NumPy.
except Exception:
    euler_from_matrix = to_rpy

_MOST_PREPARED = 12  # predicted poses per batch, so that building one batch delays no frame


class _Wanted(NamedTuple):
    """Which outputs have a subscriber."""

    odometry: bool
    tf: bool
    imu: bool
    angles: bool
    pose: bool


class AttitudeTopics:
    """Publishes `imu/data`, pose, angles, bias, TF and odometry, if they have subscribers."""

    def __init__(self, node: BaseNode, has_odometry: bool = False) -> None:
        self._noise = node.parameters.accelerometer_noise**2 * IDENTITY
        settings = node.declare(OutputSettings)
        self.fixed_frame, self.base_frame = settings.fixed_frame, settings.base_frame.lstrip("/")
        self._translates = has_odometry and node.declare(OdometrySettings).publish_translation
        self._is_planar = has_odometry and node.parameters.planar
        self._odometry = None
        if has_odometry:
            self._odometry = OdometryTopics(
                node, self.fixed_frame, self._translates, self._is_planar
            )
        self.fixed_from_world = np.eye(3)
        """The rotation about gravity that makes the yaw of `base_frame` start at zero."""
        self._imu = node.create_publisher(Imu, "imu/data", 20)
        self._angles = node.create_publisher(Vector3Stamped, "imu/rpy/filtered", 20)
        self._pose = node.create_publisher(PoseStamped, "gyroless/pose", 20)
        self._bias = node.create_publisher(Vector3Stamped, "gyroless/bias", 20)
        self._tf: TfBroadcaster | None = None
        if settings.publish_tf or self.base_frame:
            self._tf = TfBroadcaster(node, settings, self._is_planar)
        self._tilt = TiltWatch(
            "base_frame tilted",
            f"planar holds '{self.base_frame}' level, but it is tilted by {{:.0f}}°; check its "
            "transform to the accelerometer, or set planar to false",
        )
        self._first_base: Mounting | None = None
        self._base: Mounting | None = None
        self._latest: Array | None = None
        self._imu_frame = messages.IMU_FRAME
        self._pacer: Pacer | None = None
        self._prepared: dict[int, list[messages.Outgoing]] = {}
        self._loop, self._frame_period_ns = node.process.loop, 0
        if has_odometry and (prediction := node.declare(PredictionSettings)).output_rate:
            self._predictor, self._send_placement = Predictor(), node.sender(PLACEMENT)
            self._pacer = Pacer(node, prediction, self._publish_predicted)

    def forget(self) -> None:
        if self._pacer:
            self._predictor.clear()
            self._prepared = {}
        if self._odometry:
            self._odometry.forget()

    def publish(
        self,
        attitude: Attitude,
        imu_frame: str,
        first_up: Array | None,
        calibrated_base: Mounting | None = None,
    ) -> Attitude | None:
        """Publishes the attitude and returns it in the fixed frame, or None while TF is awaited.

        `first_up` is the up direction in the sensor's frame at the moment when its yaw was zero, or
        None if yaw is absolute. `calibrated_base` is the sensor's pose in `base_frame`, for a robot
        whose TF lacks it.
        """
        base = self._tf.base_from_imu(imu_frame, calibrated_base) if self._tf else None
        self._base, self._imu_frame = base, imu_frame
        if base is not None:
            self.fixed_from_world, origin = self._start_of(base, first_up)
            attitude = _moved(attitude, self.fixed_from_world, origin)
        elif self.base_frame and self._tf and self._tf.is_listening:
            return None  # otherwise yaw would jump when the transform arrives
        body = base or ITSELF
        # Shift the whole estimate, so that the landmarks keep their height above the base.
        if self._is_planar and attitude.position is not None:
            height = body.camera_pose(attitude.world_from_imu, attitude.position)[1][2]
            attitude = _moved(attitude, IDENTITY, -height * UP)
        if self._is_planar and base:
            self._tilt.note(attitude.stamp_ns, attitude.world_from_imu @ base.camera_from_imu.T)
        if self._odometry and (base or not self.base_frame):
            self._odometry.follow(attitude, body, self._is_level)
        self._latest = attitude.world_from_imu
        if self._pacer is None or self._pacer.note_estimate(attitude.stamp_ns):
            for publish, message in self._prepare(attitude, attitude, self._wanted()):
                publish(message)
        if self._pacer:
            self._predict_from(attitude)
        if self._bias.get_subscription_count():
            header = messages.header(attitude.stamp_ns, imu_frame)
            self._bias.publish(Vector3Stamped(header=header, vector=messages.vector(attitude.bias)))
        return attitude

    def robot_base(self, imu_frame: str) -> Mounting | None:
        """The accelerometer's pose in `base_frame`, or else in the base that a URDF gives it."""
        if self.base_frame or self._tf is None:
            return self._base
        return self._tf.level_root(imu_frame)

    def faults(self) -> Iterator[Fault]:
        yield from self._tf.faults() if self._tf else ()
        yield from self._tilt.faults()
        yield from self._pacer.faults() if self._pacer else ()
        yield from self._odometry.faults() if self._odometry else ()

    def figures(self) -> dict[str, object]:
        if self._latest is None:
            return {}
        angles = zip(("roll", "pitch", "yaw"), euler_from_matrix(self._latest), strict=True)
        figures = {f"{name} (deg)": f"{math.degrees(angle):.2f}" for name, angle in angles}
        return figures | (self._odometry.figures() if self._odometry else {})

    @property
    def _is_level(self) -> bool:
        """Whether the odometry's frame has no tilt on a floor."""
        return bool(self.base_frame) or self._imu_frame.lstrip("/") in LEVEL_FRAMES

    def _predict_from(self, attitude: Attitude) -> None:
        last, self._prepared = self._predictor.newest, {}
        self._frame_period_ns = attitude.stamp_ns - last.stamp_ns if last else 0
        self._predictor.add(attitude)
        if link := self._link(attitude):
            placement = Placement(link.parent, link.pose)
            self._send_placement(Packet(link.stamp_ns, link.child, placement))
        self._loop.call_soon(self._prepare_ahead)

    def _prepare_ahead(self) -> None:
        """Right after a frame, the code that builds the messages is still in the CPU's cache."""
        if self._pacer and not self._prepared and (next_ns := self._pacer.next_stamp()):
            self._prepare_predictions(next_ns, _MOST_PREPARED)

    def _publish_predicted(self, now_ns: int) -> None:
        if now_ns not in self._prepared:
            # If there are earlier ones, the next frame is overdue and will soon replace these.
            self._prepare_predictions(now_ns, 2 if self._prepared else _MOST_PREPARED)
        for publish, message in self._prepared.get(now_ns, ()):
            publish(message)

    def _prepare_predictions(self, first_ns: int, most: int) -> None:
        """Builds all messages up to the next frame, which is much faster than one at a time."""
        assert self._pacer is not None
        period_ns, lead_ns = self._pacer.period_ns, self._pacer.lead_ns
        count = min(max(round(self._frame_period_ns / period_ns), 1), most)
        stamps = range(first_ns, first_ns + count * period_ns, period_ns)
        needed = {*stamps, *(stamp_ns + lead_ns for stamp_ns in stamps)}
        poses = {stamp_ns: self._predictor.at(stamp_ns) for stamp_ns in needed}
        wanted = self._wanted()
        self._prepared = {
            stamp_ns: list(self._prepare(attitude, poses[stamp_ns + lead_ns], wanted))
            for stamp_ns in stamps
            if (attitude := poses[stamp_ns])
        }

    def _wanted(self) -> _Wanted:
        has_body = bool(self._base or not self.base_frame)
        return _Wanted(
            bool(self._odometry and has_body and self._odometry.has_subscribers),
            bool(self._tf and self._tf.has_subscribers),
            *[one.get_subscription_count() > 0 for one in (self._imu, self._angles, self._pose)],
        )

    def _prepare(
        self, attitude: Attitude, for_tf: Attitude | None, wanted: _Wanted
    ) -> Iterator[messages.Outgoing]:
        stamp_ns, rotation, imu_frame = attitude.stamp_ns, attitude.world_from_imu, self._imu_frame
        if self._odometry and wanted.odometry:
            frame, body = self.base_frame or imu_frame, self._base or ITSELF
            yield from self._odometry.prepare(attitude, frame, body, self._is_level)
        if wanted.imu:
            yield self._imu.publish, self._imu_message(attitude, imu_frame)
        if self._tf and for_tf and (link := self._link(for_tf)) and wanted.tf:
            yield self._tf.prepare(link)
        if wanted.angles:
            angles = np.array(euler_from_matrix(rotation))
            yield self._angles.publish, write_stamped(stamp_ns, [imu_frame], angles)
        if wanted.pose:
            place = self._position(attitude)
            pose = np.zeros(3) if place is None else place, attitude.quaternion
            yield self._pose.publish, write_stamped(stamp_ns, [self.fixed_frame], *pose)

    def _position(self, attitude: Attitude) -> Array | None:
        return attitude.position if self._translates else None

    def _link(self, attitude: Attitude) -> Link | None:
        if self._tf is None:
            return None
        pose = attitude.world_from_imu, self._position(attitude)
        return self._tf.link(attitude.stamp_ns, self._imu_frame, *pose, self._base)

    def _start_of(self, base: Mounting, first_up: Array | None) -> tuple[Array, Array]:
        """The pose of the estimator's world in the fixed frame, where `base_frame` starts at 0."""
        if first_up is None:
            return np.eye(3), np.zeros(3)
        first = self._first_base = self._first_base or base  # a link on /tf may move
        world_from_base = level(first_up) @ first.camera_from_imu.T
        fixed_from_base = level(world_from_base[2])
        return fixed_from_base @ world_from_base.T, fixed_from_base @ first.imu_in_camera

    def _imu_message(self, attitude: Attitude, imu_frame: str) -> bytes:
        noise = attitude.bias_covariance + self._noise
        if attitude.status == Status.NO_GRAVITY:
            noise[0, 0] = -1
        return write_stamped(
            attitude.stamp_ns,
            [imu_frame],
            *(attitude.quaternion, attitude.covariance),
            *(attitude.angular_velocity, attitude.angular_velocity_covariance),
            *(attitude.acceleration, noise),
        )


def _moved(attitude: Attitude, turn: Array, origin: Array) -> Attitude:
    changes: dict[str, Callable[[Array], Any]] = {
        "world_from_imu": lambda rotation: turn @ rotation,
        "world_from_camera": lambda rotation: turn @ rotation,
        "position": lambda point: turn @ point + origin,
        "camera_position": lambda point: turn @ point + origin,
        "velocity": lambda vector: turn @ vector,
        "covariance": lambda matrix: turn @ matrix @ turn.T,
        "position_covariance": lambda matrix: turn @ matrix @ turn.T,
        "velocity_covariance": lambda matrix: turn @ matrix @ turn.T,
    }
    given = {name: value for name in changes if (value := getattr(attitude, name)) is not None}
    return replace(attitude, **{name: changes[name](value) for name, value in given.items()})
