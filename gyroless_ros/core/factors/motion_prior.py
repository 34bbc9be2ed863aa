"""What is assumed about the motion between two keyframes, whatever the sensors say.

These factors keep every keyframe constrained when there are few features or no samples.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, LinkFactor, Residuals
from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import POSITION, ROTATION, SCALE, VELOCITY
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array
from gyroless_ros.kernels import kernel


class Step(NamedTuple):
    elapsed: float
    turn: Array
    """The rotation `earlier_from_later`, from the poses that were tracked for the two frames."""
    turn_sigma: float
    is_felt: bool
    """Whether the accelerometer has measured this interval."""
    scene_inverse_depth: float = 1.0
    """The window's value when this step was added."""


@dataclass(frozen=True)
class MotionPrior(LinkFactor[Step]):
    """The turn is near that of the tracked frames, and the acceleration is white noise."""

    typical_speed: float
    """The σ of the change of velocity in one second."""
    leaving_scale: float | None = None
    """The current scale if this factor is being marginalised, and otherwise None."""

    @cached_property
    def _sigmas(self) -> Array:
        """(N, 3) the σs of the rotation, the change of velocity and the displacement."""
        steps = self.stacked
        change = self.typical_speed * np.sqrt(steps.elapsed)
        unless_felt = np.where(steps.is_felt, np.inf, change)
        # A real acceleration can last, as in a long curve. The prior against acceleration would
        # then add up and shrink the scale, so we do not marginalise it where there are samples.
        of_velocity = change if self.leaving_scale is None else unless_felt
        sigmas = np.array([steps.turn_sigma, of_velocity, unless_felt * steps.elapsed / 12**0.5])
        return sigmas.T.copy()

    def linearise(self, state: State) -> Residuals:
        steps = self.stacked
        values = state[SCALE], state[ROTATION], state[POSITION], state[VELOCITY]
        residuals, jacobian = _step_residuals(*values, steps.elapsed, steps.turn, self._sigmas)
        if self.leaving_scale is not None:
            # These σs are proportional to the scale, or a link without samples would shrink it.
            jacobian[:, 3:, 0] -= residuals[:, 3:] / state[SCALE]
            residuals[:, 3:] *= self.leaving_scale / state[SCALE]
            jacobian[:, 3:] *= self.leaving_scale / state[SCALE]
        columns = state.layout.columns((SCALE, ROTATION, POSITION, VELOCITY), 2)
        return Residuals(residuals, jacobian, columns)

    def split(self, state: State) -> tuple[Factor, Factor]:
        leaving = replace(self, links=self.links[:1], leaving_scale=state[SCALE].item())
        return leaving, replace(self, links=self.links[1:])


@kernel
def _step_residuals(
    scale: Array,
    rotations: Array,
    positions: Array,
    velocities: Array,
    elapsed: Array,
    turns: Array,
    sigmas: Array,
) -> tuple[Array, Array]:
    """Whitened residuals (N, 9) and their Jacobian, for the oldest N steps."""
    count, half = len(elapsed), elapsed[:, None] / 2
    earlier, later = slice(count), slice(1, count + 1)
    error = rotations[later] @ (rotations[earlier] @ turns).transpose(0, 2, 1)
    step = positions[later] - positions[earlier]
    values, jacobian = np.zeros((count, 3, 3)), np.zeros((count, 3, 3, 19))
    values[:, 0] = error.reshape(-1, 9) @ GENERATORS.T / 2  # the axis times the angle's sine
    values[:, 1] = velocities[later] - velocities[earlier]
    values[:, 2] = scale * step - half * (velocities[earlier] + velocities[later])
    by_later = (np.trace(error, axis1=1, axis2=2)[:, None, None] * IDENTITY - error) / 2
    jacobian[:, 0, :, 1:7] = np.concatenate([-by_later.transpose(0, 2, 1), by_later], axis=2)
    jacobian[:, 1, :, 13:] = difference = np.hstack([-IDENTITY, IDENTITY])
    jacobian[:, 2, :, 0], jacobian[:, 2, :, 7:13] = step, scale * difference
    jacobian[:, 2, :, 13:] = -half[..., None] * np.abs(difference)
    weights = 1 / sigmas[..., None]
    return (values * weights).reshape(-1, 9), (jacobian * weights[..., None]).reshape(-1, 9, 19)
