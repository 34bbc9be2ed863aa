"""What is known about the shared variables before any measurement.

These factors are never marginalised, so each counts once, and can be changed at any time.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import INERTIAL, SCALE, UP
from gyroless_ros.core.geometry.rotations import GRAVITY, Array

SCENE_DEPTH = 4.0
"""The prior depth of the scene in metres, between that of a desk and that of a street."""
_DEPTH_FACTOR = 10.0  # one σ is this factor, so that any measurement outweighs the prior
_NEAREST_SCENE = 0.7  # metres; a whole scene is seldom nearer than this
_GRAVITY_SIGMA = 0.03  # m/s²; it covers gravity's range from the equator to a pole


@dataclass(frozen=True)
class GaussianPrior(Factor):
    """An independent prior about zero on each shared state."""

    sigmas: Array

    @cached_property
    def _jacobian_and_columns(self) -> tuple[Array, Array]:
        return 1 / self.sigmas[:, None, None], np.arange(len(self.sigmas))[:, None]

    def linearise(self, state: State) -> Residuals:
        jacobian, columns = self._jacobian_and_columns
        return Residuals(state.vector[columns] * jacobian[:, 0], jacobian, columns)


@dataclass(frozen=True)
class InertialPrior(Factor):
    """A joint Gaussian prior on the bias, the gain and the extrinsic rotation."""

    mean: Array
    root: Array
    """The information matrix is `root.T @ root`."""

    def linearise(self, state: State) -> Residuals:
        columns = state.layout.columns(INERTIAL, 0)
        return Residuals(
            (state.vector[columns] - self.mean) @ self.root.T, self.root[None], columns
        )


@dataclass(frozen=True)
class WorldPrior(Factor):
    """Gravity has its known length, and the scene is some metres away."""

    scene_inverse_depth: float
    """The scene's typical inverse depth, in the map's unit."""
    is_travel_measured: bool = False
    """Whether wheels or a floor measure the travel. The scene may then be very near."""

    def linearise(self, state: State) -> Residuals:
        columns = state.layout.columns((UP, SCALE), 0)
        *up, scale = state.vector[columns[0]].tolist()
        depth, gravity = scale / self.scene_inverse_depth, math.hypot(*up)
        spread = math.log(_DEPTH_FACTOR)
        # This term keeps the scale away from zero, where any path agrees with the accelerometer.
        nearness = 0.0 if self.is_travel_measured else (_NEAREST_SCENE / depth) ** 2
        values = (
            (gravity - GRAVITY) / _GRAVITY_SIGMA,
            math.log(depth / SCENE_DEPTH) / spread,
            nearness,
        )
        jacobian = (
            [*(axis / (gravity * _GRAVITY_SIGMA) for axis in up), 0.0],
            [0.0, 0.0, 0.0, 1 / (scale * spread)],
            [0.0, 0.0, 0.0, -2 * nearness / scale],
        )
        return Residuals(np.array([values]), np.array([jacobian]), columns)
