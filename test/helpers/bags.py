"""Bags of the tiny recording, from lists of (topic, time, message)."""

import numpy as np
from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from helpers import tiny_recording as tiny

ROS1, ROS2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_HUMBLE)
ROS1.register(
    get_types_from_msg("geometry_msgs/TransformStamped[] transforms", "tf2_msgs/msg/TFMessage")
)
IMAGE, INFO, IMU = "/camera/image_raw", "/camera/camera_info", "/imu/data_raw"


def write(writer, messages):
    is_ros1, connections = isinstance(writer, rosbag1.Writer), {}
    with writer:
        for topic, time_ns, message in messages:
            kind = message.__msgtype__
            if topic not in connections:
                store = ROS1 if is_ros1 else ROS2
                connections[topic] = writer.add_connection(topic, kind, typestore=store)
            data = ROS2.serialize_cdr(message, kind)
            writer.write(
                connections[topic], time_ns, ROS2.cdr_to_ros1(data, kind) if is_ros1 else data
            )
    return writer.path


def ros2(path, messages, storage="SQLITE3", compression=None):
    writer = rosbag2.Writer(path, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    if compression:
        writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    return write(writer, messages)


def changed(messages, topic, change):
    return [(name, t, change(one) if name == topic else one) for name, t, one in messages]


def assert_intact(recording):
    """Reads both streams in step, as a run does."""
    samples = recording.imu_samples()
    for index, (frame, original) in enumerate(zip(recording.frames(), tiny.frames(), strict=True)):
        assert frame.stamp_ns == original.stamp_ns
        np.testing.assert_array_equal(frame.image, original.image)
        assert next(samples) == tiny.samples()[index]
    assert tuple(samples) == tiny.samples()[tiny.FRAME_COUNT :]
    assert recording.frame_count == tiny.FRAME_COUNT
    mounting = recording.calibration.mounting
    np.testing.assert_allclose(mounting.camera_from_imu, tiny.CAMERA_FROM_IMU, atol=1e-12)
    np.testing.assert_allclose(mounting.imu_in_camera, tiny.CALIBRATION.mounting.imu_in_camera)
    np.testing.assert_allclose(recording.calibration.camera.matrix, tiny.CAMERA.matrix)
