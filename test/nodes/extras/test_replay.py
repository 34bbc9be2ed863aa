"""euroc.launch.xml and scripts/demo: the graph computes what `gyroless run` does."""

import os
import signal
from dataclasses import replace

import numpy as np
import pytest
from geometry_msgs.msg import PoseStamped
from helpers import ROOT
from helpers.hosts import two_hosts
from helpers.rig import rotation_of
from helpers.waiting import wait_until
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from rosbags.rosbag1 import Writer
from rosbags.typesys import Stores, get_typestore
from rosgraph_msgs.msg import Clock

from gyroless_ros import open_recording, track
from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import angle_of
from gyroless_ros.io.trajectory import read_trajectory
from gyroless_ros.nodes.topics import messages
from gyroless_ros.simulation import PHONE, SCENES, Simulation, resized


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """With a rolling shutter and a time offset, which CameraInfo and TF cannot carry.

    Its wheels start late, pause and end early. They are made up, but they change the estimate.
    """
    device = replace(PHONE, mounting=replace(PHONE.mounting, time_offset=0.012))
    folder = tmp_path_factory.mktemp("replay") / "pièce 007"
    Simulation(resized(replace(SCENES["room"], duration=3, calibration=device), 376)).write(folder)
    first_ns = next(open_recording(folder).frame_stamps())
    ticks = *range(15, 60), *range(85, 130)
    rows = (f"{first_ns + tick * 20_000_000},{0.002 * tick},0.1\n" for tick in ticks)
    (folder / "mav0/odom0").mkdir()
    (folder / "mav0/odom0/data.csv").write_text("".join(rows))
    return folder


def assert_equals_offline(output, recording, method="full", calibration=None):
    graph = read_trajectory(output)
    offline = list(track(open_recording(recording, calibration), method))
    assert graph.stamps_ns.tolist() == [attitude.stamp_ns for attitude in offline]
    pairs = zip(graph.rotations, offline, strict=True)
    assert np.degrees(max(angle_of(ours.T @ one.world_from_imu) for ours, one in pairs)) < 0.01
    positions = [np.zeros(3) if one.position is None else one.position for one in offline]
    assert np.abs(graph.positions - positions).max() < 1e-3


def test_the_demo_runs_five_processes_on_a_real_clip(ros, shared):
    recording, output = shared("data/euroc_MH_03_start"), ros.folder / "out.tum"
    demo = ros.start(ROOT / "scripts" / "demo", recording, "--output", output, "rate:=0")
    assert demo.wait(400) == 0
    assert "RMSE" in demo.output
    assert str(output.with_suffix(".png")) in demo.output
    assert output.with_suffix(".png").stat().st_size > 0
    assert_equals_offline(output, recording)


def test_five_processes_publish_clock_and_truth_and_end_by_themselves(ros, recording):
    clock = ros.collect(Clock, "/clock")
    truths = ros.collect(PoseStamped, "/gyroless/ground_truth")
    poses = ros.collect(PoseStamped, "/gyroless/pose")
    launch = ros.launch("euroc.launch.xml", recording=recording, method="paper")
    assert launch.wait() == 0
    assert len(set(launch.pids.values())) == 7
    assert_equals_offline(ros.folder / "attitude.tum", recording, "paper")
    assert clock
    truth, pose = (rotation_of(topic[-1].pose.orientation) for topic in (truths, poses))
    assert np.degrees(angle_of(truth.T @ pose)) < 10


def test_one_process_replays_a_bag(ros, recording):
    bag = ros.folder / "bag"
    assert main(["convert", str(recording), "-o", str(bag)]) == 0
    wheels = {"wheel_topic": open_recording(bag).wheel_source, "wheel_odometry": "/base/odom"}
    played = ros.collect(Odometry, "/base/odom")
    poses = ros.collect(PoseStamped, "/gyroless/pose")
    settings = {"composed": True, "rate": 2, "output_rate": 100}
    launch = ros.launch("euroc.launch.xml", recording=bag, **settings, **wheels)
    assert launch.wait() == 0
    stamps = [messages.stamp_of(one) for one in poses]
    assert np.diff(stamps).min() > 0
    assert set(stamps) - set(open_recording(bag).frame_stamps())
    assert_equals_offline(ros.folder / "attitude.tum", bag)
    assert played[-1].twist.twist.linear.x == pytest.approx(0.002 * 129)


def test_a_ros_1_bag_as_euroc_distributes_them_needs_no_calibration(ros):
    simulation, bag = Simulation(replace(SCENES["room"], duration=0.5)), ros.folder / "flight.bag"
    ros1, ros2 = get_typestore(Stores.ROS1_NOETIC), get_typestore(Stores.ROS2_JAZZY)
    streams = {
        ("/cam0/image_raw", "sensor_msgs/msg/Image"): [
            messages.image_message(frame.stamp_ns, "cam0", frame.image)
            for frame in simulation.frames()
        ],
        ("/imu0", "sensor_msgs/msg/Imu"): [
            messages.sample_message(sample, "imu4") for sample in simulation.imu_samples()
        ],
    }
    with Writer(bag) as writer:
        for (topic, kind), stream in streams.items():
            connection = writer.add_connection(topic, kind, typestore=ros1)
            for message in stream:
                data = ros2.cdr_to_ros1(serialize_message(message), kind)
                writer.write(connection, messages.stamp_of(message), data)
    launch = ros.launch("euroc.launch.xml", recording=bag, composed=True, rate=0)
    assert launch.wait() == 0
    assert "EuRoC's is used" in launch.output
    assert_equals_offline(ros.folder / "attitude.tum", bag, calibration=ROOT / "config/euroc.yaml")


def test_two_hosts_with_a_lossy_link_lose_nothing(ros, recording, require):
    require(os.environ.get("GYROLESS_ISOLATED"), "the right to make network namespaces")
    output = ros.folder / "out.tum"
    with two_hosts(loss_percent=1) as link:
        robot, base = link.hosts
        children = [
            ros.launch("attitude.launch.xml", robot, estimator=False, replay=True),
            ros.node("player", robot, recording=recording, replay=True, rate=0),
            ros.launch("attitude.launch.xml", base, tracker=False, composed=True, replay=True),
            ros.node("recorder", base, output=output, replay=True),
        ]
        assert [child.wait(200) for child in children] == [0] * 4
        assert link.packets_lost() > 0
    assert_equals_offline(output, recording)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"recording": "nowhere"}, "nowhere does not exist"),
        ({"calibration": "absent.yaml"}, "absent.yaml"),
        ({"output": "."}, "is a folder"),
    ],
)
def test_a_failure_is_named_and_spares_the_old_output(ros, recording, arguments, words):
    (ros.folder / "attitude.tum").write_text("precious")
    launch = ros.launch("euroc.launch.xml", **{"recording": recording, "composed": 1, **arguments})
    assert launch.wait() == 1
    assert words in launch.output
    assert "Traceback" not in launch.output
    assert (ros.folder / "attitude.tum").read_text() == "precious"


def test_ctrl_c_leaves_a_readable_output_and_no_orphan(ros, recording):
    launch = ros.launch("euroc.launch.xml", recording=recording, composed=True, rate=0.03)
    wait_until(lambda: int(ros.figure("/recorder", "attitudes") or 0) >= 2)
    launch.signal(signal.SIGINT)
    assert launch.wait() == 130
    assert len(read_trajectory(ros.folder / "attitude.tum")) >= 2
    assert "Traceback" not in launch.output
    for pid in launch.pids.values():
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
