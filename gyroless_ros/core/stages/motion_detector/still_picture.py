"""Finds the time since which no feature has moved. That detects a frozen image with codec noise."""

import numpy as np

from gyroless_ros.core.rest import flows_between
from gyroless_ros.core.values import Tracks

_STILL_PX = 0.3  # less than any motion that an accelerometer can tell from rest
_STILL_SHARE = 0.75  # the share of the features that must be still; codec noise moves the faintest


class StillPicture:
    def __init__(self) -> None:
        self._first: Tracks | None = None
        self._since = 0.0

    def step(self, tracks: Tracks, time: float) -> float:
        flows = flows_between(self._first, tracks)
        if np.count_nonzero(flows < _STILL_PX * tracks.pixel_angle) < _STILL_SHARE * len(flows):
            self._first, self._since = tracks, time
        return self._since
