"""Serves the live view on loopback. It listens to the graph only while a page is open."""

import math
import time

import cv2
import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import PoseStamped, PoseWithCovarianceStamped, Quaternion
from nav_msgs.msg import Odometry, Path
from rclpy.subscription import Subscription
from sensor_msgs.msg import Image, Imu, PointCloud2
from std_msgs.msg import Bool

from gyroless_ros.core.geometry.rotations import Array, from_quaternion, rotated_covariance
from gyroless_ros.core.geometry.view_frame import ViewFrame
from gyroless_ros.core.inputs.frames import time_jumped
from gyroless_ros.core.values import Attitude, Status
from gyroless_ros.nodes.feature_tracker import TRACKS_IMAGE_TOPIC
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.cdr import read_cloud, read_image, read_path
from gyroless_ros.nodes.runtime.channels import ATTITUDE, REPLAY_END, ZERO_YAW, ZeroYaw
from gyroless_ros.nodes.runtime.process import Process, run
from gyroless_ros.nodes.runtime.settings import WebSettings
from gyroless_ros.nodes.runtime.wire import Packet
from gyroless_ros.nodes.topics import map_outputs
from gyroless_ros.nodes.topics.messages import stamp_of
from gyroless_ros.web.serving import AsyncioThread
from gyroless_ros.web.view import (
    HOST,
    ViewSite,
    attitude_message,
    points_message,
)

_PICTURE_PERIOD, _MAP_PERIOD = 0.06, 0.2
_PLAYER_TIMEOUT = 10.0
_TRUTH_TOPIC = "gyroless/ground_truth"
_ODOMETRY_TOPIC = "quadrotor/odometry"
_BODY_ANGLES = {"roll (deg)", "pitch (deg)", "yaw (deg)"}  # the page shows its own angles


class WebViewNode(BaseNode):
    def __init__(self, process: Process) -> None:
        super().__init__("web_view", process)
        self._watching: list[Subscription] = []
        self._has_camera = False
        self._view = ViewFrame()
        self._imu_from_view: Array | None = None
        self._last: Packet[Attitude] | None = None
        self._estimators: set[bytes] = set()
        """The publishers of attitudes that have been seen, by their ids in DDS."""
        self._phone_zero: float | None = None
        self._meet_by = time.monotonic() + _PLAYER_TIMEOUT
        self._shown_at = self._told_at = self._mapped_at = self._placed_at = -math.inf
        self.listen(ATTITUDE, self._receive_attitude)
        self.listen(ZERO_YAW, self._receive_zero_yaw)
        self._thread = AsyncioThread()
        self._site = ViewSite(lambda is_open: process.loop.call_soon(lambda: self._watch(is_open)))
        port = self._thread.run(self._site.open(HOST, self.declare(WebSettings).web_port))
        print(f"The live view is at http://localhost:{port}/", flush=True)

    def tick(self) -> None:
        super().tick()
        self._notice_new_launch()
        # The player does not wait for this node, so a short replay can end before DDS connects
        # them.
        if self.replay and time.monotonic() > self._meet_by:
            self._meet_by = math.inf
            if not self.count_publishers(self.resolve_topic_name(REPLAY_END.topic)):
                self.process.stop()

    def close(self) -> None:
        self._thread.run(self._site.close())
        self._thread.close()

    def _notice_new_launch(self) -> None:
        """Restarts the view when a new estimator appears, since this node may outlive a launch."""
        topics = map(self.resolve_topic_name, (ATTITUDE.topic, "imu/data", _ODOMETRY_TOPIC))
        publishers = next(filter(None, map(self.get_publishers_info_by_topic, topics)), [])
        present = {bytes(one.endpoint_gid) for one in publishers}
        if self._estimators and present - self._estimators:
            is_open, self._has_camera = bool(self._watching), False
            self._restart()
            self._watch(False)
            self._watch(is_open)
        self._estimators = present or self._estimators
        if not self.count_publishers(self.resolve_topic_name(ZERO_YAW.topic)):
            self._phone_zero = None

    def _restart(self) -> None:
        self._view, self._last = ViewFrame(), None
        self._thread.call(self._site.restart)

    def _watch(self, is_open: bool) -> None:
        if is_open and not self._watching:
            self._watching = [
                self.create_subscription(Image, TRACKS_IMAGE_TOPIC, self._show, 1, raw=True),
                self.create_subscription(DiagnosticArray, "/diagnostics", self._tell_health, 20),
                self.create_subscription(PoseStamped, _TRUTH_TOPIC, self._tell_truth, 20),
                self.create_subscription(Path, "gyroless/path", self._tell_path, 1),
                self.create_subscription(
                    PointCloud2, "gyroless/landmarks", self._tell_landmarks, 1, raw=True
                ),
                *self._watch_map(),
            ]
            if not self._has_camera:
                self._watching += [
                    self.create_subscription(Imu, "imu/data", self._receive_imu, 5),
                    self.create_subscription(Odometry, _ODOMETRY_TOPIC, self._receive_odometry, 5),
                ]
        while self._watching and not is_open:
            self.destroy_subscription(self._watching.pop())

    def _watch_map(self) -> list[Subscription]:
        subscribe, latched = self.create_subscription, map_outputs.LATCHED
        return [
            subscribe(Bool, map_outputs.LOCALISED_TOPIC, self._tell_localised, latched),
            subscribe(PoseWithCovarianceStamped, map_outputs.POSE_TOPIC, self._tell_map_pose, 1),
            subscribe(Path, map_outputs.PATH_TOPIC, self._tell_map_path, 1, raw=True),
            subscribe(PointCloud2, map_outputs.PLACES_TOPIC, self._tell_places, latched, raw=True),
        ]

    def _tell_localised(self, status: Bool) -> None:
        self._thread.call(self._site.tell, {"type": "localised", "value": status.data}, True)

    def _tell_map_pose(self, pose: PoseWithCovarianceStamped) -> None:
        place, now = pose.pose.pose.position, time.monotonic()
        if now - self._placed_at > _PICTURE_PERIOD:
            self._placed_at = now
            point = np.array([place.x, place.y, place.z])
            self._thread.call(self._site.tell, points_message("map_pose", point))

    def _tell_map_path(self, data: bytes) -> None:
        self._thread.call(self._site.tell, points_message("map_path", read_path(data)))

    def _tell_places(self, data: bytes) -> None:
        if len((cloud := read_cloud(data)).data) == 12 * cloud.width:
            points = np.frombuffer(cloud.data, "<f4")
            self._thread.call(self._site.tell, points_message("places", points), True)

    def _receive_attitude(self, packet: Packet[Attitude]) -> None:
        attitude, last = packet.value, self._last
        if last and (packet.epoch != last.epoch or time_jumped(last.stamp_ns, packet.stamp_ns)):
            self._restart()
        self._has_camera, self._last, view = True, packet, self._view
        if self._phone_zero is not None:
            view.zero_yaw = self._phone_zero
        is_guessed = attitude.status == Status.NO_GRAVITY
        rotation = view.follow(packet.stamp_ns, attitude.world_from_camera, is_guessed)
        if self._watching:
            world_from_view = attitude.world_from_camera @ view.camera_from_view
            self._imu_from_view = attitude.world_from_imu.T @ world_from_view
            covariance = rotated_covariance(view.zeroed_from_world, attitude.covariance)
            message = attitude_message(packet.stamp_ns, rotation, covariance)
            if attitude.velocity is not None:
                message["scale_known"] = attitude.is_scale_known
            self._thread.call(self._site.tell, {**message, "body": "view"})

    def _receive_zero_yaw(self, packet: Packet[ZeroYaw]) -> None:
        self._phone_zero = packet.value.yaw

    def _tell_path(self, path: Path) -> None:
        places = np.array([(one.x, one.y, one.z) for one in (p.pose.position for p in path.poses)])
        self._thread.call(self._site.tell, points_message("path", places))

    def _tell_landmarks(self, data: bytes) -> None:
        cloud, now = read_cloud(data), time.monotonic()
        if now - self._mapped_at > _MAP_PERIOD and len(cloud.data) == 12 * cloud.width:
            self._mapped_at = now
            points = np.frombuffer(cloud.data, "<f4")
            self._thread.call(self._site.tell, points_message("landmarks", points))

    def _tell_truth(self, truth: PoseStamped) -> None:
        turn = truth.pose.orientation
        xyzw = turn.x, turn.y, turn.z, turn.w
        if self._imu_from_view is not None and 0 < math.hypot(*xyzw) < math.inf:
            rotation = self._view.zeroed_from_world @ from_quaternion(xyzw) @ self._imu_from_view
            message = attitude_message(stamp_of(truth), rotation, np.zeros((3, 3)))
            self._thread.call(self._site.tell, {**message, "type": "truth"})

    def _receive_imu(self, imu: Imu) -> None:
        covariance = np.reshape(imu.orientation_covariance, (3, 3))
        self._tell_body(stamp_of(imu), imu.header.frame_id, imu.orientation, covariance)

    def _receive_odometry(self, odometry: Odometry) -> None:
        turn, covariance = (
            odometry.pose.pose.orientation,
            np.reshape(odometry.pose.covariance, (6, 6)),
        )
        self._tell_body(stamp_of(odometry), odometry.child_frame_id, turn, covariance[3:, 3:])

    def _tell_body(self, stamp_ns: int, body: str, turn: Quaternion, covariance: Array) -> None:
        """Sends only some of the attitudes, because an IMU's rate is far above a screen's."""
        xyzw, now = (turn.x, turn.y, turn.z, turn.w), time.monotonic()
        is_due = not self._has_camera and now - self._told_at > _PICTURE_PERIOD / 2
        if is_due and 0 < math.hypot(*xyzw) < math.inf:
            self._told_at = now
            message = attitude_message(stamp_ns, from_quaternion(xyzw), covariance)
            self._thread.call(self._site.tell, {**message, "body": body})

    def _show(self, data: bytes) -> None:
        image, now = read_image(data), time.monotonic()
        if image.layout is None or now - self._shown_at < _PICTURE_PERIOD:
            return
        _, width, height, _, _ = image.layout
        if len(image.data) == 3 * width * height > 0:
            self._shown_at = now
            picture = np.frombuffer(image.data, np.uint8).reshape(height, width, 3)
            upright = np.ascontiguousarray(np.rot90(picture, self._view.quarter_turns))
            jpeg = cv2.imencode(".jpg", upright, [cv2.IMWRITE_JPEG_QUALITY, 80])[1]
            self._thread.call(self._site.show, jpeg.tobytes())

    def _tell_health(self, report: DiagnosticArray) -> None:
        for status in report.status:
            if status.hardware_id == "gyroless":
                message = {
                    "type": "health",
                    "node": status.name,
                    "level": ord(status.level),
                    "message": status.message,
                    "figures": {
                        one.key: one.value for one in status.values if one.key not in _BODY_ANGLES
                    },
                }
                self._thread.call(self._site.tell, message)


def main() -> int:
    return run(WebViewNode)
