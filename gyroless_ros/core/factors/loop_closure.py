"""The factor of a place that has been recognised: one keyframe's pose as seen from another."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import POSE, POSITION, ROTATION, SCALE
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array, skew

# This χ² is high, because a loop's residual is large until the solver has closed it.
_HALF_WEIGHT_AT = 50.0


@dataclass(frozen=True)
class LoopClosure(Factor):
    """Constrains the relative pose in a state that has exactly two keyframes."""

    turn: Array
    """The rotation `earlier_from_later`."""
    step: Array
    """The translation in metres to the later camera, along the earlier camera's axes."""
    turn_sigma: float
    step_sigma: float

    def linearise(self, state: State) -> Residuals:
        (earlier, later), scale = state[ROTATION], state[SCALE].item()
        error, (step,) = later @ (earlier @ self.turn).T, np.diff(state[POSITION], axis=0)
        values = np.r_[GENERATORS @ error.ravel() / 2, scale * step - earlier @ self.step]
        jacobian, by_later = np.zeros((6, 13)), (error.trace() * IDENTITY - error) / 2
        jacobian[:3, 1:7] = np.hstack([-by_later.T, by_later])
        jacobian[3:, 0], jacobian[3:, 1:4] = step, skew(earlier @ self.step)
        jacobian[3:, 7:] = scale * np.hstack([-IDENTITY, IDENTITY])
        weights = 1 / np.repeat([self.turn_sigma, self.step_sigma], 3)
        columns, jacobian = state.layout.columns((SCALE, *POSE), 2), jacobian * weights[:, None]
        return Residuals((values * weights)[None], jacobian[None], columns, _HALF_WEIGHT_AT)
