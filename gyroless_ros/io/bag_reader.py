"""Messages from ROS 1 and ROS 2 bags, whole or split."""

import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from rosbags import rosbag1, rosbag2
from rosbags.typesys import Stores, get_types_from_msg, get_typestore

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.problems import Problems

TF_MESSAGE = "tf2_msgs/msg/TFMessage"


class BagReader:
    """Reads standard messages by built-in definitions, so the bag needs none of its own."""

    def __init__(self, parts: list[Path]) -> None:
        self._parts = parts
        self.is_ros1 = parts[0].suffix == ".bag"
        store = get_typestore(Stores.ROS1_NOETIC if self.is_ros1 else Stores.ROS2_HUMBLE)
        if TF_MESSAGE not in store.types:
            definition = "geometry_msgs/TransformStamped[] transforms"
            store.register(get_types_from_msg(definition, TF_MESSAGE))
        self._deserialize = store.deserialize_ros1 if self.is_ros1 else store.deserialize_cdr
        self._opened = ExitStack()
        weakref.finalize(self, self._opened.close)
        self._idle: dict[Path, list[Any]] = {part: [] for part in parts}
        self.types: dict[str, str] = {}
        """Of each topic that has messages."""
        self.counts: Counter[str] = Counter()
        for part in parts:
            with self._reader(part) as reader:
                for connection in filter(lambda one: one.msgcount, reader.connections):
                    self.types[connection.topic] = connection.msgtype
                    self.counts[connection.topic] += connection.msgcount

    def messages(self, topic: str, problems: Problems) -> Iterator[tuple[int, Any]]:
        """Each message with the time it was recorded. A corrupt one is skipped and counted."""
        for part in self._parts:
            with self._reader(part) as reader:
                connections = [one for one in reader.connections if one.topic == topic]
                for connection, time_ns, data in (
                    reader.messages(connections) if connections else ()
                ):
                    try:
                        message = self._deserialize(data, connection.msgtype)
                    except Exception:  # whatever the generated parser runs into
                        problems.report(
                            "messages corrupt", f"skipping a corrupt message on {topic}"
                        )
                    else:
                        yield time_ns, message

    @contextmanager
    def _reader(self, part: Path) -> Iterator[Any]:
        """Each stream has a reader to itself. Opening may unpack a whole file, so they are kept."""
        try:
            if self._idle[part]:
                reader = self._idle[part].pop()
            else:
                reader = self._opened.enter_context(
                    rosbag1.Reader(part) if self.is_ros1 else rosbag2.Reader(part)
                )
            try:
                yield reader
            finally:
                self._idle[part].append(reader)
        except Exception as error:  # each storage and compression library has errors of its own
            reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            tool = "rosbag reindex" if self.is_ros1 else "ros2 bag reindex"
            raise GyrolessError(
                f"cannot read the bag {part} ({reason}); copy it again, or try '{tool}'"
            ) from None
