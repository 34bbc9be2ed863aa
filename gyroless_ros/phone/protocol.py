"""The messages that the phone's page may send. Its times are milliseconds on its own clock.

Text is JSON with a `type`. A binary message is a frame: two little-endian doubles, the times of
its capture and of its sending, and then a JPEG. The body of a POST is a run of messages, each
after a byte that is 1 for text and its length as a little-endian uint32.
"""

import json
import struct
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.values import ImuSample

MAX_MESSAGE_BYTES = 1 << 20
MAX_TEXT_LENGTH = 1024
MAX_MESSAGE_RATE = 500
MAX_BYTE_RATE = 8 << 20
COMMANDS = ("reset", "calibrate", "cancel", "zero", "clear")
_COSTLY_COMMANDS = ("reset", "calibrate", "cancel")

_FRAME_HEADER = struct.Struct("<dd")
_PART_HEADER = struct.Struct("<?I")
_MAX_MILLISECONDS = 4e12
_MAX_AGE_NS = 5_000_000_000
_MAX_SPECIFIC_FORCE = 1e3
_BURST_SECONDS = 4.0  # a stalled link may deliver this much data at once when it recovers
_COMMAND_COST = 250  # in messages, for those that start a process or a recording


class Hello(NamedTuple):
    device: str
    name: str
    lens: str = ""


class Command(NamedTuple):
    name: str


class Tap(NamedTuple):
    """A place in the picture, as shares of its width and height."""

    across: float
    down: float


class Stamped(NamedTuple):
    """A sample, a JPEG, or a tap on the picture of that time. With no content, a heartbeat."""

    sent_ns: int
    stamp_ns: int
    content: ImuSample | bytes | Tap | None


def parse(data: str | bytes) -> Hello | Command | Stamped:
    """Raises `GyrolessError` for anything that the page would never send."""
    try:
        if isinstance(data, bytes):
            captured, sent = _FRAME_HEADER.unpack_from(data)
            return _stamped(captured, sent, data[_FRAME_HEADER.size :])
        if len(data) > MAX_TEXT_LENGTH:
            raise ValueError
        return _from_json(json.loads(data))
    except (ValueError, KeyError, TypeError, RecursionError, struct.error):
        raise GyrolessError("the phone sent a malformed message; reload its page") from None


def unpack(body: bytes) -> Iterator[str | bytes]:
    """The messages of a POST. One that is cut short is left for `parse` to refuse."""
    end = 0
    while end + _PART_HEADER.size <= len(body):
        is_text, size = _PART_HEADER.unpack_from(body, end)
        end += _PART_HEADER.size + size
        part = body[end - size : end] if end <= len(body) else b""
        yield part.decode(errors="replace") if is_text else part


def _from_json(fields: Any) -> Hello | Command | Stamped:
    kind = fields["type"]
    if kind == "hello":
        device, name, lens = map(
            _plain_text, (fields["device"], fields["name"], fields.get("lens", ""))
        )
        return Hello(device, name or "a phone", lens)
    if kind in COMMANDS:
        return Command(kind)
    if kind == "alive":
        return _stamped(fields["sent"], fields["sent"], None)
    if kind == "tap":
        across, down = (_number(value, 1) for value in fields["place"])
        if min(across, down) < 0:
            raise ValueError
        return _stamped(fields["time"], fields["sent"], Tap(across, down))
    if kind != "sample":
        raise ValueError
    x, y, z = (_number(value, _MAX_SPECIFIC_FORCE) for value in fields["force"])
    return _stamped(fields["time"], fields["sent"], ImuSample(0, (x, y, z)))


def _stamped(stamp: Any, sent: Any, content: ImuSample | bytes | Tap | None) -> Stamped:
    stamp_ns, sent_ns = (round(_number(one, _MAX_MILLISECONDS) * 1e6) for one in (stamp, sent))
    return Stamped(sent_ns, stamp_ns, content if abs(sent_ns - stamp_ns) < _MAX_AGE_NS else None)


def _number(value: Any, limit: float) -> float:
    if type(value) not in (int, float) or not abs(value) <= limit:
        raise ValueError
    return float(value)


def _plain_text(value: Any) -> str:
    """Limits the length, and removes control characters that could affect a terminal."""
    if not isinstance(value, str):
        raise ValueError
    return "".join(filter(str.isprintable, value))[:64]


class Allowance:
    """A token bucket over messages and bytes together, counted in seconds."""

    def __init__(self) -> None:
        self._left, self._at = _BURST_SECONDS, time.monotonic()

    def spend(self, size: int, message: Hello | Command | Stamped) -> None:
        now = time.monotonic()
        self._left, self._at = min(self._left + now - self._at, _BURST_SECONDS), now
        is_costly = isinstance(message, Command) and message.name in _COSTLY_COMMANDS
        count = _COMMAND_COST if is_costly else 1
        self._left -= max(count / MAX_MESSAGE_RATE, size / MAX_BYTE_RATE)
        if self._left < 0:
            raise GyrolessError("the phone sends too much too fast; reload its page")
