"""Wheel odometry and the base's pose, in folders, bags and calibration files."""

import math
from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import yaml
from helpers import tiny_recording as tiny
from helpers.bags import IMAGE, INFO, ROS2, changed, ros2, rosbag1, rosbag2, write
from hypothesis import given
from hypothesis import strategies as st

from gyroless_ros import (
    BasePose,
    GyrolessError,
    Pipeline,
    WheelSample,
    load_calibration,
    methods,
    open_recording,
    save_calibration,
)
from gyroless_ros.cli import main
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.evaluation.truth import load_truth
from gyroless_ros.io.bag_wheels import WHEEL_TOPIC
from gyroless_ros.io.calibration import load_partial_calibration
from gyroless_ros.io.euroc_writer import EurocWriter
from gyroless_ros.io.screening import screen
from gyroless_ros.io.table import Table
from gyroless_ros.io.wheel_table import read_wheel_samples

BASE = BasePose(tiny.CAMERA_FROM_IMU @ exp(np.array([0, 0.2, 0.1])), np.array([0.02, 0.2, -0.1]))
ON_WHEELS = replace(tiny.CALIBRATION, mounting=replace(tiny.CALIBRATION.mounting, base=BASE))
WHEELS = [WheelSample(tiny.START_NS + i * 20_000_000, 0.3 - i / 128, i / 64) for i in range(60)]
HOLONOMIC = [sample._replace(left_speed=index // 30 / 8) for index, sample in enumerate(WHEELS)]


def text_of(samples, heading="#timestamp [ns],v_x [m s^-1],w_z [rad s^-1]\n", row="{},{},{}"):
    return heading + "".join(row.format(*sample) + "\n" for sample in samples)


def assert_base(found, expected=BASE):
    np.testing.assert_allclose(found.camera_from_base, expected.camera_from_base, atol=1e-9)
    np.testing.assert_allclose(found.base_in_camera, expected.base_in_camera, atol=1e-9)


@pytest.fixture(scope="module")
def folder_with(tmp_path_factory):
    """Gives the same short recording each time, with this text for its wheels."""
    folder = tmp_path_factory.mktemp("wheels") / "r"
    tiny.write(folder, tiny.frames()[:8], calibration=ON_WHEELS)
    (folder / "mav0/odom0").mkdir()

    def fill(text):
        (folder / "mav0/odom0/data.csv").write_text(text, encoding="utf-8")
        return folder

    return fill


@pytest.fixture(scope="module")
def converted(folder_with):
    folder = folder_with(text_of(HOLONOMIC, "", "{},{},{},{}"))
    assert main(["convert", str(folder), "-o", str(folder.parent / "bag")]) == 0
    return folder.parent / "bag"


@pytest.fixture(scope="module")
def driven(converted):
    """The messages of a robot's own bag: its wheels are on /odom, and it has no truth."""
    with rosbag2.Reader(converted) as bag:
        return [
            (c.topic.replace(WHEEL_TOPIC, "/odom"), t, ROS2.deserialize_cdr(data, c.msgtype))
            for c, t, data in bag.messages()
            if "truth" not in c.topic
        ]


@pytest.mark.parametrize(("samples", "columns"), [(WHEELS, 3), (HOLONOMIC, 4), ([], 0)])
def test_the_writer_adds_only_the_columns_that_are_needed(tmp_path, samples, columns):
    with EurocWriter(tmp_path / "r", None) as writer:
        writer.add_frame(tiny.frames()[0])
        writer.add_sample(tiny.samples()[0])
        for sample in samples:
            writer.add_wheel_sample(sample)
    assert list(open_recording(tmp_path / "r").wheel_samples()) == samples
    assert sum(Table(path).width for path in tmp_path.glob("r/mav0/odom0/*")) == columns


@given(
    order=st.permutations(range(4)),
    separator=st.sampled_from(",;\t"),
    ending=st.sampled_from(["\n", "\r\n"]),
    names=st.sampled_from(
        [
            ("timestamp [ns]", "v_x [m s^-1]", "w_z [rad s^-1]", "v_y (m/s)"),
            ("Time", "Forward speed", "Yaw rate", "Left speed"),
            ("t", "twist.twist.linear.x", "twist.twist.angular.z", "twist.twist.linear.y"),
        ]
    ),
)
def test_columns_go_by_name_however_the_table_is_saved(
    folder_with, order, separator, ending, names
):
    rows = [[str(row[column]) for column in order] for row in (names, *HOLONOMIC)]
    text = "".join(separator.join(row) + ending for row in rows)
    folder = folder_with(text.replace("0.", "0,") if separator == ";" else text)
    assert list(open_recording(folder).wheel_samples()) == HOLONOMIC


def test_units_in_the_heading_are_converted(tmp_path):
    (tmp_path / "t.csv").write_text("time [s],speed [km/h],yaw rate [deg/s]\n1,36,90\n")
    (sample,) = read_wheel_samples(Table(tmp_path / "t.csv"))
    assert sample == pytest.approx((10**9, 10, math.pi / 2, 0))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no rows of numbers"),
        (text_of([]), "no rows of numbers"),
        (text_of(WHEELS, row="{},nan,nan"), "no wheel sample whose values are all finite"),
        (text_of(WHEELS, "", "{},{},{},0,1,0,0,0"), "8 columns and no heading"),
        (text_of(WHEELS, "t,x,y,theta\n", "{},{},{},0"), "found: t, x, y, theta"),
        (text_of(WHEELS, "t,x,y,v_x,w_z\n", "{},0,0,{},{}"), "found: t, x, y, v_x"),
        (text_of(WHEELS, "t,left_speed,right_speed\n"), "found: t, left_speed"),
        (text_of(WHEELS, "t,speed [rpm],w\n"), r"speed \[rpm\] is not in m/s"),
        (text_of(tiny.shifted(WHEELS, 90 * 10**9)), "after the camera, and does not overlap"),
        (text_of(tiny.shifted(WHEELS, -tiny.START_NS)), "before the camera, and does not overlap"),
    ],
    ids=lambda value: value[:20],
)
def test_a_table_of_no_use_is_refused_unless_it_is_left_out(folder_with, text, cause):
    folder = folder_with(text)
    with pytest.raises(GyrolessError, match=f"odom0.*{cause}.*--no-wheels"):
        screen(open_recording(folder))
    screen(open_recording(folder, wheels=False))


@pytest.mark.parametrize(
    ("text", "kinds"),
    [
        (text_of(WHEELS), []),
        (text_of(WHEELS[::20]), ["wheels slow"]),
        (text_of(WHEELS, row="{},0,0"), ["wheels still"]),
    ],
    ids=["sound", "slow", "still"],
)
def test_wheels_of_little_use_are_reported(folder_with, text, kinds):
    screen(recording := open_recording(folder_with(text)))
    assert list(recording.problems.counts) == kinds


def test_each_frame_gets_the_wheels_up_to_its_stamp_and_in_order(folder_with):
    class Spy(Pipeline):
        def step_many(self, pairs):
            for frame, samples in pairs:
                fed[frame.stamp_ns] = [one for one in samples if isinstance(one, WheelSample)]
            return []

    fed, swapped = {}, [*WHEELS[:4], WHEELS[5], WHEELS[4], *WHEELS[6:]]
    recording = open_recording(folder_with(text_of(swapped)))
    list(methods.follow(recording, Spy(recording.calibration)))
    assert recording.problems.counts == {"wheel samples out of order": 1} and len(fed) == 8
    for stamp_ns, wheels in fed.items():
        assert wheels == [one for one in WHEELS if 0 <= stamp_ns - one.stamp_ns < tiny.FRAME_NS]


def test_run_says_whether_it_uses_the_wheels(folder_with, tmp_path, capsys, caplog):
    folder = folder_with(text_of([WHEELS[0]._replace(yaw_rate=math.nan), *WHEELS[1:]]))

    def said(*flags):
        caplog.clear()
        assert main(["run", str(folder), "-o", str(tmp_path / "out.tum"), *flags]) == 0
        return capsys.readouterr().err + caplog.text

    used = said()
    assert "with the wheel odometry of" in used and "wheel samples implausible: 1" in used
    assert "wheel" not in said("--no-wheels").replace(str(tmp_path), "")
    unused = said("--method", "mahony", "--planar")
    assert "does not use the recording's wheel" in unused and "does not use planar" in unused
    assert "with the wheel" not in unused


def test_the_floors_flags_set_its_parameters(folder_with, tmp_path, monkeypatch):
    def refuse(calibration, method, parameters, *_):
        seen.append((parameters.planar, parameters.camera_height))
        raise GyrolessError("seen")

    seen, command = [], ["run", str(folder_with("")), "-o", str(tmp_path / "out.tum")]
    monkeypatch.setattr(methods, "create", refuse)
    for flags in ("--planar --camera-height 0.25", "--set planar=1 --camera x --pl a.png"):
        main([*command, *flags.split()])
    main([*command, "--camera-height", "-1"])
    assert seen == [(True, 0.25), (True, 0.0)]


def test_check_reports_the_rate_the_gaps_and_the_overlap(folder_with, capsys):
    assert main(["check", str(folder_with(text_of(WHEELS[:3] + WHEELS[33:])))]) == 0
    said = capsys.readouterr().out
    assert "30 samples, 1.2 s at 50.0 Hz; longest gap 620 ms; they cover 75% of the frames" in said
    assert "wheel odometry has gaps" in said and "wheel odometry misses 25%" in said


def test_a_benchmark_gives_the_wheels_only_to_methods_that_use_them(folder_with):
    from gyroless_ros.evaluation.benchmark import run_methods

    recording = open_recording(folder_with(text_of(WHEELS)))
    runs = run_methods(recording, {name: name for name in ("full", "mahony")})
    assert [run.had_wheels for run in runs.values()] == [True, False]


def test_a_converted_bag_keeps_the_wheels_and_the_base_and_needs_no_flag(converted):
    assert list(open_recording(converted).wheel_samples()) == HOLONOMIC
    assert_base(load_calibration(converted / "calibration.yaml").mounting.base)
    assert not open_recording(converted, wheels=False).has_wheels
    assert load_truth(converted).topic == "/ground_truth/imu"


@pytest.mark.parametrize("name", ["ros2", "ros1.bag"])
def test_a_bag_gives_the_twist_that_is_named_and_the_base_from_tf(tmp_path, driven, name, caplog):
    bag = tmp_path / name
    write(rosbag1.Writer(bag), driven) if bag.suffix else ros2(bag, driven)
    unnamed = open_recording(bag)
    assert not unnamed.has_wheels and unnamed.calibration.mounting.base is None
    recording = open_recording(bag, wheel_topic="odom")
    assert list(recording.wheel_samples()) == HOLONOMIC
    assert_base(recording.calibration.mounting.base)
    assert load_truth(bag, "/odom").topic == "/odom" and "poor ground truth" not in caplog.text
    assert load_truth(bag).topic == "/odom" and "poor ground truth" in caplog.text


@pytest.mark.parametrize("kind", ["TwistStamped", "TwistWithCovarianceStamped"])
def test_a_bag_of_stamped_twists(tmp_path, driven, kind):
    def as_twist(message):
        twist = message.twist if "Cov" in kind else message.twist.twist
        header = replace(message.header, frame_id="base_link")
        return ROS2.types[f"geometry_msgs/msg/{kind}"](header, twist)

    bag = ros2(tmp_path / "bag", changed(driven, "/odom", as_twist))
    recording = open_recording(bag, wheel_topic="/odom")
    assert list(recording.wheel_samples()) == HOLONOMIC
    assert_base(recording.calibration.mounting.base)


def test_a_wrong_wheel_topic_is_refused_with_the_candidates(converted, folder_with):
    for topic, cause in (("/odo", "no message on /odo"), (IMAGE, "is a sensor_msgs/msg/Image")):
        with pytest.raises(GyrolessError, match=f"{cause}; use one of: {WHEEL_TOPIC}"):
            open_recording(converted, wheel_topic=topic)
    with pytest.raises(GyrolessError, match="is not a bag"):
        open_recording(folder_with(""), wheel_topic="/odom")


@pytest.mark.parametrize("parts", ["linear", "angular", "linear angular"])
def test_a_bag_whose_pose_moves_with_no_twist_is_refused(tmp_path, driven, parts):
    def without_twist(message):
        message = deepcopy(message)
        pose = message.pose.pose
        pose.position.x = pose.orientation.z = message.header.stamp.nanosec * 1e-10
        for part in parts.split():
            setattr(message.twist.twist, part, ROS2.types["geometry_msgs/msg/Vector3"](0, 0, 0))
        return message

    bag = ros2(tmp_path / "bag", changed(driven, "/odom", without_twist))
    named = "" if " " in parts else f"{parts} "
    with pytest.raises(GyrolessError, match=f"the {named}twist of /odom is always zero"):
        screen(open_recording(bag, wheel_topic="/odom"))


def test_a_bags_base_is_turned_for_rectified_images_and_yields_to_a_file(tmp_path, driven):
    turn = exp(np.array([0.02, -0.03, 0.01]))
    messages = changed(driven, INFO, lambda info: replace(info, r=turn.ravel()))
    bag = ros2(tmp_path / "bag", messages)

    def opened(calibration=None, **options):
        return open_recording(bag, calibration, wheel_topic="/odom", **options)

    turned = BasePose(turn @ BASE.camera_from_base, turn @ BASE.base_in_camera)
    assert_base(opened(image_type="rectified").calibration.mounting.base, turned)
    (tmp_path / "base.yaml").write_text(f"T_cam_base: {np.eye(4).tolist()}")
    assert_base(
        opened(tmp_path / "base.yaml").calibration.mounting.base, BasePose(np.eye(3), np.zeros(3))
    )
    assert_base(opened(tiny.CALIBRATION).calibration.mounting.base)
    swapped = replace(tiny.CALIBRATION.mounting, camera_from_imu=np.eye(3))
    recording = opened(replace(tiny.CALIBRATION, mounting=swapped))
    assert recording.calibration.mounting.base is None
    assert "differ by 120°" in recording.problems.messages["base not from TF"]


def test_a_calibration_file_holds_the_base_only_if_there_is_one(tmp_path):
    path = tmp_path / "c.yaml"
    save_calibration(path, tiny.CALIBRATION)
    assert "base" not in path.read_text() and load_calibration(path).mounting.base is None
    save_calibration(path, ON_WHEELS)
    assert_base(load_calibration(path).mounting.base)

    def loaded(keys):
        path.write_text(yaml.safe_dump(keys))
        return load_partial_calibration(path, "/cam1/image_raw").base

    keys = yaml.safe_load(path.read_text())["cam0"]
    matrix = np.array(keys.pop("T_cam_base"))
    direct, inverse = matrix.tolist(), np.linalg.inv(matrix).tolist()
    assert_base(loaded({"cam0": keys, "T_base_cam": inverse}))
    first = {**keys, "T_cam_base": np.eye(4).tolist()}
    assert_base(loaded({"cam0": first, "cam1": {**keys, "T_cn_cnm1": direct}}))
    for wrong, cause in [
        ({"T_cam_base": (2 * matrix[:3]).tolist()}, "T_cam_base is not a rotation"),
        ({"T_cam_base": matrix.T.tolist()}, "last row of T_cam_base"),
        ({"T_cam_base": direct, "T_base_cam": direct}, "disagree"),
        ({"t_cam_bse": direct}, "did you mean 'T_cam_base'"),
    ]:
        with pytest.raises(GyrolessError, match=cause):
            loaded({"cam0": keys | wrong})
