"""The closed loop: a simulated robot that is steered only by our transform drives a square."""

from contextlib import suppress
from queue import Empty, SimpleQueue

import numpy as np
from helpers.rig import rotation_of
from helpers.square import CALIBRATION, Robot, by_wheels_alone, drive_square
from helpers.waiting import TIMEOUT, wait_until
from nav_msgs.msg import Odometry
from sensor_msgs.msg import CameraInfo, Image, Imu
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import yaw_of
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.messages import CAMERA_FRAME, IMU_FRAME
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS

SEED = 0
FRAMES_AT_REST = 20


class Drivers:
    """The robot's topics. Its clock moves on only when the nodes have answered a frame."""

    def __init__(self, ros, robot):
        self._robot, publisher = robot, ros.probe.create_publisher
        self._infos = publisher(CameraInfo, messages.CAMERA_INFO_TOPIC, 5)
        self._camera = publisher(Image, messages.IMAGE_TOPIC, 5)
        self._accelerometer = publisher(Imu, messages.ACCELEROMETER_TOPIC, 200)
        self._wheels = publisher(Odometry, "/odom", 50)
        self._static = publisher(TFMessage, "/tf_static", STATIC_QOS)
        self._static.publish(TFMessage(transforms=urdf()))
        self._answers = SimpleQueue()
        ros.probe.create_subscription(TFMessage, "/tf", lambda one: self._answers.put(one), 100)
        self.links, self.true_twists = [], {}

    def start(self):
        """Stand still until the first transform, for which ekf first listens for some seconds."""
        sensors = self._infos, self._camera, self._accelerometer, self._wheels
        wait_until(lambda: all(one.get_subscription_count() for one in sensors))
        for count in range(1, TIMEOUT):
            self._publish(self._robot.drive(0, 0))
            with suppress(Empty):
                self._await_link(TIMEOUT if self.links else 1)
            # More than are needed, so that the robot sets off at the same stamp on a busy machine.
            if self.links and count >= FRAMES_AT_REST:
                return
        raise AssertionError("no transform has come")

    def locate(self, wheels):
        self._publish(wheels)
        pose = self._await_link(TIMEOUT).transform
        return pose.translation.x, pose.translation.y, yaw_of(rotation_of(pose.rotation))

    def _publish(self, wheels):
        frame, samples = self._robot.sense()
        self.true_twists[frame.stamp_ns] = self._robot.twist
        for sample in wheels:
            self._wheels.publish(messages.wheel_message(sample, "base_link"))
        for sample in samples:
            self._accelerometer.publish(messages.sample_message(sample, IMU_FRAME))
        self._infos.publish(messages.camera_info(frame.stamp_ns, CAMERA_FRAME, CALIBRATION.camera))
        self._camera.publish(messages.image_message(frame.stamp_ns, CAMERA_FRAME, frame.image))

    def _await_link(self, timeout):
        while not self.links or messages.stamp_of(self.links[-1]) < self._robot.stamp_ns:
            self.links += self._answers.get(timeout=timeout).transforms
        return self.links[-1]


def urdf():
    """What robot_state_publisher would send: both sensors hang from the base."""
    mounting = CALIBRATION.mounting
    turn = mounting.base.camera_from_base.T
    camera = -turn @ mounting.base.base_in_camera
    imu = turn @ mounting.camera_from_imu, camera + turn @ mounting.imu_in_camera
    return [
        messages.transform(0, "base_link", "camera_link", np.eye(3), camera),
        messages.transform(0, "camera_link", CAMERA_FRAME, turn),
        messages.transform(0, "base_link", IMU_FRAME, *imu),
    ]


def test_a_robot_steered_by_our_tf_drives_a_square_that_its_wheels_alone_cannot(ros, seed=SEED):
    ros.launch("ground_robot.launch.xml", wheel_odometry="/odom")
    assert by_wheels_alone(seed)[-1] > 0.6

    robot = Robot(seed)
    drivers, odometry = Drivers(ros, robot), ros.collect(Odometry, "/gyroless/odometry")
    drivers.start()
    *corners, end = drive_square(robot, drivers.locate)
    print(f"truly missed the corners by {np.round(corners, 3)} m, and the start by {end:.3f} m")
    assert end < 0.15
    assert max(corners) < 0.25  # an error of scale alone would leave the square closed

    for link in drivers.links:
        place, turn = link.transform.translation, link.transform.rotation
        assert (link.header.frame_id, link.child_frame_id) == ("odom", "base_link")
        assert (place.z, turn.x, turn.y) == (0, 0, 0)

    heard = list(odometry)
    assert {(one.header.frame_id, one.child_frame_id) for one in heard} == {("odom", "base_link")}
    twists = [one.twist.twist for one in heard]
    estimated = np.array([(one.linear.x, one.angular.z, one.linear.y) for one in twists])
    true = np.array([(*drivers.true_twists[messages.stamp_of(one)], 0) for one in heard])
    # In the frame odom, three sides would be wrong by the whole speed.
    is_driving, is_turning = true[:, 0] > 0.6, true[:, 1] > 0.9
    assert np.quantile(np.abs(estimated - true)[is_driving], 0.9, axis=0).max() < 0.07
    # The camera and the accelerometer swing sideways at over 0.08 m/s, and the base does not.
    assert np.median(np.abs(estimated - true)[is_turning], axis=0).max() < 0.04
