import pytest
from helpers import tiny_recording as tiny

from gyroless_ros.cli import main


@pytest.fixture(scope="session")
def messages(tmp_path_factory):
    """The topic, time and message of each entry of a converted bag."""
    from helpers.bags import ROS2, rosbag2

    folder = tmp_path_factory.mktemp("bags")
    assert main(["convert", str(tiny.write(folder / "euroc")), "-o", str(folder / "bag")]) == 0
    with rosbag2.Reader(folder / "bag") as bag:
        return [
            (c.topic, t, ROS2.deserialize_cdr(data, c.msgtype)) for c, t, data in bag.messages()
        ]
