"""Notices an odometry whose driver fills in the pose, and leaves out a part of the twist."""

import math
from collections.abc import Sequence

from gyroless_ros.core.values import WheelSample

# The pose must change by `_LEAST_MOVE` (metres or quaternion units) in `_MOVES` messages, because a
# reset changes it only once.
_LEAST_MOVE, _MOVES = 1e-4, 5


class TwistWatch:
    def __init__(self) -> None:
        self._pose: Sequence[float] | None = None
        self._moves = {"linear": 0, "angular": 0}

    @property
    def zero_parts(self) -> list[str]:
        """The parts of the twist that have always been zero."""
        return list(self._moves)

    @property
    def missing_part(self) -> str | None:
        """A part of the twist that has always been zero although its part of the pose has moved."""
        return next((part for part, count in self._moves.items() if count >= _MOVES), None)

    def add(self, sample: WheelSample, pose: Sequence[float]) -> None:
        """`pose` is the message's x, y and z, and then its quaternion."""
        before, self._pose = self._pose or pose, pose
        for part, speed, numbers in (
            ("linear", sample.forward_speed or sample.left_speed, slice(2)),
            ("angular", sample.yaw_rate, slice(5, 7)),
        ):
            if speed:
                self._moves.pop(part, None)
            elif part in self._moves:
                self._moves[part] += math.dist(pose[numbers], before[numbers]) > _LEAST_MOVE
