import numpy as np
import pytest
from helpers import pose_bags
from helpers.pose_bags import DELAY_NS, KINDS, rows
from scipy.spatial.transform import Rotation

from gyroless_ros import GyrolessError
from gyroless_ros.io.bag_truth import choose_truth_topic, own_truth, read_poses
from gyroless_ros.io.formats.bag import open_bag
from gyroless_ros.io.trajectory import Trajectory

POSE, _, TRANSFORM, ODOMETRY = KINDS
STAMPS = 1_700_000_000_123_456_789 + np.arange(6) * 10_000_000
TRUTH = Trajectory(
    STAMPS, Rotation.random(6, random_state=0).as_matrix(), np.arange(18.0).reshape(6, 3)
)


def read(path, poses, kind=POSE):
    bag = open_bag(pose_bags.write(path, {"/mocap": (kind, poses)}))
    return read_poses(bag, path, choose_truth_topic(bag, path))


@pytest.mark.parametrize("name", ["ros1.bag", "ros2"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_only_topic_of_poses_is_read_by_its_stamps(tmp_path, name, kind):
    truth = read(tmp_path / name, rows(TRUTH), kind)
    assert truth.stamps_ns.tolist() == STAMPS.tolist()
    np.testing.assert_allclose(truth.rotations, TRUTH.rotations, atol=1e-12)
    assert truth.positions.tolist() == TRUTH.positions.tolist()
    assert truth.frame is None


def test_several_topics_are_listed_and_one_may_be_named(tmp_path):
    topics = {"/odom": (ODOMETRY, rows(TRUTH)), "/vicon": (TRANSFORM, rows(TRUTH))}
    bag = open_bag(path := pose_bags.write(tmp_path / "bag", topics))
    with pytest.raises(GyrolessError, match=r"\(/odom, /vicon\); choose one with --truth-topic"):
        choose_truth_topic(bag, path)
    with pytest.raises(GyrolessError, match="no poses on /pose; use one of: /odom, /vicon"):
        choose_truth_topic(bag, path, "/pose")
    assert choose_truth_topic(bag, path, "vicon") == "/vicon"
    assert own_truth(bag, path) is None


def test_our_own_topic_comes_first_and_names_its_body(tmp_path):
    topics = {"/a": (ODOMETRY, rows(TRUTH)[:2]), "/ground_truth/camera": (POSE, rows(TRUTH))}
    bag = open_bag(path := pose_bags.write(tmp_path / "bag", topics))
    assert choose_truth_topic(bag, path) == "/ground_truth/camera"
    assert choose_truth_topic(bag, path, "/a") == "/a"
    truth = own_truth(bag, path)
    assert (len(truth), truth.frame) == (6, "camera")


def test_dropouts_and_repeats_are_left_out_and_late_poses_sorted(tmp_path):
    poses = rows(TRUTH)
    poses[0][1:], poses[1][1:] = poses[1][1:], poses[0][1:]
    poses[2][3], poses[3][3], poses[5][1] = np.zeros(4), np.full(4, np.nan), poses[4][1]
    truth = read(tmp_path / "bag", poses)
    assert truth.stamps_ns.tolist() == STAMPS[[0, 1, 4]].tolist()
    assert truth.positions.tolist() == TRUTH.positions[[0, 1, 4]].tolist()


def test_times_of_recording_stand_in_for_zero_stamps(tmp_path, caplog):
    truth = read(tmp_path / "bag", [[time_ns, 0, *rest] for time_ns, _, *rest in rows(TRUTH)])
    assert truth.stamps_ns.tolist() == (STAMPS + DELAY_NS).tolist()
    assert "stamps on /mocap are zero" in caplog.text


@pytest.mark.parametrize(
    ("poses", "words"),
    [
        (rows(TRUTH, "drone")[:3] + rows(TRUTH, "wand")[3:], "world to drone, world to wand"),
        ([[*row[:3], np.zeros(4), "prism"] for row in rows(TRUTH)], "no orientations"),
        ([], "no topic of poses"),
    ],
)
def test_what_is_no_truth_is_refused(tmp_path, poses, words):
    with pytest.raises(GyrolessError, match=words):
        read(tmp_path / "bag", poses, TRANSFORM)
