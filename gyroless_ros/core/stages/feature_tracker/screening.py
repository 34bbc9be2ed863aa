"""Wraps any tracker with a mask, and with a check for repeated images."""

from collections.abc import Callable
from dataclasses import replace

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Frame, Tracks

_ROW_STEP = 8  # we compare every eighth row; two real exposures never agree in so many
_CODEC_LEVELS = 2  # grey levels by which a picture changes when it is encoded again
_MARGIN = 1 / 50  # of the image's longer side: a feature's patch must not reach the mask's edge


class ScreenedTracker:
    """Wraps a tracker. `mask` has the image's size, and is true where the world can be seen."""

    def __init__(self, track: Callable[[Frame], Tracks], mask: Array | None) -> None:
        self._track = track
        self._last: tuple[Array, Tracks] | None = None
        self._hidden = self._near_hidden = None
        if mask is not None:
            side = 2 * round(_MARGIN * max(mask.shape)) + 1
            self._hidden = ~mask
            self._near_hidden = cv2.dilate(np.uint8(~mask), np.ones((side, side), np.uint8)) > 0

    def step(self, frame: Frame) -> Tracks:
        rows = frame.image[::_ROW_STEP].copy()
        if self._last and cv2.norm(rows, self._last[0], cv2.NORM_INF) <= _CODEC_LEVELS:
            # The tracker would assume that the camera has stopped, and mispredict the next frame.
            tracks = self._last[1]
            repeated = len(tracks.ids) > 0
            return replace(
                tracks,
                stamp_ns=frame.stamp_ns,
                keypoints=None,
                repeated=repeated,
                shutter_revisions=None,
            )
        self._last = rows, self._masked(frame)
        return self._last[1]

    def _masked(self, frame: Frame) -> Tracks:
        if self._hidden is None or self._near_hidden is None:
            return self._track(frame)
        grey = np.uint8(cv2.mean(frame.image[::8, ::8])[0])
        tracks = self._track(frame._replace(image=np.where(self._hidden, grey, frame.image)))
        last = np.array(frame.image.shape[::-1]) - 1
        columns, rows = np.clip(tracks.pixels.round().astype(int), 0, last).T
        return tracks.without(tracks.ids[self._near_hidden[rows, columns]])
