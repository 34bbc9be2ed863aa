"""What is known about the shared variables before any measurement.

These factors are never marginalised, so each counts once, and can be changed at any time.
"""

import math
from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import INERTIAL, SCALE, UP
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, length

SCENE_DEPTH = 4.0
"""Metres, between a desk's and a street's."""
_DEPTH_FACTOR = 10.0  # as one σ, which is so wide that any measurement overrules it
_NEAREST_SCENE = 0.7  # metres, nearer than which a whole scene seldom is
_GRAVITY_SIGMA = 0.03  # m/s², between the equator and a pole


@dataclass(frozen=True)
class GaussianPrior(Factor):
    """An independent prior about zero on each shared state."""

    sigmas: Array

    def linearise(self, state: State) -> Residuals:
        size, weights = len(self.sigmas), 1 / self.sigmas[:, None]
        values = state.vector[:size, None] * weights
        return Residuals(values, weights[..., None], np.arange(size)[:, None])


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
    """In the map's unit."""
    is_travel_measured: bool = False
    """By wheels or a floor, which a camera just above that floor must be free to follow."""

    def linearise(self, state: State) -> Residuals:
        up, (scale,) = state[UP], state[SCALE].tolist()
        depth, gravity = scale / self.scene_inverse_depth, length(up)
        spread = math.log(_DEPTH_FACTOR)
        # At a scale near zero, any wrong path would agree with the accelerometer.
        nearness = 0.0 if self.is_travel_measured else (_NEAREST_SCENE / depth) ** 2
        values = (
            (gravity - GRAVITY) / _GRAVITY_SIGMA,
            math.log(depth / SCENE_DEPTH) / spread,
            nearness,
        )
        jacobian = np.zeros((1, 3, 4))
        jacobian[0, 0, :3] = up / (gravity * _GRAVITY_SIGMA)
        jacobian[0, 1:, 3] = 1 / (scale * spread), -2 * nearness / scale
        return Residuals(np.array([values]), jacobian, state.layout.columns((UP, SCALE), 0))
