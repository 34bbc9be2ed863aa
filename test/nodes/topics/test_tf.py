"""The robot's TF tree comes to no harm, whatever the order in which things start."""

import os
import signal
import time

import numpy as np
import pytest
from helpers.rig import Rig, rotation_of
from helpers.waiting import wait_until
from nav_msgs.msg import Odometry
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import angle_of, exp, level
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS

BASE_FROM_IMU = exp(np.array([0.3, -1.0, 0.5]))


class Robot:
    """A rig at rest, with the TF publishers of a robot."""

    def __init__(self, ros):
        self.rig, self._heard = Rig(ros), ros.collect(TFMessage, "/tf", 1000)
        self.rig.is_held = True
        self._static = ros.probe.create_publisher(TFMessage, "/tf_static", STATIC_QOS)
        self._moving = ros.probe.create_publisher(TFMessage, "/tf", 100)

    def describe(self, *above):
        """Link the accelerometer to base_link, and that to the frames above it."""
        links = [messages.transform(0, "base_link", messages.IMU_FRAME, BASE_FROM_IMU)]
        links += [messages.transform(0, parent, "base_link", np.eye(3)) for parent in above]
        self._static.publish(TFMessage(transforms=links))

    def drive(self):
        """Wheel odometry, which is told from ours by its position."""
        link = messages.transform(self.rig.stamp_ns, "odom", "base_link", np.eye(3), (1, 0, 0))
        self._moving.publish(TFMessage(transforms=[link]))

    @property
    def ours(self):
        links = (link for message in list(self._heard) for link in message.transforms)
        return [link for link in links if link.transform.translation.x == 0]

    @property
    def frames(self):
        return {(link.header.frame_id, link.child_frame_id) for link in self.ours}


def start(ros, robot, name, **arguments):
    if name == "marg":
        robot.rig.alter_sample = lambda sample: sample._replace(angular_velocity=(0, 0, 1e-4))
    else:
        arguments = {"calibration": robot.rig.calibration_file, "composed": True, **arguments}
    return ros.launch(f"{name}.launch.xml", **arguments)


def yaw_of(rotation):
    return np.degrees(angle_of(level(rotation[2]).T @ rotation))


def spread_of(attitudes):
    *earlier, last = (rotation_of(one.orientation) for one in attitudes)
    return max(np.degrees(angle_of(one.T @ last)) for one in earlier)


@pytest.mark.parametrize(("name", "node"), [("attitude", "/ekf"), ("marg", "/marg")])
def test_a_late_static_tree_is_awaited_and_wheel_odometry_is_left_alone(ros, name, node):
    robot = Robot(ros)
    odometry = ros.collect(Odometry, "/gyroless/odometry")
    start(ros, robot, name, **{"planar": True} if name == "attitude" else {})
    robot.rig.play_until(lambda: robot.rig.attitudes)
    robot.rig.track(5)
    robot.describe()
    robot.rig.play_until(lambda: len(robot.ours) > 30)
    assert robot.frames == {("odom", "base_link")}
    if name == "attitude":  # base_link is level on a floor, but the accelerometer need not be
        assert rotation_of(robot.ours[-1].transform.rotation)[2] == pytest.approx([0, 0, 1])
        of_imu = rotation_of(odometry[-1].pose.pose.orientation)
        assert of_imu[2] == pytest.approx(robot.rig.up, abs=0.1)

    words = "another node publishes 'odom' → 'base_link'"
    robot.rig.play_until(lambda: robot.drive() or ros.says(node, words))
    assert ros.says(node, "enable_odom_tf: false")
    silent_since_ns = robot.rig.stamp_ns
    robot.rig.track(30)  # though the wheels have fallen silent too
    assert max(map(messages.stamp_of, robot.ours)) <= silent_since_ns


@pytest.mark.parametrize("reverse", [False, True])
def test_not_one_transform_fights_odometry_that_was_there_first(ros, reverse):
    robot = Robot(ros)
    robot.describe()
    start(ros, robot, "attitude", reverse_tf=reverse)
    robot.rig.play_until(lambda: robot.drive() or ros.says("/ekf", "not publishing TF"))
    assert ros.says("/ekf", "another node")
    robot.rig.track()
    assert robot.ours == []


def test_base_frame_is_awaited_and_keeps_its_zero_yaw_across_a_restart(ros):
    robot = Robot(ros)
    launch = start(ros, robot, "attitude", base_frame="base_link", composed=False, respawn=True)
    rig = robot.rig
    rig.play_until(lambda: ros.says("/ekf", "waiting for TF to link base_frame 'base_link'"))
    assert yaw_of(rotation_of(rig.track().orientation) @ BASE_FROM_IMU.T) > 10
    assert robot.ours == []

    robot.describe()
    rig.play_until(lambda: robot.ours)
    assert yaw_of(rotation_of(robot.ours[0].transform.rotation)) < 0.5
    rig.stop()
    rig.track(40)
    rig.play_until(lambda: spread_of(rig.attitudes[-40:]) < 0.2)
    before = rotation_of(rig.attitudes[-1].orientation)
    assert yaw_of(before @ BASE_FROM_IMU.T) > 3

    os.kill(launch.pids["ekf"], signal.SIGKILL)
    time.sleep(0.2)
    count, first = len(robot.ours), len(rig.attitudes)
    rig.play_until(lambda: len(robot.ours) > count)
    after = [rotation_of(one.orientation) for one in rig.attitudes[first:]]
    after.append(rotation_of(robot.ours[-1].transform.rotation) @ BASE_FROM_IMU)
    assert max(np.degrees(angle_of(one.T @ before)) for one in after) < 2
    assert robot.frames == {("odom", "base_link")}


def test_a_base_frame_that_has_a_parent_gets_no_second_one(ros):
    robot = Robot(ros)
    robot.describe("base_footprint")
    start(ros, robot, "marg", base_frame="base_link")
    robot.rig.play_until(lambda: ros.says("/marg", "set base_frame to 'base_footprint'"))
    assert robot.ours == []
    first = rotation_of(robot.rig.attitudes[0].orientation)
    assert yaw_of(first @ BASE_FROM_IMU.T) < 0.5
    wait_until(lambda: ros.figure("/marg", "yaw") == "relative")
