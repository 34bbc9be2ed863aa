"""scripts/launch takes only what `ros2 launch` reads the same way everywhere."""

import re
from xml.etree import ElementTree

import pytest
import yaml
from helpers import ROOT

from gyroless_ros.core.presets import PRESETS

NODE = '<node pkg="gyroless_ros" exec="ekf"'


@pytest.mark.parametrize(
    ("body", "words"),
    [
        (f'{NODE} on_exit="shutdown"/>', "'on_exit' of <node> is not supported"),
        ('<let name="a" value="b"/>', "<let> in <launch> is not supported"),
        ('<arg name="a" default="$(env HOME)"/>', "only $(var) and $(find-pkg-share)"),
        (f'{NODE}><param name="a" value="$(var b)"/></node>', "needs a 'type'"),
        (f'<group><arg name="a" default="1"/></group>{NODE} if="$(var a)"/>', "is not declared"),
        (f'{NODE} if="maybe"/>', "neither true nor false"),
        ('<arg name="needed"/>', "give needed:="),
        ('<arg name="extra"><choice value="2"/></arg>', "use one of 2"),
        ("", "there is no argument 'extra'"),
    ],
)
def test_it_rejects(ros, body, words):
    file = ros.folder / "bad.launch.xml"
    file.write_text(f"<launch>{body}</launch>")
    launch = ros.launch(file, extra=1)
    assert launch.wait() == 1
    assert words in launch.output


@pytest.mark.parametrize("name", ["attitude", "euroc"])
def test_a_launch_file_offers_every_preset_and_its_arguments_are_documented(name):
    root = ElementTree.parse(ROOT / "launch" / f"{name}.launch.xml").getroot()
    assert {one.get("value") for one in root.find("arg[@name='method']")} == set(PRESETS)
    page = (ROOT / "docs/reference/ros.md").read_text()
    assert [
        one.get("name") for one in root.findall("arg") if f"`{one.get('name')}`" not in page
    ] == []


@pytest.mark.parametrize("name", ["attitude", "map"])
def test_the_rviz_layout_shows_topics_that_exist(name):
    layout = yaml.safe_load((ROOT / "config" / f"{name}.rviz").read_text())
    displays = layout["Visualization Manager"]["Displays"]
    source = "".join(path.read_text() for path in (ROOT / "gyroless_ros" / "nodes").rglob("*.py"))
    shown = {display["Topic"]["Value"] for display in displays if "Topic" in display}
    assert shown
    assert shown <= set(re.findall(r'"(gyroless/\w+)"', source))
