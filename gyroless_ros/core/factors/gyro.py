"""The factor of a gyro: it measures the rotation from each keyframe to the next.

The estimator has no gyro. A calibration may use one that shares the accelerometer's axes and clock.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import LinkFactor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import EXTRINSIC, GYRO_BIAS, ROTATION, TIME_OFFSET
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array

_HALF_WEIGHT_AT = 40.0
_VARIABLES = GYRO_BIAS, TIME_OFFSET, EXTRINSIC, ROTATION


class Turn(NamedTuple):
    rotation: Array
    """The rotation `earlier_from_later`, in the gyro's frame."""
    integrated_at: Array
    """(4,) the bias and the time offset that were used."""
    jacobian: Array
    """(3, 4) the later frame's rotation by those four values, about the earlier frame's axes."""
    sigma: float
    """The rotation's σ in radians. It is infinite if there is no sample."""


def turn_of(
    times: Array, rates: Array, attitudes: Array, integrated_at: Array, sigma: float
) -> Turn:
    """Build one link's measurement from its bias-corrected rates and their integrated attitudes."""
    relative = attitudes[0].T @ attitudes
    by_bias = -np.tensordot(np.convolve(np.diff(times), [0.5, 0.5]), relative, 1)
    by_offset = relative[-1] @ rates[-1] - rates[0]
    return Turn(relative[-1], integrated_at, np.column_stack([by_bias, by_offset]), sigma)


@dataclass(frozen=True)
class Gyro(LinkFactor[Turn]):
    camera_from_imu: Array

    def linearise(self, state: State) -> Residuals:
        turns, cameras = self.stacked, state[ROTATION][: len(self.links) + 1]
        gyros = cameras @ state[EXTRINSIC] @ self.camera_from_imu
        earlier_from_map = gyros[:-1].swapaxes(1, 2)
        error = earlier_from_map @ gyros[1:] @ turns.rotation.swapaxes(1, 2)
        change = np.r_[state[GYRO_BIAS], state[TIME_OFFSET]] - turns.integrated_at
        values = error.reshape(-1, 9) @ GENERATORS.T / 2  # the axis times the angle's sine
        values -= np.einsum("nij,nj->ni", turns.jacobian, change)
        by_error = (np.trace(error, axis1=1, axis2=2)[:, None, None] * IDENTITY - error) / 2
        by_later = by_error @ earlier_from_map
        blocks = -turns.jacobian, by_later @ np.diff(cameras, axis=0), -by_later, by_later
        weights = 1 / turns.sigma[:, None]
        jacobian = np.concatenate(blocks, axis=2) * weights[..., None]
        columns = state.layout.columns(_VARIABLES, 2)
        return Residuals(values * weights, jacobian, columns, _HALF_WEIGHT_AT)
