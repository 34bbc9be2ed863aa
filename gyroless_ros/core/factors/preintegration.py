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
"""The rows of a residual that hold the displacement. The first three hold the velocity."""
# The loss discounts only very large residuals, so that the accelerometer still corrects a pose that
# a moving object has biased.
_HALF_WEIGHT_AT = 300.0
_VARIABLES = UP, SCALE, BIAS, GAIN, EXTRINSIC, TIME_OFFSET, LEVER_ARM, *PER_KEYFRAME


class Interval(NamedTuple):
    """The samples from one near a keyframe to one near the next keyframe, preintegrated."""

    sums: Array
    """The sums, of shape (2, 2, 2, 3, 3, 4).

    The axes are: the value or its derivative by the time offset; the earlier or the later
    keyframe's part; velocity or position; the rotation's row; its column; and the vector [force,
    1].
    """
    duration: float
    lags: Array
    """(2,) seconds from the first and the last sample to their keyframes, by the calibration."""
    time_offset: float
    """The time offset with which the samples were rotated."""
    sigmas: Array
    """(2,) the σs of the change of velocity and the displacement.

    Infinite if there is no sample.
    """
    mean_force: Array
    path_sigma: float = 0.0
    """The σ of the visual path's errors that the rays do not show, in the map's unit."""
    steady_force: Array = np.zeros(3)
    """The mean force without its noise. A change of the gain multiplies this value."""


@dataclass(frozen=True)
class Preintegration(LinkFactor[Interval]):
    mounting: Mounting
    variance_factor: float = 1.0
    """The ratio of the displacements' measured variance to their modelled variance."""
    gain_error: Array = field(default_factory=lambda: np.zeros(GAIN.size))
    """The gain error at which the factor is linearised. It is updated at each keyframe."""
    fixed_scale: float | None = None
    """If given, this converts the path's σ to metres, in place of the estimated scale."""

    @property
    def excess(self) -> float:
        """The factor by which the window's variances may be too small if the sensors disagree."""
        return max(self.variance_factor, 1)

    def linearise(self, state: State) -> Residuals:
        values = _Values._make(map(state.__getitem__, _VARIABLES))
        noise = _Noise(math.sqrt(self.variance_factor), self.fixed_scale or 0.0)
        residuals, jacobian = _interval_residuals(
            values, self.stacked, noise, self.mounting, self.gain_error
        )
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


class _Noise(NamedTuple):
    sigma_factor: float
    fixed_scale: float
    """Zero if the path's σ follows the estimated scale."""


@kernel
def _interval_residuals(
    at: _Values, intervals: Interval, noise: _Noise, mounting: Mounting, linearised: Array
) -> tuple[Array, Array]:
    """Whitened residuals (N, 6) and their Jacobian, for the oldest N intervals.

    `linearised` is `Preintegration.gain_error`.
    """
    values, jacobian = _unwhitened(at, intervals, mounting, linearised)
    of_path = (noise.fixed_scale or at.scale) * intervals.path_sigma
    total = np.hypot(intervals.sigmas[:, 1], of_path)
    if not noise.fixed_scale:
        # The σ depends on the scale too. Without this term, the path's noise would shrink the
        # scale.
        jacobian[:, 1, :, UP.size] -= (of_path / total)[:, None] ** 2 / at.scale * values[:, 1]
    # A factor above one may be caused by vision, so it does not apply to the change of velocity.
    sigmas = intervals.sigmas[:, 0] * min(noise.sigma_factor, 1), total * noise.sigma_factor
    weights = 1 / np.column_stack(sigmas)[..., None]
    jacobian = (jacobian * weights[..., None]).reshape(len(values), 6, -1)
    return (values * weights).reshape(-1, 6), jacobian


def _unwhitened(
    at: _Values, intervals: Interval, mounting: Mounting, linearised: Array
) -> tuple[Array, Array]:
    """The errors (N, 2, 3) of the change of velocity and of the displacement, and the Jacobian."""
    count = len(intervals.sums)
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
    # Both residuals share the same noise. This subtraction decorrelates them.
    values[:, 1] -= duration / 2 * values[:, 0]
    jacobian[:, 1] -= duration[..., None] / 2 * jacobian[:, 0]
    return values, jacobian
