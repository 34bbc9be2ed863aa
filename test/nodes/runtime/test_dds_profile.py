"""Fast DDS discards a whole profile over one setting that it does not know."""

import sys
from pathlib import Path

import pytest
from helpers.dds import PREFIX

from gyroless_ros.nodes.runtime.dds_profile import dds_environment

PARTICIPANT = "import rclpy; rclpy.init(); rclpy.create_node('reader').destroy_node()"


@pytest.mark.parametrize("name", ["fastdds.xml", "fastdds_localhost.xml", "own", "misspelt"])
def test_this_fast_dds_takes_each_profile(ros, name):
    ((variable, own),) = dds_environment().items()
    path = own if name == "own" else PREFIX / "share/gyroless_ros/config" / name
    if name == "misspelt":
        path = ros.folder / "misspelt.xml"
        path.write_text(Path(own).read_text().replace("heartbeat", "pulse"))
    child = ros.start(sys.executable, "-c", PARTICIPANT, **{variable: str(path)})
    assert child.wait() == 0
    assert ("XMLPARSER" in child.output) == (name == "misspelt")
    assert "deprecated" not in child.output
