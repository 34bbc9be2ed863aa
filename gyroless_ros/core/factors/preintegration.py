"""The factor of the accelerometer: it measures the changes of velocity and position.

docs/internals/filter.md has the equations, and `integrator` sums the samples.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.estimation.factor import LinkFactor, Residuals
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.states import (
    BIAS,
    EXTRINSIC,
    GAIN,
    LEVER_ARM,
    PER_KEYFRAME,
    SCALE,
    TIME_OFFSET,
    UP,
)
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array
from gyroless_ros.core.values import Mounting
from gyroless_ros.kernels import kernel

DISPLACEMENT = slice(3, 6)
"""Its rows of a residual. The change of velocity has the first three."""
# The loss discounts only very large residuals, so that the accelerometer outvotes a moving object.
_HALF_WEIGHT_AT = 300.0
_VARIABLES = UP, SCALE, BIAS, GAIN, EXTRINSIC, TIME_OFFSET, LEVER_ARM, *PER_KEYFRAME


class Interval(NamedTuple):
    """From a sample near one keyframe to a sample near the next."""

    sums: Array
    """(2, 2, 2, 3, 3, 4) the value and its slope by the time offset; the earlier keyframe's part
    and the later's; velocity and position; the rotation's rows and columns; the force and 1."""
    duration: float
    lags: Array
    """(2,) seconds from the first and the last sample to their keyframes, by the calibration."""
    time_offset: float
    """The one that was used to turn the samples."""
    sigmas: Array
    """(2,) of the change of velocity and of the displacement. Infinite if there is no sample."""
    mean_force: Array
    path_sigma: float = 0.0
    """Of the errors of the visual path that the rays do not show, in the map's unit."""
    steady_force: Array = np.zeros(3)
    """The mean force with its noise left out. A change of the gain acts on this."""


@dataclass(frozen=True)
class Preintegration(LinkFactor[Interval]):
    mounting: Mounting
    variance_factor: float = 1.0
    """The measured variance of the displacements over their modelled one."""
    gain_error: Array = field(default_factory=lambda: np.zeros(GAIN.size))
    """The value at which the samples themselves are corrected. It follows the estimate."""
    fixed_scale: float | None = None
    """If given, this turns the path's σ into metres, in place of the estimate."""

    @property
    def excess(self) -> float:
        """Where the sensors disagree, the rays may be wrong, and variances this much too small."""
        return max(self.variance_factor, 1)

    def linearise(self, state: State) -> Residuals:
        values = _Values._make(map(state.__getitem__, _VARIABLES))
        intervals, factor = self.stacked, math.sqrt(self.variance_factor)
        of_path = (self.fixed_scale or values.scale) * intervals.path_sigma
        # A factor above one may be vision's doing, so it leaves the change of velocity alone.
        sigmas = intervals.sigmas * (min(factor, 1), 1)
        sigmas[:, 1] = total = np.hypot(sigmas[:, 1], of_path)
        sigmas[:, 1] *= factor
        residuals, jacobian = _interval_residuals(
            values, intervals, sigmas, self.mounting, self.gain_error
        )
        # The σ depends on the scale too. Without that, noise in the path would pull it to zero.
        shares = (of_path / total)[:, None] ** 2 * (self.fixed_scale is None)
        jacobian[:, DISPLACEMENT, UP.size] -= shares / values.scale * residuals[:, DISPLACEMENT]
        return Residuals(residuals, jacobian, state.layout.columns(_VARIABLES, 2), _HALF_WEIGHT_AT)


class _Values(NamedTuple):
    up: Array
    scale: Array
    bias: Array
    gain_error: Array
    extrinsic_error: Array
    time_offset: Array
    lever_arm_error: Array
    rotations: Array
    positions: Array
    velocities: Array


@kernel
def _interval_residuals(
    at: _Values, intervals: Interval, sigmas: Array, mounting: Mounting, linearised: Array
) -> tuple[Array, Array]:
    """Whitened residuals (N, 6) and their Jacobian, for the oldest N intervals.

    `linearised` is `Preintegration.gain_error`.
    """
    count = len(sigmas)
    ends = np.arange(count)[:, None] + [0, 1]
    rotations, velocities = at.rotations[ends], at.velocities[ends]
    step, gain = np.diff(at.positions[ends], axis=1), np.diff(velocities, axis=1)
    extrinsic = at.extrinsic_error @ mounting.camera_from_imu
    unbiased = extrinsic @ np.column_stack([IDENTITY + linearised.reshape(3, 3), -at.bias])
    steady = np.reshape(intervals.steady_force, (-1, 3))
    unbiased = np.tile(unbiased, (count, 1, 1))
    unbiased[..., 3] += steady @ (extrinsic @ (at.gain_error - linearised).reshape(3, 3)).T
    flat = unbiased.reshape(count, 12)
    turned = rotations[:, None, :, None] @ intervals.sums.reshape(count, 2, 2, 2, 3, 12)
    slope = turned[:, 1]
    shift = np.reshape(at.time_offset - intervals.time_offset, (-1, 1, 1, 1, 1))
    sums = turned[:, 0] + shift * slope
    forces = np.einsum("nspik,nk->nspi", sums, flat)
    levers = rotations @ (mounting.imu_in_camera + at.lever_arm_error) * [[-1], [1]]
    duration = np.reshape(intervals.duration, (-1, 1))
    falls = np.hstack([duration, duration**2 / 2])[:, :, None]
    spans = ((intervals.lags + at.time_offset) * [-1, 1] + duration * [1, 0])[:, :, None]
    displacement = at.scale * step + (levers - spans * velocities).sum(axis=1, keepdims=True)
    values = np.hstack([gain, displacement]) + falls * at.up - forces.sum(axis=1)

    def of_displacement(block: Array) -> Array:
        return np.stack([0 * block, block], axis=1)

    whole, difference = sums.sum(axis=1).reshape(-1, 2, 3, 3, 4), np.hstack([-IDENTITY, IDENTITY])
    by_offset = -np.einsum("nspik,nk->npi", slope, flat) - of_displacement(gain[:, 0])
    forces[:, :, 1] -= levers
    by_rotations = (forces @ GENERATORS).reshape(count, 2, 2, 3, 3).transpose(0, 2, 3, 1, 4)
    by_velocities = of_displacement(-np.repeat(spans, 3, 1).transpose(0, 2, 1) * abs(difference))
    by_velocities[:, 0] = difference
    by_bias = whole[..., 3] @ extrinsic
    blocks = [
        falls[..., None] * IDENTITY,
        of_displacement(step.transpose(0, 2, 1)),
        by_bias,
        -(by_bias[..., None] * steady[:, None, None, None]).reshape(count, 2, 3, 9),
        -np.einsum("npijk,nlk->npijl", whole, unbiased).reshape(-1, 2, 3, 9) @ GENERATORS.T,
        by_offset[..., None],
        of_displacement(rotations[:, 1] - rotations[:, 0]),
        by_rotations.reshape(count, 2, 3, 6),
        of_displacement(np.tile(at.scale * difference, (count, 1, 1))),
        by_velocities,
    ]
    jacobian = np.concatenate(blocks, axis=3)
    # The same noise moves both residuals. This subtraction makes them independent.
    values[:, 1] -= duration / 2 * values[:, 0]
    jacobian[:, 1] -= duration[..., None] / 2 * jacobian[:, 0]
    weights = 1 / sigmas[..., None]
    return (values * weights).reshape(-1, 6), (jacobian * weights[..., None]).reshape(count, 6, -1)
