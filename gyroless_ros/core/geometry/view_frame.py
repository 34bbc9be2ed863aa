"""The view frame, whose roll, pitch and yaw are those that a camera's holder expects.

Its x is along the camera's view, and its z is toward the edge of the image that is on top. So a
phone has zero roll and pitch both upright and on its side. The angles are REP-103's: positive roll
is to the right, positive pitch looks down, and positive yaw turns left.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, to_rpy

_CAMERA_FROM_VIEW = [
    np.array([[0.0, -cos, sin], [0, -sin, -cos], [1, 0, 0]])
    for cos, sin in ((1, 0), (0, 1), (-1, 0), (0, -1))
]
"""The rotations for when the image's top, right, bottom or left edge is up."""
# Another edge becomes the top once it has been within this angle of up for this long.
_NEARLY_UP, _DWELL_NS = math.cos(math.radians(35)), 500_000_000


class ViewFrame:
    """Tracks the view frame over one run. It uses only the attitudes, so a replay is identical."""

    def __init__(self) -> None:
        self.quarter_turns = 0
        """The anticlockwise quarter turns that make the image upright."""
        self.zero_yaw: float | None = None
        """The world yaw at which the view's yaw is zero. If None, the next view sets it."""
        self._settled_ns: int | None = None
        """The last stamp at which the top edge did not need to change."""

    @property
    def camera_from_view(self) -> Array:
        return _CAMERA_FROM_VIEW[self.quarter_turns]

    @property
    def zeroed_from_world(self) -> Array:
        """The rotation about gravity that subtracts `zero_yaw`."""
        return exp(-(self.zero_yaw or 0.0) * UP)

    def follow(self, stamp_ns: int, world_from_camera: Array, is_guessed: bool = False) -> Array:
        """Return the view's attitude, with yaw relative to `zero_yaw`.

        If the tilt `is_guessed`, the yaw is zero, and neither the top edge nor `zero_yaw` changes.
        """
        if is_guessed:
            rotation = world_from_camera @ self.camera_from_view
            return exp(-to_rpy(rotation)[2] * UP) @ rotation
        right, down, _ = world_from_camera[2].tolist()
        heights = [-down, right, down, -right]
        highest = heights.index(max(heights))
        is_turned = highest != self.quarter_turns and heights[highest] > _NEARLY_UP
        if self._settled_ns is None or (is_turned and stamp_ns - self._settled_ns > _DWELL_NS):
            self.quarter_turns, self._settled_ns = highest, stamp_ns
        elif not is_turned:
            self._settled_ns = stamp_ns
        rotation = world_from_camera @ self.camera_from_view
        if self.zero_yaw is None:
            self.zero_yaw = to_rpy(rotation)[2]
        return self.zeroed_from_world @ rotation
