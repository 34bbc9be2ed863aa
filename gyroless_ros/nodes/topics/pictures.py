"""Lets another node request single recent images from the tracker.

That costs far less than a second subscription to the camera, and needs no second calibration.
"""

import time
from collections import deque
from collections.abc import Callable
from typing import cast

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Frame
from gyroless_ros.nodes.runtime.base import BaseNode
from gyroless_ros.nodes.runtime.channels import PICTURE, PICTURE_WANTED, Lens, Picture
from gyroless_ros.nodes.runtime.wire import Packet

_MOST_FRAMES, _MOST_BYTES = 64, 64 * 2**20


class PictureStore:
    """Keeps recent images in the tracker. On live topics, it starts only at the first request."""

    def __init__(self, node: BaseNode) -> None:
        self._is_wanted = node.replay
        self._kept: deque[tuple[int, Picture]] = deque(maxlen=_MOST_FRAMES)
        self._view: tuple[Lens, Array | None] | None = None
        self._send = node.sender(PICTURE)
        node.listen(PICTURE_WANTED, self._answer)

    def use_camera(self, lens: Lens, mask: Array | None) -> None:
        self._view = lens, None if mask is None else np.packbits(mask)

    def keep(self, frame: Frame) -> None:
        if self._is_wanted and self._view:
            self._kept.append((frame.stamp_ns, Picture(frame.image, *self._view)))
            while len(self._kept) > max(_MOST_BYTES // frame.image.nbytes, 4):
                self._kept.popleft()

    def _answer(self, request: Packet[None]) -> None:
        self._is_wanted = True
        found = (one for stamp_ns, one in reversed(self._kept) if stamp_ns == request.stamp_ns)
        self._send(Packet(request.stamp_ns, "", cast(Picture, next(found, None))))


class PictureRequests:
    """Requests images from the tracker, one at a time."""

    def __init__(self, node: BaseNode, on_answer: Callable[[], None]) -> None:
        self._on_answer = on_answer
        self._send = node.sender(PICTURE_WANTED)
        self._wanted_ns: int | None = None
        self._asked_at = 0.0
        self._answer: Packet[Picture] | None = None
        self.missed = 0
        """How many requests in a row have returned no image."""
        node.listen(PICTURE, self._receive)

    def has_answer(self, stamp_ns: int, timeout: float) -> bool:
        """The first call sends the request. Returns True once it is answered or has timed out."""
        if stamp_ns != self._wanted_ns:
            self._wanted_ns, self._asked_at, self._answer = stamp_ns, time.monotonic(), None
            self._send(Packet(stamp_ns, "", None))
        return self._answer is not None or time.monotonic() - self._asked_at > timeout

    def take(self, stamp_ns: int) -> Picture | None:
        """The image for this stamp, or None if it was not requested or has not arrived."""
        if stamp_ns != self._wanted_ns:
            return None
        picture = self._answer.value if self._answer else None
        self._wanted_ns = self._answer = None
        self.missed = 0 if picture else self.missed + 1
        return picture

    def _receive(self, packet: Packet[Picture]) -> None:
        if packet.stamp_ns == self._wanted_ns:
            self._answer = packet
            self._on_answer()


def mask_of(picture: Picture) -> Array | None:
    if picture.packed_mask is None:
        return None
    bits = np.unpackbits(picture.packed_mask, count=picture.image.size)
    return bits.reshape(picture.image.shape) > 0


def is_same_camera(one: Picture, other: Picture) -> bool:
    if one.packed_mask is None or other.packed_mask is None:
        return one.lens == other.lens and one.packed_mask is other.packed_mask
    return one.lens == other.lens and np.array_equal(one.packed_mask, other.packed_mask)
