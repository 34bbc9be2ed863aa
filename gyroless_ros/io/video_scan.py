"""One pass over a video, for the time of each frame and a rough measure of the image's motion."""

import math
from array import array
from typing import NamedTuple

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array

_SIDE = 200  # pixels along the longer side, at which the motion is measured
_MIN_STEP_S, _MAX_STEP_S = 0.03, 0.5  # between the frames that are compared
_CORNERS, _MIN_CORNERS = 60, 8


class Scan(NamedTuple):
    stamps_ns: Array
    """(N,) of every frame, from the start of the video."""
    untimed: int
    """How many frames had no time in the container, and got one from the frame rate."""
    times: Array
    """(M,) seconds of the frames at which the motion was measured."""
    path: Array
    """(M, 4) the image's motion so far: across, down, roll and zoom."""


def scan(capture: cv2.VideoCapture) -> Scan:
    rate = capture.get(cv2.CAP_PROP_FPS)
    period_ns = round(1e9 / rate) if 0.01 < rate < 1e4 else 10**9 // 30
    stamps, times, steps = array("q"), array("d"), array("d")
    untimed, before = 0, None
    while capture.grab():
        milliseconds = capture.get(cv2.CAP_PROP_POS_MSEC)
        stamp_ns = round(milliseconds * 1e6) if 0 <= milliseconds < 1e12 else 0
        # Old releases of OpenCV give zero for the last frames that the decoder holds back.
        if stamps and stamp_ns <= stamps[-1]:
            stamp_ns, untimed = stamps[-1] + (period_ns if stamp_ns == 0 else 1000), untimed + 1
        stamps.append(stamp_ns)
        elapsed = stamp_ns * 1e-9 - times[-1] if times else math.inf
        if elapsed >= _MIN_STEP_S and (image := _small(capture)) is not None:
            is_near = before is not None and before.shape == image.shape and elapsed < _MAX_STEP_S
            steps.extend(_motion(before, image) if before is not None and is_near else (0.0,) * 4)
            times.append(stamp_ns * 1e-9)
            before = image
    path = np.cumsum(np.reshape(steps, (-1, 4)), axis=0)
    return Scan(np.array(stamps, np.int64), untimed, np.array(times), path)


def _small(capture: cv2.VideoCapture) -> Array | None:
    is_read, image = capture.retrieve()
    if not is_read:
        return None
    grey = cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
    shrink = min(1.0, _SIDE / max(grey.shape))
    size = [max(16, round(side * shrink)) for side in grey.shape[::-1]]
    return cv2.resize(grey, size, interpolation=cv2.INTER_AREA)


def _motion(before: Array, after: Array) -> tuple[float, ...]:
    """The similarity that best takes one image to the other; zero where tracking fails."""
    corners = cv2.goodFeaturesToTrack(before, _CORNERS, 0.01, 8)
    if corners is not None and len(corners) >= _MIN_CORNERS:
        moved, found, _ = cv2.calcOpticalFlowPyrLK(before, after, corners, None, winSize=(15, 15))
        centre, kept = np.array(before.shape[::-1]) / 2, found.ravel() > 0
        if kept.sum() >= _MIN_CORNERS:
            old, new = (
                (points.reshape(-1, 2)[kept] - centre) / _SIDE for points in (corners, moved)
            )
            warp, _ = cv2.estimateAffinePartial2D(old, new, ransacReprojThreshold=2 / _SIDE)
            if warp is not None and np.isfinite(warp).all():
                return warp[0, 2], warp[1, 2], warp[1, 0], warp[0, 0] - 1
    return (0.0,) * 4
