"""The factors of a floor: the camera travels level with it, and its height gives the scale."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import LinkFactor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import POSITION, SCALE, UP
from gyroless_ros.core.geometry.rotations import Array, length, norms

_HALF_WEIGHT_AT = 4.0  # This χ² is low, so that a ramp or a doorstep gets little weight.


class Slope(NamedTuple):
    sigma: float
    """The σ of the step's slope in radians. It is infinite if the camera has barely moved."""


class Stride(NamedTuple):
    metres: float
    """The step's length, as measured by the floor's features and the camera's height."""
    sigma: float
    """The relative σ of that distance. It is infinite if no floor was seen."""


NO_STRIDE = Stride(1.0, np.inf)


@dataclass(frozen=True)
class LevelFloor(LinkFactor[Slope]):
    """The residual is the sine of each step's slope, so it says nothing about the scale."""

    def linearise(self, state: State) -> Residuals:
        directions, lengths = _steps(state, len(self.links))
        gravity = length(state[UP])
        up = state[UP] / gravity
        sines = (directions @ up)[:, None]
        by_up, by_later = (directions - sines * up) / gravity, (up - sines * directions) / lengths
        jacobian, weights = np.hstack([by_up, -by_later, by_later]), 1 / self.stacked.sigma[:, None]
        columns = state.layout.columns((UP, POSITION), 2)
        return Residuals(sines * weights, (jacobian * weights)[:, None], columns, _HALF_WEIGHT_AT)


@dataclass(frozen=True)
class FloorDistance(LinkFactor[Stride]):
    """The residual is the logarithm of each step's length over the measured one."""

    def linearise(self, state: State) -> Residuals:
        (directions, lengths), scale = _steps(state, len(self.links)), state[SCALE].item()
        values = np.log(scale * lengths / self.stacked.metres[:, None])
        by_later, weights = directions / lengths, 1 / self.stacked.sigma[:, None]
        jacobian = np.hstack([np.full_like(lengths, 1 / scale), -by_later, by_later])
        columns = state.layout.columns((SCALE, POSITION), 2)
        return Residuals(values * weights, (jacobian * weights)[:, None], columns, _HALF_WEIGHT_AT)


def _steps(state: State, count: int) -> tuple[Array, Array]:
    """The directions (N, 3) and the lengths (N, 1) of the oldest steps."""
    steps = np.diff(state[POSITION][: count + 1], axis=0)
    lengths = norms(steps)[:, None] + 1e-12
    return steps / lengths, lengths
