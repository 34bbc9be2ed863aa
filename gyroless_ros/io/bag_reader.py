"""Messages from ROS 1 and ROS 2 bags: whole, split or cut."""

import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path
from typing import Any

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.inputs.problems import Problems
from gyroless_ros.io.bag_storage.base import Storage
from gyroless_ros.io.bag_storage.libraries import ZSTD_MAGIC, decompressor, require_rosbags
from gyroless_ros.io.bag_storage.opening import NoRoom, open_storage

TF_MESSAGE = "tf2_msgs/msg/TFMessage"


def topic_named(asked: str, topics: list[str]) -> str | None:
    """Finds the topic `asked` among `topics`, ignoring a leading slash."""
    return next((topic for topic in topics if topic.lstrip("/") == asked.lstrip("/")), None)


@cache
def standard_types(is_ros1: bool = False) -> Any:
    """Returns the type store. All bags share it, because it compiles a parser for each type."""
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if is_ros1 else Stores.ROS2_HUMBLE)
    if TF_MESSAGE not in store.types:
        definition = "geometry_msgs/TransformStamped[] transforms"
        store.register(get_types_from_msg(definition, TF_MESSAGE))
    return store


class BagReader:
    """Reads standard messages by built-in definitions, so the bag needs none of its own."""

    def __init__(self, parts: list[Path], problems: Problems | None = None) -> None:
        """`parts` are the bag's files, in order. Truncated files are reported to `problems`."""
        require_rosbags()
        self.is_ros1 = parts[0].suffix == ".bag"
        store = standard_types(self.is_ros1)
        self._deserialize = store.deserialize_ros1 if self.is_ros1 else store.deserialize_cdr
        opened, problems = ExitStack(), problems or Problems()
        weakref.finalize(self, opened.close)
        self._storages: dict[Path, Storage] = {}
        self.types: dict[str, str] = {}
        """The message type of each topic that has messages."""
        self.counts: Counter[str] = Counter()
        for part in parts:
            with self._reading(part):
                storage = self._storages[part] = open_storage(part, opened, problems)
            self.counts += storage.counts
            self.types |= {topic: storage.types[topic] for topic in +storage.counts}

    def topics(self, *types: str) -> list[str]:
        return sorted(topic for topic, kind in self.types.items() if kind in types)

    def peek(self, topic: str) -> Iterator[Any]:
        """Yields a topic's messages without times.

        It skips corrupt messages without reporting them, because `messages` counts those.
        """
        return (message for _, message in self.messages(topic, Problems(log=False)))

    def messages(self, topic: str, problems: Problems) -> Iterator[tuple[int, Any]]:
        """Each message with the time it was recorded. A corrupt one is skipped and counted."""
        for part, storage in self._storages.items():
            with self._reading(part):
                for time_ns, data in storage.messages(topic) if storage.counts[topic] else ():
                    try:
                        message = self._deserialize(self._unpacked(data), storage.types[topic])
                    except Exception:  # the generated parser can raise any exception
                        problems.report(
                            "messages corrupt", f"skipping a corrupt message on {topic}"
                        )
                    else:
                        yield time_ns, message

    def _unpacked(self, data: bytes) -> bytes:
        """Decompresses a message that starts with zstd's magic number.

        Plain CDR data starts with a zero byte, so the bag's metadata is not needed to tell them
        apart.
        """
        if self.is_ros1 or data[:4] != ZSTD_MAGIC:
            return data
        return bytes(decompressor("zstd").decompress(data))

    @contextmanager
    def _reading(self, part: Path) -> Iterator[None]:
        try:
            yield
        except NoRoom:
            raise
        except Exception as error:  # each storage and compression library has errors of its own
            reason = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            tool = "rosbag reindex" if self.is_ros1 else "ros2 bag reindex"
            raise GyrolessError(
                f"cannot read the bag {part} ({reason}); copy it again, or try '{tool}'"
            ) from None
