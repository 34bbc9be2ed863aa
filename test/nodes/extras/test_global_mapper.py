"""`world:=map`, `map:=` and `save_map:=` over real DDS."""

import math
import re
import signal
from dataclasses import replace
from itertools import islice

import cv2
import numpy as np
import pytest
from geometry_msgs.msg import PoseWithCovarianceStamped
from helpers.rig import FRAME_NS, Rig, rotation_of
from helpers.waiting import wait_until
from nav_msgs.msg import Path
from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Bool
from std_srvs.srv import Trigger
from tf2_msgs.msg import TFMessage

from gyroless_ros import Pipeline, open_recording
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.rotations import UP, exp, level, yaw_of
from gyroless_ros.core.inputs.ordering import paired
from gyroless_ros.io.map_file import load_map, save_map
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.nodes.runtime.settings import MapSettings, OdometrySettings, OutputSettings
from gyroless_ros.nodes.topics import messages
from gyroless_ros.nodes.topics.map_files import check_frames
from gyroless_ros.nodes.topics.map_outputs import LATCHED
from gyroless_ros.nodes.topics.tf_listener import STATIC_QOS
from gyroless_ros.simulation import SCENES, Simulation, resized


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A recording that ends in a pan. Beside it are a mask, and a map of what came before."""

    def path(times):
        rotations, positions = SCENES["room"].path(times)
        yaws = 0.6 * (1 - np.cos(np.pi * np.clip((times - 2.5) / 2, 0, 1)))
        return np.array([exp(yaw * UP) for yaw in yaws]) @ rotations, positions

    folder = tmp_path_factory.mktemp("maps") / "room"
    scene = replace(SCENES["room"], path=path, duration=4.5, frame_rate=10)
    Simulation(resized(scene, 376)).write(folder)
    mask = np.full((240, 376), 255, np.uint8)
    mask[:, :60] = 0
    cv2.imwrite(str(folder.with_name("mask.png")), mask)
    save_map(offline(folder, 25, mapping=True)[1], folder.with_name("room.map"))
    return folder


def offline(folder, frame_count=None, **options):
    recording = open_recording(folder)
    pipeline = Pipeline(recording.calibration, **options)
    pairs = paired(recording.frames(), recording.imu_samples(), 0.0)
    return pipeline.step_many(islice(pairs, frame_count)), pipeline.current_map()


def test_a_replay_localises_in_a_map_and_extends_it_as_the_pipeline_does(ros, room):
    saved, mask = room.with_name("room.map"), room.with_name("mask.png")
    files = {"recording": room, "map": saved, "save_map": "larger.map", "mask": mask}
    files["frame"] = "camera"
    launch = ros.launch("euroc.launch.xml", composed=True, rate=0, **files)
    attitudes, expected = offline(room, saved_map=load_map(saved), mask=cv2.imread(str(mask), 0))
    assert launch.wait() == 0

    first = [one.localisation.is_localised for one in attitudes].index(True)
    rows, graph = attitudes[first:], read_trajectory(ros.folder / "attitude.tum")
    assert first > 0
    assert graph.stamps_ns.tolist() == [one.stamp_ns for one in rows]
    assert np.abs(graph.positions - [one.in_map().camera_position for one in rows]).max() < 1e-5
    assert np.abs(graph.rotations - [one.in_map().world_from_camera for one in rows]).max() < 1e-5
    assert np.abs(graph.positions - [one.camera_position for one in rows]).max() > 1e-3
    larger = load_map(ros.folder / "larger.map")
    assert len(larger) > len(load_map(saved))
    assert np.allclose(larger.poses, expected.poses, atol=1e-6)
    assert np.array_equal(larger.features.descriptors, expected.features.descriptors)


def test_a_bad_map_ends_a_replay_with_one_error(ros, room):
    (ros.folder / "cut.map").write_bytes(room.with_name("room.map").read_bytes()[:-1])
    files = {"recording": room, "map": "cut.map", "save_map": "cut.map"}
    launch = ros.launch("euroc.launch.xml", composed=True, **files)
    assert launch.wait() == 1
    assert launch.output.count("cut.map is cut short") == 1
    assert not re.search("Traceback|did not", launch.output)
    assert not (ros.folder / "attitude.tum").exists()


class Robot:
    """A rig on a base whose odometry is another node's. That one is stamped between the frames."""

    def __init__(self, ros):
        self.rig = Rig(ros)
        self.base_from_imu = exp(2.0 * UP) @ level(self.rig.up)
        link = messages.transform(0, "base", messages.IMU_FRAME, self.base_from_imu, (0.3, 0, 0.2))
        self._static = ros.probe.create_publisher(TFMessage, "/tf_static", STATIC_QOS)
        self._static.publish(TFMessage(transforms=[link]))
        self.tf = ros.probe.create_publisher(TFMessage, "/tf", 100)
        self._heard = ros.collect(TFMessage, "/tf", 1000)
        self._start_ns, self.is_dark, lit = self.rig.stamp_ns, False, self.rig.make_image

        def make_image(stamp_ns, image):
            later_ns = stamp_ns + FRAME_NS // 3
            link = messages.transform(later_ns, "wheels", "base", *self.odometry(later_ns))
            self.tf.publish(TFMessage(transforms=[link]))
            return lit(stamp_ns, 0 * image if self.is_dark else image)

        self.rig.make_image = make_image

    def odometry(self, stamp_ns):
        seconds = (stamp_ns - self._start_ns) * 1e-9
        return exp((1 + 0.2 * seconds) * UP), np.array([5 + 0.5 * seconds, -2, 0])

    @property
    def corrections(self):
        links = (link for message in list(self._heard) for link in message.transforms)
        return [link for link in links if link.header.frame_id == "site"]


def xyz(point):
    return np.array([point.x, point.y, point.z])


def test_a_live_robot_is_localised_beside_another_node_s_odometry(ros, room):
    """These share one test because a live graph takes seconds to start."""
    target = ros.folder / "room.map"
    target.write_bytes(original := room.with_name("room.map").read_bytes())
    robot = Robot(ros)
    rig, robot.is_dark = robot.rig, True
    frames = {"fixed_frame": "wheels", "base_frame": "base", "map_frame": "site"}
    files = {"calibration": rig.calibration_file, "map": target, "save_map": target}
    launch = ros.launch(
        "attitude.launch.xml", composed=1, publish_tf=0, publish_map_tf=1, **frames, **files
    )
    statuses = ros.collect(Bool, "/gyroless/localised", STATIC_QOS)  # latched, and keeps them all
    places = ros.collect(PointCloud2, "/gyroless/saved_places", LATCHED)
    poses = ros.collect(PoseWithCovarianceStamped, "/gyroless/map_pose")
    paths = ros.collect(Path, "/gyroless/map_path")
    hints = ros.probe.create_publisher(PoseWithCovarianceStamped, "/initialpose", 1)

    def save(name=None):
        if name is not None:
            given = [Parameter("save_map", value=name).to_parameter_msg()]
            answer = ros.call(SetParameters, "/global_mapper/set_parameters", parameters=given)
            assert answer.results[0].successful
        return ros.call(Trigger, "/gyroless/save_map")

    def hint(frame, x, answer):
        message = PoseWithCovarianceStamped(header=messages.header(0, frame))
        message.pose.pose = messages.pose(exp(0.5 * UP), (x, 7, 0))
        hints.publish(message)
        rig.play_until(lambda: answer in launch.output or ros.says("/global_mapper", answer))

    # In the dark, it publishes no pose and leaves the map alone.
    rig.is_held = True
    rig.play_until(lambda: ros.says("/global_mapper", "not localised") and statuses and places)
    assert (statuses[-1].data, places[-1].width) == (False, len(load_map(target)))
    assert "no place of" in save().message
    assert (target.read_bytes(), poses, robot.corrections) == (original, [], [])

    # A hint is the base's pose, and becomes the camera's.
    wait_until(hints.get_subscription_count)
    hint("wheels", 40, "it is in the frame 'wheels'")
    hint("site", math.nan, "needs a finite position")
    hint("site", 40, "initialpose puts the camera")
    hinted = re.search(r"near x (\S+) m, y (\S+) m, with a heading of (\S+)°", launch.output)
    turn, camera = rig.calibration.mounting.camera_pose(robot.base_from_imu, np.array([0.3, 0, 0]))
    x, y, _ = exp(0.5 * UP) @ turn[:, 2]
    assert float(hinted[3]) == pytest.approx(math.degrees(math.atan2(y, x)), abs=3)
    offset = float(hinted[1]) - 40, float(hinted[2]) - 7
    assert offset == pytest.approx((exp(0.5 * UP) @ camera)[:2], abs=0.03)

    # That hint was wrong. The correction puts the other node's odometry on our pose in the map.
    robot.is_dark = rig.is_held = False
    rig.play_until(lambda: len(robot.corrections) > 5 and paths and len(paths[-1].poses) > 1)
    assert statuses[-1].data
    assert {poses[-1].header.frame_id, paths[-1].header.frame_id} == {"site"}
    link = robot.corrections[-1]
    stamp_ns = messages.stamp_of(link) - 10**9
    pose = wait_until(lambda: [one for one in poses if messages.stamp_of(one) == stamp_ns])[0]
    site_from_wheels, in_map = rotation_of(link.transform.rotation), pose.pose.pose
    rotation, position = robot.odometry(stamp_ns)
    assert link.child_frame_id == "wheels"
    assert np.allclose(site_from_wheels[2], UP)
    assert np.allclose(
        site_from_wheels @ position + xyz(link.transform.translation), xyz(in_map.position)
    )
    assert abs(yaw_of(rotation_of(in_map.orientation) @ (site_from_wheels @ rotation).T)) < 1e-6
    assert np.linalg.norm(xyz(in_map.position)) < 5

    # The map outlasts a reset.
    count = len(statuses)
    ros.call(Trigger, "/gyroless/reset")
    rig.play_until(lambda: [one.data for one in statuses[count:]][:2] == [False, True])

    # It gives way to another localiser.
    rival = TFMessage(transforms=[messages.transform(rig.stamp_ns, "lidar", "wheels", np.eye(3))])
    rig.play_until(lambda: robot.tf.publish(rival) or ros.says("/global_mapper", "'lidar'"))
    since_ns = rig.stamp_ns
    rig.play_until(lambda: messages.stamp_of(poses[-1]) > since_ns + 3 * FRAME_NS)
    assert messages.stamp_of(robot.corrections[-1]) - 10**9 <= since_ns

    # A failure to save comes back, and Ctrl-C saves.
    assert "set the parameter save_map" in save(3).message
    assert not save(str(rig.calibration_file)).success
    assert save("later.map").success
    (ros.folder / "later.map").unlink()
    launch.signal(signal.SIGINT)
    assert launch.wait() == 130
    before, later = load_map(target), load_map(ros.folder / "later.map")
    assert np.array_equal(later.poses[: len(before)], before.poses)
    assert "Traceback" not in launch.output


def test_the_arguments_of_nav2_and_gazebo_ask_for_no_map(ros):
    node = ros.node("global_mapper", world="house.sdf", map="house.yaml")
    assert node.wait() == 0
    assert "ignoring world:=house.sdf" in node.output
    assert "ignoring map:=house.yaml" in node.output


@pytest.mark.parametrize(
    ("frames", "words"),
    [
        ({"fixed_frame": "/map"}, "differs from fixed_frame"),
        ({"reverse_tf": True}, "a second parent"),
        ({}, "set publish_translation to true"),
    ],
)
def test_frames_that_cannot_hang_from_the_map_are_refused(frames, words):
    with pytest.raises(GyrolessError, match=words):
        check_frames(MapSettings(publish_map_tf=True), OutputSettings(**frames), OdometrySettings())
