"""Writing a recording as a ROS 2 bag, on the topics that the nodes subscribe to."""

import sqlite3
from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, to_quaternion
from gyroless_ros.core.inputs.frames import time_jumped
from gyroless_ros.core.values import Frame, ImuSample, WheelSample
from gyroless_ros.io.bag_reader import standard_types
from gyroless_ros.io.bag_storage.libraries import require_rosbags
from gyroless_ros.io.bag_truth import TRUTH_TOPICS
from gyroless_ros.io.bag_wheels import WHEEL_TOPIC
from gyroless_ros.io.calibration import PartialCalibration, save_calibration
from gyroless_ros.io.files import PathLike
from gyroless_ros.io.output import safe_output
from gyroless_ros.io.trajectory import Trajectory

CAMERA_FRAME, IMU_FRAME, BASE_FRAME = "camera_optical_frame", "imu_link", "base_link"

_UNKNOWN, _ABSENT = np.zeros(9), np.array([-1.0] + [0.0] * 8)
_NO_POSE = 1e9 * np.eye(6).ravel()  # the covariance of an Odometry that has only a twist


def write_bag(
    path: PathLike,
    events: Iterable[Frame | ImuSample | WheelSample],
    calibration: PartialCalibration,
    truth: Trajectory | None = None,
    storage: str = "sqlite3",
) -> None:
    """Writes `events`, which must be in order of time, as a ROS 2 bag.

    No ROS message holds a time offset, so the calibration is also saved as a file in the bag's
    folder.
    """
    require_rosbags()
    from rosbags import rosbag2

    plugin = rosbag2.StoragePlugin[storage.upper()]
    with safe_output(path) as folder:
        try:
            with rosbag2.Writer(folder, version=8, storage_plugin=plugin) as writer:
                bag = _Bag(writer, calibration, truth)
                for event in events:
                    bag.add(event)
                bag.add_truth_until(2**63)
        except sqlite3.OperationalError as error:  # SQLite hides the system's own reason
            raise OSError(
                f"{error}, perhaps because the disk is full or a file has reached its size limit"
            ) from None
        if not calibration.is_empty:
            save_calibration(folder / "calibration.yaml", calibration)


def _latched() -> Any:
    from rosbags import interfaces

    unlimited = interfaces.QosTime(0, 0)
    return interfaces.Qos(
        interfaces.QosHistory.KEEP_LAST,
        1,
        interfaces.QosReliability.RELIABLE,
        interfaces.QosDurability.TRANSIENT_LOCAL,
        unlimited,
        unlimited,
        interfaces.QosLiveliness.AUTOMATIC,
        unlimited,
        False,
    )


class _Bag:
    def __init__(
        self, writer: Any, calibration: PartialCalibration, truth: Trajectory | None
    ) -> None:
        self._writer, self._camera, self._mounting = (
            writer,
            calibration.camera,
            calibration.mounting,
        )
        self._base = calibration.base
        self._offset_ns = round(self._mounting.time_offset * 1e9) if self._mounting else 0
        self._store = standard_types()
        self._connections: dict[str, Any] = {}
        self._truth, self._next_pose = truth, 0
        self._last_ns: int | None = None
        self._time_ns = 0

    def add(self, event: Frame | ImuSample | WheelSample) -> None:
        # The time of recording follows the camera's clock, but keeps increasing when stamps jump.
        stamp_ns = event.stamp_ns - (self._offset_ns if isinstance(event, ImuSample) else 0)
        if self._last_ns is None:
            self._time_ns, self._last_ns = max(0, stamp_ns), stamp_ns
            if links := self._links(stamp_ns):
                self._write("/tf_static", self._new("tf2_msgs/TFMessage", links), _latched())
        if time_jumped(self._last_ns, stamp_ns):
            self._time_ns, self._last_ns = self._time_ns + 1, stamp_ns
        elif stamp_ns > self._last_ns:
            self._time_ns, self._last_ns = self._time_ns + stamp_ns - self._last_ns, stamp_ns
        self.add_truth_until(stamp_ns)
        if isinstance(event, ImuSample):
            self._write("/imu/data_raw", self._imu(event))
            return
        if isinstance(event, WheelSample):
            self._write(WHEEL_TOPIC, self._odometry(event))
            return
        header = self._header(event.stamp_ns, CAMERA_FRAME)
        # CameraInfo can hold only a pinhole model.
        if self._camera is not None and self._camera.projection == "pinhole":
            self._write("/camera/camera_info", self._info(header, self._camera))
        height, width = event.image.shape
        layout = height, width, "mono8", 0, width, event.image.ravel()
        self._write("/camera/image_raw", self._new("sensor_msgs/Image", header, *layout))

    def add_truth_until(self, stamp_ns: int) -> None:
        truth = self._truth
        while truth and self._next_pose < len(truth):
            at, pose_ns = self._next_pose, int(truth.stamps_ns[self._next_pose])
            if pose_ns > stamp_ns:
                return
            place = self._new("geometry_msgs/Point", *truth.positions[at])
            pose = self._new("geometry_msgs/Pose", place, self._quaternion(truth.rotations[at]))
            message = self._new("geometry_msgs/PoseStamped", self._header(pose_ns, "world"), pose)
            self._write(TRUTH_TOPICS[truth.frame or "imu"], message)
            self._next_pose += 1

    def _write(self, topic: str, message: Any, *qos: Any) -> None:
        kind = message.__msgtype__
        if topic not in self._connections:
            self._connections[topic] = self._writer.add_connection(
                topic, kind, typestore=self._store, offered_qos_profiles=qos
            )
        data = self._store.serialize_cdr(message, kind)
        self._writer.write(self._connections[topic], self._time_ns, data)

    def _new(self, kind: str, *values: Any) -> Any:
        return self._store.types[kind.replace("/", "/msg/")](*values)

    def _header(self, stamp_ns: int, frame: str) -> Any:
        seconds, nanoseconds = divmod(stamp_ns, 10**9)
        if abs(seconds) >= 2**31:
            raise GyrolessError(
                f"a stamp of {seconds} s does not fit a ROS 2 header; check the unit of the stamps"
            )
        stamp = self._new("builtin_interfaces/Time", seconds, nanoseconds)
        return self._new("std_msgs/Header", stamp, frame)

    def _quaternion(self, rotation: Array) -> Any:
        return self._new("geometry_msgs/Quaternion", *to_quaternion(rotation))

    def _imu(self, sample: ImuSample) -> Any:
        return self._new(
            "sensor_msgs/Imu",
            self._header(sample.stamp_ns, IMU_FRAME),
            self._new("geometry_msgs/Quaternion", 0, 0, 0, 1),
            _ABSENT,
            self._new("geometry_msgs/Vector3", *(sample.angular_velocity or (0, 0, 0))),
            _ABSENT if sample.angular_velocity is None else _UNKNOWN,
            self._new("geometry_msgs/Vector3", *sample.acceleration),
            _UNKNOWN,
        )

    def _odometry(self, sample: WheelSample) -> Any:
        origin = self._new("geometry_msgs/Point", 0, 0, 0)
        pose = self._new("geometry_msgs/Pose", origin, self._quaternion(np.eye(3)))
        linear = self._new("geometry_msgs/Vector3", sample.forward_speed, sample.left_speed, 0)
        angular = self._new("geometry_msgs/Vector3", 0, 0, sample.yaw_rate)
        twist = self._new("geometry_msgs/Twist", linear, angular)
        return self._new(
            "nav_msgs/Odometry",
            self._header(sample.stamp_ns, "odom"),
            BASE_FRAME,
            self._new("geometry_msgs/PoseWithCovariance", pose, _NO_POSE),
            self._new("geometry_msgs/TwistWithCovariance", twist, np.zeros(36)),
        )

    def _info(self, header: Any, camera: Camera) -> Any:
        model, terms = camera.model, camera.distortion
        if model == "radtan":
            model = "rational_polynomial" if len(terms) == 8 else "plumb_bob"
            terms += (0.0,) * (5 - len(terms))
        projection = np.column_stack([camera.matrix, np.zeros(3)])
        return self._new(
            "sensor_msgs/CameraInfo",
            *(header, camera.height, camera.width, model, np.array(terms)),
            *(camera.matrix.ravel(), np.eye(3).ravel(), projection.ravel(), 0, 0),
            self._new("sensor_msgs/RegionOfInterest", 0, 0, 0, 0, False),
        )

    def _links(self, stamp_ns: int) -> list[Any]:
        """A chain from the base through the accelerometer to the camera, as far as it is known."""
        in_camera: dict[str, tuple[Array, Array]] = {CAMERA_FRAME: (np.eye(3), np.zeros(3))}
        if self._mounting is not None:
            in_camera[IMU_FRAME] = self._mounting.camera_from_imu, self._mounting.imu_in_camera
        if self._base is not None:
            in_camera[BASE_FRAME] = self._base.camera_from_base, self._base.base_in_camera
        links = []
        for child, parent in pairwise(in_camera):
            (child_axes, child_origin), (axes, origin) = in_camera[child], in_camera[parent]
            shift = self._new("geometry_msgs/Vector3", *(axes.T @ (child_origin - origin)))
            turn = self._quaternion(axes.T @ child_axes)
            transform = self._new("geometry_msgs/Transform", shift, turn)
            header = self._header(stamp_ns, parent)
            links.append(self._new("geometry_msgs/TransformStamped", header, child, transform))
        return links
