"""The bytes that the nodes write and read are standard messages, and lose nothing."""

import array
import struct
from dataclasses import dataclass, fields, is_dataclass, replace

import numpy as np
import pytest
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from nav_msgs.msg import Odometry, Path
from rclpy.serialization import deserialize_message, serialize_message
from sensor_msgs.msg import CompressedImage, Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.transforms import Link, link_of
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import PRESETS
from gyroless_ros.core.stages.ekf import AttitudeFilter
from gyroless_ros.core.stages.feature_tracker import FeatureTracker
from gyroless_ros.core.stages.local_mapper import LocalMapper
from gyroless_ros.core.stages.motion_detector import MotionDetector
from gyroless_ros.core.stages.relative_pose import PoseEstimator
from gyroless_ros.core.values import ImuSample, Status, Tracks, WheelSample
from gyroless_ros.nodes.runtime import cdr
from gyroless_ros.nodes.runtime.channels import MotionReport
from gyroless_ros.nodes.runtime.wire import Packet, decode, encode
from gyroless_ros.nodes.topics import messages
from gyroless_ros.simulation import SCENES, Simulation, resized

STAMPS = st.integers(0, 2**31 * 10**9 - 1)
TEXTS = st.text(st.characters(min_codepoint=1, max_codepoint=0xD7FF), max_size=12)
INT64 = st.integers(-(2**63), 2**63 - 1)
DTYPES = st.sampled_from(["?", "u1", "i2", "u4", "i8", "f4", "f8"])
ARRAYS = arrays(DTYPES, array_shapes(min_side=0, max_side=4))


@dataclass
class Inner:
    status: Status
    terms: tuple[float, ...]


@dataclass
class Anything:
    stamp_ns: int
    whole: int
    real: float
    flag: bool
    text: str
    ids: Array
    table: Array | None
    inner: Inner | None


def assert_same(one, other):
    if is_dataclass(one):
        assert type(one) is type(other)
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, np.ndarray):
        assert (one.dtype, one.shape) == (other.dtype, other.shape)
        assert one.tobytes() == other.tobytes()
    else:
        assert one == other or (one != one and other != other)  # NaN is a value too


def through_rclpy(data):
    return serialize_message(deserialize_message(data, PointCloud2))


@given(
    st.builds(
        Anything,
        STAMPS,
        INT64,
        st.floats(allow_nan=False),
        st.booleans(),
        TEXTS,
        arrays("i8", st.integers(0, 4)),
        st.none() | ARRAYS,
        st.none() | st.builds(Inner, st.sampled_from(Status), st.tuples(st.floats(0, 1))),
    ),
    TEXTS,
    INT64,
    st.booleans(),
)
def test_any_value_survives_a_pass_through_rclpy(value, frame_id, epoch, shares_stamp):
    packet = Packet(value.stamp_ns if shares_stamp else 7, frame_id, value, epoch)
    restored = decode(through_rclpy(encode(packet)), Anything)
    assert_same(packet, restored)
    assert restored.value.inner is None or type(restored.value.inner.status) is Status


def test_a_packet_may_hold_nothing():
    assert decode(encode(Packet(5, "odom", None, 3)), Tracks) == Packet(5, "odom", None, 3)


@pytest.mark.parametrize("method", ["full", "paper"])
def test_what_the_stages_give_survives_and_tracks_are_a_point_each(method):
    recording = Simulation(resized(replace(SCENES["room"], duration=1), 376))
    device, settings = recording.calibration, (Parameters(), PRESETS[method])
    tracker = FeatureTracker(device.camera, device.readout_time, *settings)
    detector, ekf = MotionDetector(device.mounting, settings[0]), AttitudeFilter(*settings)
    poser, mapper, local_map = PoseEstimator(settings[1]), LocalMapper(*settings), None
    samples = recording.imu_samples()  # the first step takes them all
    for frame in recording.frames():
        tracks = tracker.step(frame)
        motion = detector.step(tracks, samples, ekf.state)
        pose = poser.step(tracks, motion, local_map)
        attitude = ekf.step(pose, motion, local_map)
        local_map = mapper.step(tracks, pose, ekf.state)
        for value in (tracks, MotionReport(motion, ekf.state), pose, attitude, local_map, device):
            packet = Packet(frame.stamp_ns, "camera", value)
            assert_same(packet, decode(encode(packet), type(value)))

    tracks = replace(tracks, keypoints=None)
    cloud = deserialize_message(encode(Packet(tracks.stamp_ns, "", tracks)), PointCloud2)
    offsets = {field.name: field.offset for field in cloud.fields}
    assert cloud.width == len(tracks.ids) > 0
    assert len(cloud.data) == cloud.row_step == cloud.width * cloud.point_step
    last = cloud.data[-cloud.point_step :]
    assert struct.unpack_from("<d", last, offsets["ids[n]:int64"]) == (tracks.ids[-1],)
    assert struct.unpack_from("<2f", last, offsets["pixels[n,2]"]) == tuple(tracks.pixels[-1])


@given(STAMPS, TEXTS, st.tuples(*[st.floats(-99, 99)] * 3))
def test_sensor_messages_are_read_as_rclpy_wrote_them(stamp_ns, frame_id, specific_force):
    message = messages.sample_message(ImuSample(stamp_ns, specific_force, (1, 2, 3)), frame_id)
    assert cdr.read_imu(serialize_message(message)) == (
        ImuSample(stamp_ns, specific_force),
        frame_id,
    )

    pixels = np.arange(15, dtype=np.uint8).reshape(3, 5)
    image = cdr.read_image(serialize_message(messages.image_message(stamp_ns, frame_id, pixels)))
    assert image == (stamp_ns, frame_id, pixels.tobytes(), ("mono8", 5, 3, 5, False), "")

    message = CompressedImage(header=message.header, format="png", data=array.array("B", b"abc"))
    image = cdr.read_compressed_image(serialize_message(message))
    assert image == (stamp_ns, frame_id, b"abc", None, "png")


@given(STAMPS, TEXTS, TEXTS, st.tuples(*[st.floats(-99, 99)] * 3))
def test_wheel_odometry_is_read_and_written_as_rclpy_does(stamp_ns, parent, child, speeds):
    sample = WheelSample(stamp_ns, *speeds)
    message = deserialize_message(messages.wheel_message(sample, child), Odometry)
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    assert (messages.stamp_of(message), linear.x, angular.z, linear.y) == sample
    message.header.frame_id, message.pose.pose.position.y = parent, 2.0
    linear.z = angular.x = angular.y = 7.0
    pose = 0, 2, 0, 0, 0, 0, 1
    assert cdr.read_odometry(serialize_message(message)) == (sample, child.lstrip("/"), pose)


@given(STAMPS, TEXTS, TEXTS)
def test_output_messages_are_read_by_rclpy_as_they_were_written(stamp_ns, parent, child):
    numbers = np.arange(85.0)
    imu = deserialize_message(cdr.write_stamped(stamp_ns, [parent], numbers[:37]), Imu)
    assert (messages.stamp_of(imu), imu.header.frame_id) == (stamp_ns, parent)
    assert (imu.orientation.x, imu.linear_acceleration_covariance[-1]) == (0, 36)

    data = cdr.write_stamped(stamp_ns, [parent, child], numbers[:7], numbers[7:].reshape(-1, 6))
    odometry = deserialize_message(data, Odometry)
    assert (odometry.header.frame_id, odometry.child_frame_id) == (parent, child)
    assert (odometry.pose.pose.orientation.w, odometry.twist.covariance[-1]) == (6, 84)

    link = Link(stamp_ns, parent.lstrip("/"), child.lstrip("/"), tuple(numbers[:7]))
    (read,) = deserialize_message(cdr.write_transform(link), TFMessage).transforms
    assert link_of(read) == link

    data = cdr.write_diagnostics(stamp_ns, DiagnosticStatus.WARN, [parent, child, "id"], {child: 3})
    (status,) = deserialize_message(data, DiagnosticArray).status
    assert (status.level, status.name, status.message) == (DiagnosticStatus.WARN, parent, child)
    assert (status.hardware_id, status.values) == ("id", [KeyValue(key=child, value="3")])


@given(st.text("abc/_", max_size=9), st.lists(st.integers(0, 2**60), max_size=4))
def test_a_path_is_written_and_read_as_rclpy_does(frame_id, stamps):
    positions = np.arange(3.0 * len(stamps)).reshape(-1, 3)
    pairs = zip(stamps, positions, strict=True)
    poses = [messages.stamped_pose(stamp, frame_id, np.eye(3), place) for stamp, place in pairs]
    path = Path(header=messages.header(7, frame_id), poses=poses)
    written = cdr.write_path(7, frame_id, np.array(stamps, np.int64), positions)
    assert deserialize_message(written, Path) == path
    assert np.array_equal(cdr.read_path(serialize_message(path)), positions)
