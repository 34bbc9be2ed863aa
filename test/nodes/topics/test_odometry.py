from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from helpers.jacobians import numerical_jacobian
from helpers.point_world import ROAMING, UNREVEALING, PointWorld
from helpers.rig import Rig, rotation_of
from helpers.waiting import wait_until
from nav_msgs.msg import Odometry, Path
from tf2_msgs.msg import TFMessage

from gyroless_ros.core.geometry.rotations import exp, log, norms
from gyroless_ros.core.values import Mounting
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.messages import BodyState
from gyroless_ros.nodes.topics.odometry import OdometryTopics, body_state
from gyroless_ros.nodes.topics.planar import on_floor
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS

BASE = Mounting(exp(np.array([0.3, -1.0, 0.5])), np.array([0.4, -0.2, 0.3]))


def xyz(point):
    return np.array([point.x, point.y, point.z])


def by_stamp(received):
    return {messages.stamp_of(one): one for one in list(received)}


def test_the_twist_is_the_rate_of_the_bodys_pose_and_covariances_follow_the_lever_arm():
    now = PointWorld(ROAMING, points=300).run(1).attitudes[-1]
    state, turn = body_state(now, BASE), BASE.camera_from_imu

    def pose_after(shift, turn):
        moved = replace(
            now, position=now.position + shift, world_from_imu=turn @ now.world_from_imu
        )
        after = body_state(moved, BASE)
        return np.r_[after.position, log(after.rotation @ state.rotation.T)]

    spin = now.world_from_imu @ now.angular_velocity
    rates = numerical_jacobian(lambda t: pose_after(now.velocity * t, exp(spin * t)), 1)
    twist = rates.reshape(2, 3) @ state.rotation
    assert twist == pytest.approx(np.array([state.velocity, state.angular_velocity]), abs=1e-6)

    jacobian = numerical_jacobian(lambda error: pose_after(error[:3], exp(error[3:])), 6)
    expected = jacobian @ messages.blocks(now.position_covariance, now.covariance) @ jacobian.T
    assert state.pose_covariance == pytest.approx(expected, abs=1e-7)

    def twist_after(error):
        changes = {"velocity": now.velocity + error[:3]}
        after = body_state(
            replace(now, **changes, angular_velocity=now.angular_velocity + error[3:]), BASE
        )
        return np.r_[after.velocity, after.angular_velocity]

    jacobian = numerical_jacobian(twist_after, 6)
    given = messages.blocks(now.velocity_covariance, now.angular_velocity_covariance)
    assert state.twist_covariance == pytest.approx(jacobian @ given @ jacobian.T, abs=1e-7)
    assert state.rotation == pytest.approx(now.world_from_imu @ turn.T)


@pytest.mark.parametrize("is_level", [False, True])
def test_on_a_floor_the_twist_and_the_covariances_follow_the_flattened_pose(is_level):
    rng = np.random.default_rng(0)
    of_pose, of_twist = (root @ root.T for root in rng.normal(size=(2, 6, 6)))
    true = BodyState(exp(np.array([0.2, -0.3, 2.0])), *rng.normal(size=(3, 3)), of_pose, of_twist)
    flat = on_floor(true, is_level)
    assert flat.position.tolist() == [*true.position[:2], 0]
    assert flat.rotation[2] == pytest.approx([0, 0, 1] if is_level else true.rotation[2])

    def pose_after(error):
        moved = {"position": true.position + error[:3], "rotation": exp(error[3:]) @ true.rotation}
        after = on_floor(true._replace(**moved), is_level)
        return np.r_[after.position, log(after.rotation @ flat.rotation.T)]

    jacobian = numerical_jacobian(pose_after, 6)
    assert flat.pose_covariance == pytest.approx(jacobian @ of_pose @ jacobian.T, abs=1e-5)
    jacobian = np.kron(np.eye(2), flat.rotation.T) @ jacobian @ np.kron(np.eye(2), true.rotation)
    twist = jacobian @ np.r_[true.velocity, true.angular_velocity]
    assert np.r_[flat.velocity, flat.angular_velocity] == pytest.approx(twist, abs=1e-6)
    assert flat.twist_covariance == pytest.approx(jacobian @ of_twist @ jacobian.T, abs=1e-5)
    assert np.linalg.eigvalsh([flat.pose_covariance, flat.twist_covariance]).min() > 1e-7


@pytest.mark.parametrize("translates", [False, True])
def test_odometry_is_the_bases_and_reaches_tf_only_on_request(ros, translates):
    rig, tf = Rig(ros), ros.collect(TFMessage, "/tf")
    odometry, paths = (
        ros.collect(Odometry, "/gyroless/odometry"),
        ros.collect(Path, "/gyroless/path"),
    )
    poses = ros.collect(PoseStamped, "/gyroless/pose")
    link = messages.transform(
        0, "base_link", messages.IMU_FRAME, BASE.camera_from_imu, BASE.imu_in_camera
    )
    ros.probe.create_publisher(TFMessage, "/tf_static", STATIC_QOS).publish(
        TFMessage(transforms=[link])
    )
    settings = {"base_frame": "base_link", "publish_translation": translates, "composed": True}
    ros.launch("attitude.launch.xml", calibration=rig.calibration_file, **settings)

    def common():
        heard = [by_stamp(one) for one in (odometry, poses, [m.transforms[0] for m in list(tf)])]
        stamps = set.intersection(*map(set, heard))
        found = [[one[stamp] for one in heard] for stamp in stamps]
        return next((row for row in found if norms(xyz(row[0].pose.pose.position)) > 0.005), None)

    rig.play_until(lambda: paths and len(paths[-1].poses) > 1)
    message, pose, link = rig.play_until(common)
    assert (message.header.frame_id, message.child_frame_id) == ("odom", "base_link")
    place, rotation = xyz(message.pose.pose.position), rotation_of(message.pose.pose.orientation)
    assert rotation_of(link.transform.rotation) == pytest.approx(rotation)
    assert xyz(link.transform.translation) == pytest.approx(place * translates)
    of_imu = place + rotation @ BASE.imu_in_camera
    assert xyz(pose.pose.position) == pytest.approx(of_imu * translates)
    assert norms(xyz(paths[-1].poses[0].pose.position)) < 0.1
    assert paths[-1].header.frame_id == "odom"
    for one in list(odometry):
        for covariance in (one.pose.covariance, one.twist.covariance):
            assert np.linalg.eigvalsh(covariance.reshape(6, 6)).min() > 0
    rig.play_until(lambda: ros.figure("/ekf", "scale sigma (%)"))


def test_an_unknown_scale_is_said_to_a_reader_and_a_long_path_stays_whole(ros):
    path, street = UNREVEALING["straight"]
    attitudes = PointWorld(path, points=400).run(4, **street).attitudes
    topics = OdometryTopics(ros.probe, "odom", is_on_tf=False)
    for attitude in attitudes:
        topics.follow(attitude, BASE, is_level=False)
    assert list(topics.faults()) == []
    ros.collect(Odometry, "/gyroless/odometry")
    assert wait_until(lambda: list(topics.faults()))[0].kind == "scale unknown"

    paths, last = ros.collect(Path, "/gyroless/path"), attitudes[-1]
    for step in range(1, 2000):
        changes = {"stamp_ns": last.stamp_ns + step * 10**7, "position": np.array([step, 0, 0])}
        topics.follow(replace(last, **changes, scale_sigma=0.05), BASE, is_level=False)
    assert list(topics.faults()) == []
    wait_until(lambda: paths and paths[-1].poses[-1].pose.position.x > 1900)
    along = [one.pose.position.x for one in paths[-1].poses]
    assert len(along) <= 400
    assert along[0] < 1
    assert np.diff(along).max() < 40
