"""Alternative hypotheses for the same keyframes, for a map that has settled in the wrong minimum.

Over a short baseline, the scene reversed in depth and passed the other way fits nearly as well
as the true one (the Necker reversal), and so does a wall whose normal has changed places with the
direction of travel (the twofold ambiguity of a plane).
The difference is taken for rotation, and no local step leads back.
"""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import Array, angle_of, cross, exp, norms, unit
from gyroless_ros.core.stages.local_mapper.adoption import DEPTH_SPREAD
from gyroless_ros.core.stages.local_mapper.window import Cost, Solution, Window
from gyroless_ros.core.stages.local_mapper.window_state import (
    POSITION,
    ROTATION,
    of_keyframe,
    per_keyframe,
)
from gyroless_ros.core.stages.local_mapper.work import Work

_MARGIN = 1.2  # ratio of costs; blur and a rolling shutter alone give nearly as much
_MAX_ROTATION_SIGMA = 0.07  # radians; a hypothesis this unsure has only found a loose joint
_PLANAR = 0.25  # share by which a wall's inverse depths stray from a plane


def better_hypothesis(incumbent: Window) -> Work[tuple[Window, Solution] | None]:
    """An alternative that fits clearly better than a window that has forgotten its history."""
    typical, noise = incumbent.priors.scene_inverse_depth, incumbent.ray_noise
    incumbent.landmarks.prior_inverse_depths[:] = typical
    incumbent.landmarks.prior_information[:] = (DEPTH_SPREAD * typical) ** -2
    known, best = incumbent.cost(noise), None
    for hypothesis in filter(None, (_depth_reversed(incumbent), _other_plane(incumbent))):
        yield from hypothesis.iterate(3)
        if sum(hypothesis.cost(noise)) > 2 * sum(known):
            continue
        solution = yield from hypothesis.iterate(5)
        cost = hypothesis.cost(noise)
        newest = of_keyframe(len(incumbent.state) - 1, ROTATION)
        is_firm = solution.covariance[newest, newest].trace() <= _MAX_ROTATION_SIGMA**2
        change = angle_of(hypothesis.state.rotations[-1].T @ incumbent.state.rotations[-1])
        if change > _MAX_ROTATION_SIGMA / 8 and is_firm and _beats(cost, known):
            known, best = cost, (hypothesis, solution)
    if best is None:
        return None
    yield from incumbent.iterate(6)  # it gets the same chance without its past
    return best if _beats(known, incumbent.cost(noise)) else None


def _beats(cost: Cost, other: Cost) -> bool:
    """The accelerometer settles a close call, and a moving object cannot overrule it."""
    gain = other.inertial - cost.inertial
    return gain > -2 and (1 if gain > 2 else _MARGIN) * sum(cost) < sum(other)


def _depth_reversed(window: Window) -> Window:
    """Each step across the view reversed, with the turn that keeps the scene in place."""
    steps, rotations = np.diff(window.state.positions, axis=0), window.state.rotations
    axes = unit(rotations[:-1, :, 2] + rotations[1:, :, 2])
    lost = 2 * (steps - np.sum(steps * axes, axis=1, keepdims=True) * axes)
    return _retraced(window, steps - lost, window.priors.scene_inverse_depth * cross(axes, lost))


def _other_plane(window: Window) -> Window | None:
    """For a scene that is one plane, the other way to factor its homography."""
    landmarks, positions = window.landmarks, window.state.positions
    depths, rays = landmarks.inverse_depths, landmarks.directions.T
    sights = rays + depths[:, None] * (landmarks.origin - positions.mean(axis=0))
    plane = np.linalg.lstsq(sights, depths, rcond=None)[0]  # its normal over its distance
    axis, travel = unit(rays.mean(axis=0)), positions[-1] - positions[0]
    is_plane = median(np.abs(sights @ plane - depths)) < _PLANAR * window.priors.scene_inverse_depth
    if not (is_plane and plane @ axis > 0 and abs(travel @ axis) > _PLANAR * norms(travel)):
        return None
    other = travel * (plane @ axis) / (travel @ axis)
    steps = np.diff(positions, axis=0)
    along = (steps @ other / (other @ other))[:, None]
    return _retraced(window, steps + along * (plane - other), along * cross(plane, other))


def _retraced(window: Window, steps: Array, turns: Array) -> Window:
    """The keyframes moved by other steps, with a further turn in each."""
    rotations, vector, turn = window.state.rotations.copy(), window.state.vector.copy(), np.eye(3)
    positions = per_keyframe(vector)[:, POSITION]
    for slot in range(1, len(rotations)):
        turn = turn @ exp(turns[slot - 1])
        rotations[slot] = turn @ rotations[slot]
        positions[slot] = positions[slot - 1] + steps[slot - 1]
    landmarks = window.landmarks.select(np.arange(len(window.landmarks)))
    landmarks.origin, landmarks.directions = positions[-1].copy(), turn @ landmarks.directions
    landmarks.inverse_depths = landmarks.prior_inverse_depths.copy()
    state = replace(window.state, vector=vector, rotations=rotations)
    retraced = replace(window, state=state, landmarks=landmarks)
    retraced.triangulate()
    return retraced
