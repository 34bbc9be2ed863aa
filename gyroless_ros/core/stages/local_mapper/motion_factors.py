"""What ties each keyframe to the next, other than landmarks. docs/filter.md has the equations."""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array, log
from gyroless_ros.core.stages.local_mapper.preintegration import Preintegrated
from gyroless_ros.core.stages.local_mapper.window_state import (
    BIAS,
    EXTRINSIC,
    LEVER_ARM,
    PER_KEYFRAME,
    POSITION,
    ROTATION,
    SCALE,
    SHARED,
    TIME_OFFSET,
    UP,
    VELOCITY,
    WindowState,
)
from gyroless_ros.core.values import Mounting
from gyroless_ros.kernels import kernel

# A link's residuals, three rows each.
TURN, SMOOTHNESS, VELOCITY_CHANGE, DISPLACEMENT = range(4)


class Link(NamedTuple):
    """Between a keyframe and the next. `stacked` gives one whose fields are arrays over many."""

    elapsed: float
    turn: Array
    """Earlier from later, as the frames' own poses had it."""
    preintegrated: Preintegrated
    sigmas: Array
    """(4,) of each residual; infinite where there is no such measurement."""


def stacked(links: list[Link]) -> Link:
    elapsed, turns, intervals, sigmas = zip(*links, strict=True)
    preintegrated = Preintegrated._make(map(np.array, zip(*intervals, strict=True)))
    return Link._make([np.array(elapsed), np.array(turns), preintegrated, np.array(sigmas)])


@kernel
def linearise_links(state: WindowState, links: Link, mounting: Mounting) -> tuple[Array, Array]:
    """Of the oldest n `stacked` links: whitened residuals (n, 4, 3), and their Jacobian."""
    count, interval, vector = len(links.turn), links.preintegrated, state.vector
    earlier, later = slice(count), slice(1, count + 1)
    rotations = np.stack([state.rotations[earlier], state.rotations[later]], axis=1)
    step = state.positions[later] - state.positions[earlier]
    v_a, v_b = state.velocities[earlier], state.velocities[later]

    time_offset = vector[TIME_OFFSET.start]
    extrinsic = state.extrinsic_error @ mounting.camera_from_imu
    unbiased = np.column_stack([extrinsic, -extrinsic @ vector[BIAS]])
    turned = rotations[:, None, :, None] @ interval.sums.reshape(count, 2, 2, 2, 3, 12)
    slope, shift = turned[:, 1], np.reshape(time_offset - interval.time_offset, (-1, 1, 1, 1, 1))
    sums = turned[:, 0] + shift * slope
    parts = sums @ unbiased.ravel()
    levers = rotations @ (mounting.imu_in_camera + vector[LEVER_ARM])
    duration = np.reshape(interval.duration, (-1, 1))
    spans = np.hstack([duration, duration**2 / 2])[:, :, None]
    lags = interval.lags + time_offset
    span_a, span_b = duration - lags[:, :1], lags[:, 1:]

    residuals = np.empty((count, 4, 3))
    mismatches = rotations[:, 1] @ (rotations[:, 0] @ links.turn).transpose(0, 2, 1)
    residuals[:, TURN] = [log(mismatch) for mismatch in mismatches]
    residuals[:, SMOOTHNESS] = v_b - v_a
    residuals[:, VELOCITY_CHANGE:] = spans * vector[UP] - parts[:, 0] - parts[:, 1]
    residuals[:, VELOCITY_CHANGE] += v_b - v_a
    residuals[:, DISPLACEMENT] += state.scale * step + levers[:, 1] - levers[:, 0]
    residuals[:, DISPLACEMENT] -= span_a * v_a + span_b * v_b

    shared = np.zeros((count, 4, 3, SHARED))
    inertial, whole = shared[:, VELOCITY_CHANGE:], (sums[:, 0] + sums[:, 1]).reshape(-1, 2, 3, 3, 4)
    inertial[..., UP] = spans[..., None] * IDENTITY
    inertial[..., BIAS] = whole[..., 3] @ extrinsic
    inertial[..., EXTRINSIC] = -(whole @ unbiased.T).reshape(-1, 2, 3, 9) @ GENERATORS.T
    inertial[..., TIME_OFFSET.start] = -(slope[:, 0] + slope[:, 1]) @ unbiased.ravel()
    shared[:, DISPLACEMENT, :, TIME_OFFSET.start] -= v_b - v_a
    shared[:, DISPLACEMENT, :, SCALE.start] = step
    shared[:, DISPLACEMENT, :, LEVER_ARM] = rotations[:, 1] - rotations[:, 0]

    ends = np.zeros((count, 2, 4, 3, PER_KEYFRAME))
    signs = np.array([-IDENTITY, IDENTITY])
    parts[:, :, 1] += levers * [[1], [-1]]
    ends[:, :, VELOCITY_CHANGE:, :, ROTATION] = (parts @ GENERATORS).reshape(count, 2, 2, 3, 3)
    ends[:, :, TURN, :, ROTATION] = signs
    ends[:, :, SMOOTHNESS, :, VELOCITY] = ends[:, :, VELOCITY_CHANGE, :, VELOCITY] = signs
    ends[:, :, DISPLACEMENT, :, POSITION] = state.scale * signs
    ends[:, :, DISPLACEMENT, :, VELOCITY] = -np.hstack([span_a, span_b])[..., None, None] * IDENTITY

    blocks, slots = np.zeros((count, 4, 3, len(state), PER_KEYFRAME)), np.arange(count)
    blocks[slots, :, :, slots], blocks[slots, :, :, slots + 1] = ends[:, 0], ends[:, 1]
    jacobian = np.concatenate([shared, blocks.reshape(count, 4, 3, -1)], axis=3)
    # Noise in the specific force moves both; less half of that, the displacement's is independent.
    residuals[:, DISPLACEMENT] -= duration / 2 * residuals[:, VELOCITY_CHANGE]
    jacobian[:, DISPLACEMENT] -= duration[..., None] / 2 * jacobian[:, VELOCITY_CHANGE]
    weights = 1 / links.sigmas[..., None]
    return residuals * weights, jacobian * weights[..., None]
