"""A wheeled base beside the camera: its odometry going in, and a ground robot's coming out."""

import math
import time
from dataclasses import replace

import numpy as np
import pytest
from helpers.rig import FRAME_NS, Rig, rotation_of, tilt_between, watch
from nav_msgs.msg import Odometry, Path
from rclpy.qos import QoSProfile, ReliabilityPolicy
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import exp, level, yaw_of
from gyroless_ros.core.inputs.transforms import TransformTree
from gyroless_ros.core.values import BasePose, Mounting
from gyroless_ros.io.calibration import save_calibration
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS
from gyroless_ros.nodes.topics.wheeled_base import find_base
from gyroless_ros.nodes.topics.wheels import wheel_topic

IMU_IN_BASE = np.array([0.1, -0.05, 0.2])
DETECTOR = "/motion_detector"


class Robot:
    """A rig on a base that leans by a few degrees. Its attributes may change between frames."""

    def __init__(self, ros, child_frame):
        self.rig, self.packets = Rig(ros), watch(ros)
        self.rig.period, self.rig.is_held, self.rig.has_noise = 0.01, True, True
        self.odometry = ros.collect(Odometry, "/gyroless/odometry")
        self.tf = ros.collect(TFMessage, "/tf")
        self.base_from_imu = exp(np.array([0.05, -0.05, 0.5])) @ level(self.rig.up)
        mounting = self.rig.calibration.mounting
        turn = mounting.camera_from_imu @ self.base_from_imu.T
        self.base = BasePose(turn, mounting.imu_in_camera - turn @ IMU_IN_BASE)
        self.twist, self.late_ns, self.every = (0.0, 0.0, 0.0), 0, 1
        self._ros, self._child_frame, self._count = ros, child_frame, 0

    def start_driver(self, reliability):
        qos = QoSProfile(depth=50, reliability=reliability)
        self._driver = self._ros.probe.create_publisher(Odometry, "/base/odom", qos)

    def drive_until(self, condition):
        return self.rig.play_until(lambda: self._publish() or condition())

    @property
    def motion(self):
        return self.packets["motion_detector"][-1].value.motion

    def _publish(self):
        """It waits a little for the nodes, since frames that queue make late wheels seem prompt."""
        deadline, answers = time.monotonic() + 0.5, self.packets["ekf"]
        while answers and answers[-1].stamp_ns < self.rig.stamp_ns and time.monotonic() < deadline:
            time.sleep(0.002)
        self._count += 1
        if self._count % self.every == 0:
            stamp = messages.header(self.rig.stamp_ns - self.late_ns, "odom")
            message = Odometry(header=stamp, child_frame_id=self._child_frame)
            message.pose.pose.position.x = 1e-3 * self._count
            twist = message.twist.twist
            twist.linear.x, twist.linear.y, twist.angular.z = self.twist
            self._driver.publish(message)


def assert_is_flat_and_the_bases(robot):
    """The odometry and TF agree, and the accelerometer's own attitude keeps its tilt."""
    robot.drive_until(lambda: len(robot.tf) > 3)
    links = {messages.stamp_of(one.transforms[0]): one.transforms[0] for one in list(robot.tf)}
    message, attitude = (
        robot.drive_until(lambda heard=heard: _with_stamp(heard, max(links)))
        for heard in (robot.odometry, robot.rig.attitudes)
    )
    link, pose, twist = links[max(links)], message.pose.pose, message.twist.twist
    assert (link.header.frame_id, link.child_frame_id) == ("odom", "base_link")
    assert message.child_frame_id == "base_link"
    place, turn = link.transform.translation, link.transform.rotation
    assert (place.x, place.y) == pytest.approx((pose.position.x, pose.position.y))
    assert math.hypot(place.x, place.y) < np.linalg.norm(IMU_IN_BASE[:2]) / 2
    assert rotation_of(turn) == pytest.approx(rotation_of(pose.orientation))
    assert [place.z, turn.x, turn.y, pose.position.z] == [0] * 4
    assert [twist.linear.z, twist.angular.x, twist.angular.y] == pytest.approx([0] * 3, abs=1e-12)
    true = rotation_of(attitude.orientation) @ robot.base_from_imu.T
    assert 2 < tilt_between(true, np.eye(3)) < 8
    assert yaw_of(true) == pytest.approx(yaw_of(rotation_of(turn)))
    assert abs(yaw_of(true)) < 0.03


def _with_stamp(heard, stamp_ns):
    return next((one for one in list(heard) if messages.stamp_of(one) == stamp_ns), None)


def test_a_ground_robot_takes_its_base_from_tf_and_survives_every_fault_of_its_wheels(ros):
    robot = Robot(ros, "base_link")
    rig, paths = robot.rig, ros.collect(Path, "/gyroless/path")
    link = messages.transform(0, "base_link", messages.IMU_FRAME, robot.base_from_imu, IMU_IN_BASE)
    static = ros.probe.create_publisher(TFMessage, "/tf_static", STATIC_QOS)
    static.publish(TFMessage(transforms=[link]))
    settings = {"calibration": rig.calibration_file, "wheel_odometry": "/base/odom"}
    launch = ros.launch("ground_robot.launch.xml", **settings)
    rig.track()
    rig.play_until(lambda: ros.says(DETECTOR, "nothing publishes /base/odom; start the base's"))
    assert ros.status(DETECTOR).level == ros.status(DETECTOR).WARN
    assert list(launch.pids) == ["composed"]

    robot.start_driver(ReliabilityPolicy.BEST_EFFORT)
    robot.drive_until(lambda: ros.says(DETECTOR, "the linear twist of /base/odom is always zero"))
    said_ns = rig.stamp_ns
    robot.drive_until(lambda: robot.motion.stamp_ns > said_ns + 2 * FRAME_NS)
    assert len(robot.motion.wheels) == 0
    assert ros.figure(DETECTOR, "base pose from") == "TF"
    for name, expected in vars(robot.base).items():
        assert getattr(robot.motion.mounting.base, name) == pytest.approx(expected, abs=1e-5)

    robot.twist, robot.late_ns, robot.every = (1e-4, 2e-4, 3e-4), 8 * FRAME_NS, 4
    robot.drive_until(lambda: ros.says(DETECTOR, "has only 5.0 messages a second"))
    robot.drive_until(lambda: ros.says(DETECTOR, "the stamps of /base/odom lag the images"))
    assert not ros.says(DETECTOR, "always zero")
    ages, *twists = np.vstack([p.value.motion.wheels for p in robot.packets["motion_detector"]]).T
    assert ages.max() > 0.1
    assert tuple(one[-1] for one in twists) == robot.twist

    robot.late_ns, robot.every = 0, 1
    assert_is_flat_and_the_bases(robot)
    assert {one.pose.position.z for one in paths[-1].poses} == {0}

    link = messages.transform(
        0, "base_link", messages.IMU_FRAME, exp(np.array([0, 1.0, 0])) @ robot.base_from_imu
    )
    static.publish(TFMessage(transforms=[link]))
    robot.drive_until(lambda: ros.says("/ekf", "the wheels' base is tilted by"))
    robot.drive_until(lambda: ros.says("/ekf", "planar holds 'base_link' level, but it is tilted"))
    rig.play_until(lambda: ros.says(DETECTOR, "whose odometry has stopped"))
    rig.track()
    assert {packet.epoch for packet in robot.packets["ekf"]} == {0}


def test_a_robot_with_no_urdf_takes_its_base_from_the_calibration(ros):
    robot = Robot(ros, "")
    device = robot.rig.calibration
    device = replace(device, mounting=replace(device.mounting, base=robot.base))
    save_calibration(file := ros.folder / "robot.yaml", device)
    robot.start_driver(ReliabilityPolicy.RELIABLE)
    robot.twist = 1e-4, 0.0, 0.0
    ros.launch("ground_robot.launch.xml", calibration=file, wheel_odometry="base/odom")
    # The camera starts first, and the base's yaw must still start at zero.
    robot.rig.alter_sample = lambda sample: sample if len(robot.packets["ekf"]) > 2 else None
    assert_is_flat_and_the_bases(robot)
    robot.drive_until(lambda: ros.figure(DETECTOR, "base pose from") == "the calibration")
    robot.drive_until(lambda: len(robot.motion.wheels))


def test_tf_gives_the_base_by_either_sensor_and_is_refused_where_the_two_disagree():
    rng, frames = np.random.default_rng(0), ("base", "camera", "imu")
    (of_camera, of_imu, rectification), (camera, imu) = (
        [exp(one) for one in rng.normal(size=(3, 3))],
        rng.normal(size=(2, 3)),
    )
    turn = rectification @ of_camera.T
    mounting = Mounting(turn @ of_imu, turn @ (imu - camera))
    for link in ("camera", of_camera, camera), ("imu", of_imu, imu):
        tree = TransformTree()
        tree.add(TFMessage(transforms=[messages.transform(0, "base", *link)]))
        base = find_base(tree, frames, mounting, rectification)
        assert base.camera_from_base == pytest.approx(turn)
        assert base.base_in_camera == pytest.approx(-turn @ camera)
    tree.add(TFMessage(transforms=[messages.transform(0, "base", "camera", np.eye(3))]))
    with pytest.raises(GyrolessError, match="check that 'camera' is its optical frame"):
        find_base(tree, frames, mounting, rectification)


def test_a_topic_that_cannot_be_the_wheels_is_refused(ros):
    for topic, words in ("/gyroless/odometry", "our own output"), ("my-odom", "not a valid topic"):
        with pytest.raises(GyrolessError, match=words):
            wheel_topic(ros.probe, topic)
