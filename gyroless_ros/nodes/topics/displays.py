"""The images and point clouds for rviz. Each is built only while it has a subscriber."""

import cv2
import numpy as np
from geometry_msgs.msg import PoseArray
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2, PointField

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import common
from gyroless_ros.core.values import LocalMap, RelativePose, Tracks
from gyroless_ros.nodes.runtime.cdr import Cloud, Field, write_cloud, write_fields
from gyroless_ros.nodes.topics import messages

_MAX_PICTURE_SIDE = 960
_FOLLOWED, _NEW = (80, 220, 80), (0, 160, 255)
_XYZ = write_fields([Field(axis, 4 * at, PointField.FLOAT32, 1) for at, axis in enumerate("xyz")])
_TYPICAL_DEPTH = 3.0
_FARTHEST = 20.0


def draw_tracks(image: Array, tracks: Tracks, previous: Tracks | None) -> Array:
    """A BGR picture: followed features in green with their last step, new ones in orange."""
    scale = min(1.0, _MAX_PICTURE_SIDE / max(image.shape))
    picture = cv2.cvtColor(cv2.resize(image, None, fx=scale, fy=scale), cv2.COLOR_GRAY2BGR)
    origins = {}
    if previous is not None:
        old, new = common(previous.ids, tracks.ids)
        starts = np.rint(scale * previous.pixels[old]).astype(int).tolist()
        origins = dict(zip(new.tolist(), starts, strict=True))
    for index, pixel in enumerate(np.rint(scale * tracks.pixels).astype(int).tolist()):
        colour = _FOLLOWED if index in origins else _NEW
        cv2.line(picture, tuple(origins.get(index, pixel)), tuple(pixel), colour)
        cv2.circle(picture, tuple(pixel), 3, colour, cv2.FILLED)
    return picture


def point_cloud(stamp_ns: int, frame_id: str, points: Array) -> bytes:
    """A serialised `PointCloud2` of x, y and z."""
    data = points.astype("<f4").tobytes()
    return write_cloud(Cloud(stamp_ns, frame_id, _XYZ, len(points), 12, data))


class MapDisplay:
    """Publishes the landmarks and keyframes. A map with no metric scale gets an arbitrary one."""

    def __init__(self, node: Node, frame_id: str) -> None:
        self._frame_id = frame_id
        self._landmarks = node.create_publisher(PointCloud2, "gyroless/landmarks", 1)
        self._keyframes = node.create_publisher(PoseArray, "gyroless/keyframes", 1)

    def publish(
        self, local_map: LocalMap, pose: RelativePose, world_from_map: Array, camera: Array | None
    ) -> None:
        """`camera` is the camera's position according to the odometry, or None without odometry."""
        known = local_map.inertial.translation if local_map.inertial else None
        scale = known.scale if known else _TYPICAL_DEPTH * local_map.scene_inverse_depth

        def placed(points: Array) -> Array:
            offsets = scale * (points - pose.position) @ world_from_map.T
            return offsets if camera is None else camera + offsets

        if self._landmarks.get_subscription_count():
            near = local_map.inverse_depths > local_map.scene_inverse_depth / _FARTHEST
            offsets = local_map.directions[near] / local_map.inverse_depths[near, None]
            points = placed(local_map.origins[near] + offsets)
            self._landmarks.publish(point_cloud(pose.stamp_ns, self._frame_id, points))
        if self._keyframes.get_subscription_count():
            rotations = world_from_map @ local_map.map_from_keyframes
            poses = list(map(messages.pose, rotations, placed(local_map.keyframe_positions)))
            header = messages.header(pose.stamp_ns, self._frame_id)
            self._keyframes.publish(PoseArray(header=header, poses=poses))
