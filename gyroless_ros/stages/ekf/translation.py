"""Gravity in motion: integrate every sample, and hold the result to what motion can be.

A wrong tilt or bias makes the integrated velocity grow without bound. Two things expose that:
real velocity stays bounded, and the integrated path must match the one that vision sees, up to
a scale. The state `SLIP` is the difference of the two paths, and is measured to be zero.
"""

import numpy as np

from gyroless_ros.geometry.rotations import GRAVITY, UP, Array, skew
from gyroless_ros.stages.ekf.belief import BIAS, CAMERA, MAP, SCALE, SIZE, SLIP, VELOCITY, Belief


def propagation(
    belief: Belief, world_from_imu: Array, force: Array, elapsed: float, map_step: Array
) -> tuple[Array, Array]:
    """The change of the state over one frame, and the transition matrix of its error."""
    felt = world_from_imu @ (force - belief.mean[BIAS])
    acceleration = felt - GRAVITY * UP
    step, scale = belief.world_from_map @ map_step, belief.mean[SCALE]
    change = np.zeros(SIZE)
    change[VELOCITY] = acceleration * elapsed
    change[SLIP] = (belief.mean[VELOCITY] + acceleration * elapsed / 2) * elapsed - scale * step

    transition = np.eye(SIZE)
    transition[VELOCITY, CAMERA] = -skew(felt) * elapsed
    transition[VELOCITY, BIAS] = -world_from_imu * elapsed
    transition[SLIP, : VELOCITY.start] = transition[VELOCITY, : VELOCITY.start] * elapsed / 2
    transition[SLIP, VELOCITY] = np.eye(3) * elapsed
    transition[SLIP, MAP] = skew(scale * step)
    transition[SLIP, SCALE] = -step[:, None]
    return change, transition
