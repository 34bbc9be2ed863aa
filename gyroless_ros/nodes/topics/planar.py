"""Projects a body's state onto the floor, for a robot that drives on a level one."""

import math
from collections.abc import Iterator

import numpy as np

from gyroless_ros.core.geometry.rotations import UP, Array, exp, yaw_of
from gyroless_ros.nodes.runtime.health import Fault
from gyroless_ros.nodes.topics.messages import BodyState, blocks

LEVEL_FRAMES = "base_link", "base_footprint"
"""The frames that are level on a level floor by convention: REP 105 and REP 120."""
_HELD_VARIANCE = 1e-6  # for the axes that are held at zero, so the covariance stays invertible
_STEEPEST_DEGREES, _WARN_AFTER_NS = 30.0, 2_000_000_000


def levelled(rotation: Array) -> Array:
    """The nearest rotation that has no roll and no pitch."""
    return exp(yaw_of(rotation) * UP)


def on_floor(state: BodyState, is_level: bool) -> BodyState:
    """Sets the height and vertical speed to zero, and also the tilt of a body that `is_level`."""
    rotation = levelled(state.rotation) if is_level else state.rotation
    horizontal = np.diag([1.0, 1.0, 0.0])
    turning, held = np.eye(3), blocks(np.outer(UP, UP), is_level * horizontal)
    if is_level:  # the Jacobian of `yaw_of` for a small rotation about the fixed axes
        up = state.rotation[:, 2]
        turning = np.outer(UP, (UP + up) / max(1 + up[2], math.ulp(1)))
    of_pose = blocks(horizontal, turning)
    body_from_fixed = blocks(rotation.T, rotation.T)
    of_twist = body_from_fixed @ of_pose @ blocks(state.rotation, state.rotation)
    twist = of_twist @ np.concatenate([state.velocity, state.angular_velocity])
    held = _HELD_VARIANCE * held
    return BodyState(
        rotation,
        horizontal @ state.position,
        twist[:3],
        twist[3:],
        of_pose @ state.pose_covariance @ of_pose.T + held,
        of_twist @ state.twist_covariance @ of_twist.T + body_from_fixed @ held @ body_from_fixed.T,
    )


class TiltWatch:
    """Warns if a base stays tilted more steeply than any ramp, which means its pose is wrong."""

    def __init__(self, kind: str, message: str) -> None:
        """`message` is a format string with one field, for the tilt in degrees."""
        self._kind, self._message = kind, message
        self._level_ns: int | None = None
        self._lasting: float | None = None

    def note(self, stamp_ns: int, world_from_base: Array) -> None:
        degrees = math.degrees(math.acos(min(max(world_from_base[2, 2], -1.0), 1.0)))
        if self._level_ns is None or degrees < _STEEPEST_DEGREES or stamp_ns < self._level_ns:
            self._level_ns = stamp_ns
        self._lasting = degrees if stamp_ns - self._level_ns > _WARN_AFTER_NS else None

    def faults(self) -> Iterator[Fault]:
        if self._lasting is not None:
            yield Fault(self._kind, self._message.format(self._lasting), is_error=False)
