"""Bags that hold only poses, as a motion capture's driver records them."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_typestore

from gyroless_ros.core.geometry.rotations import to_quaternion

KINDS = (
    "geometry_msgs/msg/PoseStamped",
    "geometry_msgs/msg/PoseWithCovarianceStamped",
    "geometry_msgs/msg/TransformStamped",
    "nav_msgs/msg/Odometry",
)
DELAY_NS = 7_000_000
"""From a stamp to the time of its recording."""


def rows(trajectory, child="body"):
    """For each pose: time of recording, stamp, position, xyzw and child frame."""
    poses = zip(
        trajectory.stamps_ns.tolist(),
        trajectory.positions,
        to_quaternion(trajectory.rotations),
        strict=True,
    )
    return [[stamp + DELAY_NS, stamp, place, xyzw, child] for stamp, place, xyzw in poses]


def write(path, topics):
    """`topics` gives each name its type and rows. A path that ends in .bag makes a ROS 1 bag."""
    is_ros1 = path.suffix == ".bag"
    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    serialize = store.serialize_ros1 if is_ros1 else store.serialize_cdr
    with rosbag1.Writer(path) if is_ros1 else rosbag2.Writer(path, version=8) as writer:
        for topic, (kind, poses) in topics.items():
            connection = writer.add_connection(topic, kind, typestore=store)
            for time_ns, *pose in poses:
                message = _message(store, is_ros1, kind, *pose)
                writer.write(connection, time_ns, serialize(message, kind))
    return path


def _message(store, is_ros1, kind, stamp_ns, place, xyzw, child):
    def new(name, *values):
        return store.types[f"geometry_msgs/msg/{name}"](*values)

    stamp = store.types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9))
    header = store.types["std_msgs/msg/Header"](*[0] * is_ros1, stamp, "world")
    turn, still = new("Quaternion", *xyzw), new("Vector3", 0, 0, 0)
    pose = new("Pose", new("Point", *place), turn)
    uncertain = new("PoseWithCovariance", pose, np.zeros(36))
    twist = new("TwistWithCovariance", new("Twist", still, still), np.zeros(36))
    transform = new("Transform", new("Vector3", *place), turn)
    fields = [pose], [uncertain], [child, transform], [child, uncertain, twist]
    return store.types[kind](header, *fields[KINDS.index(kind)])
