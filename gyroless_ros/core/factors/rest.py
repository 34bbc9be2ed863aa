"""The factor of rest: while the view stands still, the velocity is zero."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import LinkFactor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import VELOCITY
from gyroless_ros.core.geometry.rotations import Array

_NOTHING = Residuals(np.zeros((0, 3)), np.zeros((0, 3, 3)), np.zeros((0, 3), int))


class Stillness(NamedTuple):
    speed_sigma: float
    """The velocity's σ in m/s at a link's later keyframe. Infinite unless the device is at rest."""


@dataclass(frozen=True)
class Rest(LinkFactor[Stillness]):
    def linearise(self, state: State) -> Residuals:
        if all(link.speed_sigma == math.inf for link in self.links):
            return _NOTHING
        weights: Array = 1 / np.reshape(self.stacked.speed_sigma, (-1, 1))
        values = weights * state[VELOCITY][1 : len(weights) + 1]
        columns = state.layout.columns((VELOCITY,), 1)[1:]
        return Residuals(values, weights[..., None] * np.eye(3), columns)
