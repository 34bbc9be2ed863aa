"""The factor of the wheels: the base moves and turns between two keyframes as they have rolled.

Wheels measure distance well and yaw poorly. So the rotation's residual mainly calibrates the
wheels' errors, which are needed once vision is lost.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import LinkFactor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import (
    BASE_POSITION,
    BASE_ROTATION,
    POSITION,
    ROTATION,
    SCALE,
    WHEEL_ERRORS,
    WHEEL_TIME_OFFSET,
    WHEELED,
)
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array
from gyroless_ros.core.values import BasePose

LARGEST_TURN = 2.0
"""The largest rotation of one link, in radians.

Near 180°, the mean of its two rotation matrices becomes singular.
"""
_HALF_WEIGHT_AT = 20.0  # a χ² that only slip reaches
_VARIABLES = SCALE, *WHEELED, ROTATION, POSITION


class Roll(NamedTuple):
    """What the wheels measured from one keyframe to the next."""

    travel: Array
    """(3,) metres forward and to the left, at the base's heading midway, and radians of yaw."""
    slope: Array
    """(3,) the derivative of `travel` by the wheels' time offset."""
    sigmas: Array
    """(6,) the σs of the displacement and the rotation. Infinite if there is no measurement."""

    @property
    def has_travelled(self) -> bool:
        return bool(math.hypot(*self.travel[:2]) > 2 * self.sigmas[0])


NO_ROLL = Roll(np.zeros(3), np.zeros(3), np.full(6, np.inf))


@dataclass(frozen=True)
class Wheels(LinkFactor[Roll]):
    given: BasePose | None = None
    """The base's initial pose, which the states correct.

    While it is None, each link is `NO_ROLL`.
    """
    is_measured: bool = False
    """Whether that pose comes from TF or the calibration, and was not estimated from the motion."""

    def base(self, state: State) -> BasePose:
        """Return the base's pose, with the learnt corrections applied."""
        given = self.given or BasePose(IDENTITY, np.zeros(3))
        rotation = state[BASE_ROTATION] @ given.camera_from_base
        return BasePose(rotation, given.base_in_camera + state[BASE_POSITION])

    def linearise(self, state: State) -> Residuals:
        rolls, count = self.stacked, len(self.links)
        pose, (of_speed, of_turn, curl) = self.base(state), state[WHEEL_ERRORS].tolist()
        base, arm = pose.camera_from_base, pose.base_in_camera
        rotations, positions, scale = state[ROTATION], state[POSITION], state[SCALE].item()
        earlier, later = rotations[:count], rotations[1 : count + 1]
        travel = rolls.travel + state[WHEEL_TIME_OFFSET] * rolls.slope
        step, midway = positions[1 : count + 1] - positions[:count], (earlier + later) / 2
        rolled = travel[:, :2] @ base[:, :2].T
        ends = (1 + of_speed) * rolled / 2 + np.array([arm, -arm])[:, None]
        from_earlier, from_later = _times(earlier, ends[0]), _times(later, ends[1])
        between = earlier.transpose(0, 2, 1) @ later
        turn = between.reshape(-1, 9) @ GENERATORS.T / 2  # the axis times the angle's sine
        yaw = (1 + of_turn) * travel[:, 2] + curl * travel[:, 0]
        values = np.hstack([scale * step - from_earlier - from_later, turn @ base])
        values[:, 5] -= np.sin(yaw)

        jacobian, cosine = np.zeros((count, 6, 23)), np.cos(yaw)
        moves, turns = jacobian[:, :3], jacobian[:, 3:]
        moves[..., 0] = step
        moves[..., 1:4] = (1 + of_speed) * midway @ _skews(rolled)
        turns[..., 1:4] = base.T @ _skews(turn)
        moves[..., 4:7] = later - earlier
        moves[..., 7] = -_times(midway, rolled)
        turns[:, 2, 8:10] = -cosine[:, None] * travel[:, [2, 0]]
        moves[..., 10] = -(1 + of_speed) * _times(midway, rolls.slope[:, :2] @ base[:, :2].T)
        turns[:, 2, 10] = -cosine * (rolls.slope @ [curl, 0, 1 + of_turn])
        moves[..., 11:14], moves[..., 14:17] = _skews(from_earlier), _skews(from_later)
        traces = np.trace(between, axis1=1, axis2=2)[:, None, None]
        by_later = base.T @ (traces * IDENTITY - between) @ earlier.transpose(0, 2, 1) / 2
        turns[..., 11:14], turns[..., 14:17] = -by_later, by_later
        moves[..., 17:20], moves[..., 20:23] = -scale * IDENTITY, scale * IDENTITY
        # The residuals are in the wheels' own units. Otherwise the solver could reduce the noise by
        # shrinking the wheels' errors and the scale.
        moves[..., 7] -= values[:, :3] / (1 + of_speed)
        turns[:, 2, 8] -= values[:, 5] / (1 + of_turn)
        weights = 1 / (rolls.sigmas * (1 + np.array([of_speed] * 3 + [0, 0, of_turn])))
        columns = state.layout.columns(_VARIABLES, 2)
        return Residuals(values * weights, jacobian * weights[..., None], columns, _HALF_WEIGHT_AT)


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _skews(vectors: Array) -> Array:
    return (vectors @ GENERATORS).reshape(-1, 3, 3)
