"""How a window starts: its first keyframe, and a second starting point for its first solves."""

import math
from dataclasses import replace

import numpy as np

from gyroless_ros.core.estimation.marginalisation import UNKNOWN, MarginalPrior
from gyroless_ros.core.estimation.quadratic import Quadratic
from gyroless_ros.core.estimation.solver import Solution, SolveError
from gyroless_ros.core.estimation.variables import State, layout_of
from gyroless_ros.core.factors import states
from gyroless_ros.core.factors.floor import FloorDistance, LevelFloor
from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.factors.motion_prior import MotionPrior
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.priors import SCENE_DEPTH, WorldPrior
from gyroless_ros.core.factors.reprojection import Reprojection, blur_at
from gyroless_ros.core.factors.rest import Rest
from gyroless_ros.core.factors.states import HEADING, POSITION, ROTATION, SCALE, UP, VELOCITY
from gyroless_ros.core.factors.wheels import Wheels
from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    Array,
    cross,
    exp,
    inverse,
    log,
    skew,
    unit,
)
from gyroless_ros.core.noise import TRACK_NOISE_PX, UNKNOWN_SPEEDS
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.local_mapper.window.window import TOLERANCE, Window
from gyroless_ros.core.values import FilterState, Mounting, RelativePose, Tracks


def first_window(
    tracks: Tracks,
    pose: RelativePose,
    feedback: FilterState | None,
    mounting: Mounting,
    parameters: Parameters,
    earlier: Window | None,
) -> Window:
    """Return a window of one keyframe, with the filter's tilt and any `earlier` calibration."""
    shared = earlier.state.layout.shared if earlier else states.SHARED
    layout = layout_of(shared, states.PER_KEYFRAME, 1)
    state = State.of(layout, {SCALE: np.array(SCENE_DEPTH * pose.scene_inverse_depth)})
    prior, indices = Quadratic.zero(layout.size), layout.indices
    if earlier:
        state = earlier.state
        while len(state) > 1:
            state = state.without_oldest()
        forgotten = np.full(earlier.state.layout.size, UNKNOWN)
        kept = tuple(one for one in shared if one not in (UP, HEADING, SCALE))
        forgotten[layout.columns(kept, 0)] = 0
        forgotten[indices[SCALE]] = state[SCALE]
        known = earlier[MarginalPrior].at(earlier.state).diffused(np.diag(forgotten))
        prior.add(*known.without(layout.shared_size, len(forgotten)))
    up = feedback.world_from_map[2] if feedback else -pose.map_from_camera[:, 1]
    values = {UP: GRAVITY * up, HEADING: np.zeros(1)}
    state = state.with_values(values | {ROTATION: pose.map_from_camera, POSITION: pose.position})
    prior.hessian[indices[UP][:, None], indices[UP]] += inverse(_covariance_of_up(feedback))
    speed_sigma = UNKNOWN_SPEEDS * parameters.typical_speed
    prior.hessian[indices[VELOCITY], indices[VELOCITY]] += speed_sigma**-2
    # The heading's error is zero here, by definition.
    prior.hessian[indices[HEADING], indices[HEADING]] += 1e8
    landmarks = LandmarkTable.blank(pose.position, tracks.ids[:0], 1)
    blurs, noise = blur_at(pose.angular_velocity)[None], TRACK_NOISE_PX * tracks.pixel_angle
    factors = [
        Reprojection(landmarks, blurs, noise),
        Preintegration(mounting, earlier[Preintegration].variance_factor if earlier else 1.0),
        MotionPrior(parameters.typical_speed),
        Rest(),
        WorldPrior(pose.scene_inverse_depth),
        MarginalPrior(prior, state.vector),
    ]
    if earlier and Wheels in earlier:
        factors.append(replace(earlier[Wheels], links=()))
    if parameters.planar:
        factors.append(LevelFloor())
    if parameters.camera_height:
        factors.append(FloorDistance())
    return Window(state, factors)


def _covariance_of_up(feedback: FilterState | None) -> Array:
    if feedback is None:
        return GRAVITY**2 * np.eye(3)
    up = feedback.world_from_map[2]
    jacobian = GRAVITY * skew(up) @ feedback.world_from_map.T
    # `WorldPrior` constrains the length of the up vector, so it is left loose here.
    return jacobian @ feedback.covariance[:3, :3] @ jacobian.T + np.outer(up, up)


def solve_from_two_starts(window: Window) -> tuple[Window, Solution, Array]:
    """Solve from the estimate and from its Necker reversal. Keep the reversal if clearly better.

    Over a short baseline, the scene reversed in depth and passed in the opposite direction gives
    nearly the same images, and no small step leads from one minimum to the other. Once the velocity
    is known, the accelerometer rules the wrong one out, so only a new window needs this.

    The third result is the rotation vector between the two minima, times the square root of the
    less likely one's probability.
    """
    solution = window.solve()
    try:
        other = _depth_reversed(window)
        found = other.solve()
    except SolveError:
        return window, solution, np.zeros(3)
    apart = log(other.state[ROTATION][-1] @ window.state[ROTATION][-1].T)
    gain = solution.estimate.cost - found.estimate.cost
    # The rays' errors are not independent, so a difference of costs overstates the evidence.
    probability = 1 / (1 + math.exp(min(abs(gain) / 10, 50)))
    best = (other, found) if gain > TOLERANCE / 2 else (window, solution)
    return *best, math.sqrt(probability) * apart


def _depth_reversed(window: Window) -> Window:
    """Return the Necker reversal of a window.

    Each sideways step is reversed, and a rotation is added that keeps the scene at the same place
    in the image.
    """
    state, typical = window.state, window.scene_inverse_depth
    rotations, positions = state[ROTATION], state[POSITION]
    landmarks = window.landmarks.from_origin(state[POSITION][-1])
    steps, axes = np.diff(positions, axis=0), unit(rotations[:-1, :, 2] + rotations[1:, :, 2])
    changes = -2 * (steps - np.sum(steps * axes, axis=1, keepdims=True) * axes)
    positions[1:] += changes.cumsum(axis=0)
    turn = np.eye(3)
    for slot, extra in enumerate(typical * cross(changes, axes), 1):
        turn = turn @ exp(extra)
        rotations[slot] = turn @ rotations[slot]
    other = Window(state.with_values({ROTATION: rotations, POSITION: positions}), window.factors)
    other.held, flat = window.held, np.full(len(landmarks), typical)
    other.landmarks = replace(
        landmarks,
        origin=positions[-1],
        directions=turn @ landmarks.directions,
        inverse_depths=flat,
        prior_inverse_depths=flat,
    )
    return other
