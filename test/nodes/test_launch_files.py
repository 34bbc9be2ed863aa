"""What the launch files do when they are included, mistyped, or lack a program."""

import re
import sys

import pytest
from helpers import ROOT
from helpers.waiting import wait_until

from gyroless_ros.nodes.topics import messages

FILES = sorted(path.name for path in (ROOT / "launch").glob("*.launch.xml"))


def parent(ros, included):
    """A robot's launch file, with a namespace and parameters that are meant for other nodes."""
    (ros.folder / "navigation.yaml").write_text("/**: {ros__parameters: {max_speed: 2}}")
    file = ros.folder / "robot.launch.xml"
    file.write_text(
        f"""<launch>
          <arg name="namespace" default="robot/robot"/>
          <arg name="params_file" default="navigation.yaml"/>
          <arg name="world" default="house.sdf"/>
          <arg name="map" default="house.yaml"/>
          <include file="$(find-pkg-share gyroless_ros)/launch/{included}.launch.xml">
            <arg name="composed" value="true"/>
            <arg name="imu" value="/sensors/imu"/>
          </include>
        </launch>"""
    )
    return ros.launch(file)


def test_a_parent_s_arguments_stay_out_of_the_file_for_including(ros):
    launch = parent(ros, "include")
    wait_until(lambda: ros.says("/motion_detector", "nothing publishes /sensors/imu"))
    assert "max_speed" not in launch.output
    assert "navigation" not in launch.output
    assert "global_mapper" not in launch.output


def test_where_they_cannot_be_kept_out_they_are_named(ros):
    launch = parent(ros, "attitude")
    launch.wait_for("the namespace /robot/robot repeats itself")
    launch.wait_for("navigation.yaml sets no parameter of gyroless_ros; if a launch file includes")


@pytest.mark.parametrize("file", FILES)
def test_only_arguments_that_a_file_offers_are_shown(ros, file):
    child = ros.start(sys.executable, ROOT / "scripts" / "launch", "gyroless_ros", file, "-s")
    assert child.wait() == 0
    text = (ROOT / "launch" / file).read_text()
    for included in ("include.launch.xml", "attitude.launch.xml"):
        if f"/launch/{included}" in text:
            text += (ROOT / "launch" / included).read_text()
    shown = set(re.findall(r"^(\w+):=", child.output, re.M))
    assert shown == set(re.findall(r'<arg name="(\w+)" (?:default|description)', text))
    assert not shown & {"executable", "replay", "player_timeout", "mapping"}


def test_a_replay_ends_when_the_player_refuses_its_settings(ros):
    launch = ros.launch("euroc.launch.xml", recording="08", composed=True)
    assert launch.wait() == 1
    assert "write a path such as 08 as ./08" in launch.output
    assert "did not start" not in launch.output


def test_a_replay_ends_when_no_player_ever_appears(ros):
    node = ros.node("ekf", replay=True, player_timeout=0.5)
    assert node.wait() == 1
    assert "the player did not start" in node.output


@pytest.mark.parametrize("is_installed", [False, True])
def test_rviz_is_started_or_missed_and_the_nodes_go_on(ros, is_installed):
    # A prefix that comes first decides, whether or not this machine has the real one.
    prefix = ros.folder / "prefix"
    for folder in ("share/ament_index/resource_index/packages", "lib/rviz2"):
        (prefix / folder).mkdir(parents=True)
    (prefix / "share/ament_index/resource_index/packages/rviz2").touch()
    if is_installed:
        (prefix / "lib/rviz2/rviz2").write_text('#!/bin/sh\necho "rviz2 was given $*"\n')
        (prefix / "lib/rviz2/rviz2").chmod(0o755)
    ros.environment["AMENT_PREFIX_PATH"] = f"{prefix}:{ros.environment['AMENT_PREFIX_PATH']}"
    launch = ros.launch("attitude.launch.xml", rviz=True, estimator=False, fixed_frame="level")
    launch.wait_for("attitude.rviz -f level" if is_installed else "rviz2 is not installed")
    wait_until(lambda: ros.status("/feature_tracker"))
    assert "died" not in launch.output


def test_the_phone_publishes_where_the_nodes_are_told_to_read(ros):
    ros.environment["ROS_HOME"] = str(ros.folder)
    topics = {"image": "/phone/image", "imu": "/phone/imu", "camera_info": "/phone/info"}
    ros.launch("phone.launch.xml", composed=True, https=False, port=0, **topics)
    probe = ros.probe
    wait_until(
        lambda: all(
            probe.count_publishers(t) and probe.count_subscribers(t) for t in topics.values()
        )
    )
    assert probe.count_publishers(f"/{messages.IMAGE_TOPIC}") == 0
