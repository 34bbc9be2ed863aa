"""Whether the window's motion reveals the scale, and which parts of the calibration.

Without that motion their Jacobians hold only noise, which is correlated with the residuals. It
would pass for information, and drag them steadily away: at rest, a focal length by 50% in minutes.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import Array, log, norms
from gyroless_ros.core.stages.local_mapper.motion_factors import VELOCITY_CHANGE, Link
from gyroless_ros.core.stages.local_mapper.window_state import (
    LENS,
    LEVER_ARM,
    OPTICAL,
    TIME_OFFSET,
    WindowState,
)
from gyroless_ros.kernels import kernel

# Each is some ten times what noise gives.
_MIN_TURN = math.radians(1)
_MIN_RATE_CHANGE = 0.05  # rad/s
_MIN_FORCE_CHANGE = 0.25  # m/s²
_MIN_TRAVEL = 0.05  # scene depths
_TILT_NOISE = 0.04  # m/s² of gravity that pass for acceleration
_RADIAL = slice(LENS.start + 1, LENS.start + 3)


def observable(state: WindowState, links: list[Link], scene_inverse_depth: float) -> Array:
    """One for each state that the rays and the links may inform, and zero for the others."""
    turns = np.array([log(link.turn) for link in links])
    rates = turns / [[link.elapsed] for link in links]
    forces = [link.preintegrated.mean_force for link in links if link.preintegrated.duration]
    has_turned = norms(turns.cumsum(axis=0)).max() > _MIN_TURN
    mask = np.ones(len(state.vector))
    mask[OPTICAL] = has_turned
    mask[_RADIAL] = has_turned or extent(state.positions) * scene_inverse_depth > _MIN_TRAVEL
    # A steady turn is one more bias to an accelerometer that lies off its axis.
    mask[LEVER_ARM] = extent(rates) > _MIN_RATE_CHANGE
    mask[TIME_OFFSET] = bool(forces) and extent(np.array(forces)) > _MIN_FORCE_CHANGE
    return mask


def steady_velocities(state: WindowState, links: Link) -> Array | None:
    """The keyframes' velocities without their noise, if they are those of a line or a circle."""
    sigmas = np.hypot(links.sigmas[:, VELOCITY_CHANGE], _TILT_NOISE * links.elapsed)
    paths, misfits = _fit_steady_motion(state, sigmas)
    return next((paths[index] for index in range(2) if misfits[index] < 2), None)


@kernel
def _fit_steady_motion(state: WindowState, sigmas: Array) -> tuple[Array, Array]:
    """(2, K, 3) on a line and on a circle, and the mean χ² by which their changes are off."""
    velocities, rotations = state.velocities, state.rotations
    on_a_line = np.tile(velocities.mean(axis=0), (len(state), 1))
    on_a_circle = rotations @ (velocities[:, None] @ rotations).mean(axis=0)[0]
    paths = np.array([on_a_line, on_a_circle])
    return paths, np.mean((np.diff(velocities - paths, axis=1) / sigmas[:, None]) ** 2, axis=(1, 2))


@kernel
def extent(vectors: Array) -> float:
    """The diagonal of the box that holds these points."""
    return float(norms(np.ptp(vectors, axis=0)))
