"""Reads only the accelerometer's samples, so the source does not need a camera."""

from collections.abc import Iterator
from pathlib import Path

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.messages import sample_from
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.core.values import ImuSample
from gyroless_ros.io.bag_reader import BagReader, topic_named
from gyroless_ros.io.formats.bag import open_bag
from gyroless_ros.io.imu_table import read_samples
from gyroless_ros.io.recording import open_recording
from gyroless_ros.io.table import Table

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".log", ".dat")


def read_accelerometer(path: Path, topic: str | None, problems: Problems) -> Iterator[ImuSample]:
    """Reads uncorrected samples from a table, a bag, or any recording."""
    if not path.exists():
        raise GyrolessError(f"{path} does not exist; check its path")
    if path.is_file() and path.suffix.lower() in _TABLE_SUFFIXES:
        # The columns of a file with no heading are in EuRoC's order only in EuRoC's layout.
        is_euroc = path.resolve().parent.name == "imu0"
        return read_samples(Table(path), euroc_order=is_euroc, needs_gyro=False)
    for table in (path / "mav0" / "imu0" / "data.csv", path / "imu0" / "data.csv"):
        if table.is_file():
            return read_samples(Table(table), euroc_order=True, needs_gyro=False)
    if bag := open_bag(path, problems):
        return _from_bag(bag, _imu_topic(bag, path, topic), problems)
    return open_recording(path).imu_samples(problems)


def _from_bag(bag: BagReader, topic: str, problems: Problems) -> Iterator[ImuSample]:
    """Yields the samples of a topic. A zero stamp is replaced by the time of recording."""
    for time_ns, message in bag.messages(topic, problems):
        sample = sample_from(message)
        yield sample._replace(stamp_ns=sample.stamp_ns or time_ns)


def _imu_topic(bag: BagReader, path: Path, asked: str | None) -> str:
    topics = bag.topics("sensor_msgs/msg/Imu")
    if not topics:
        raise GyrolessError(f"{path} has no imu topic; record an Imu topic")
    if asked is not None:
        if topic := topic_named(asked, topics):
            return topic
        raise GyrolessError(f"{path} has no imu topic {asked}; use one of: {', '.join(topics)}")
    raw = [topic for topic in topics if f"{topic}_raw" not in topics]
    if len(raw) > 1:
        raise GyrolessError(
            f"{path} has several imu topics ({', '.join(topics)}); choose one with --imu-topic"
        )
    return raw[0]
