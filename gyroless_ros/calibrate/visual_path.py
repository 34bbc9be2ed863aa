"""The camera's path up to scale, with the readout time and any unknown lens, from images alone."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gyroless_ros.calibrate.inertial_term import chain
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.refinement import Fit, Problem, refine
from gyroless_ros.calibrate.state import State
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, nearest_rotation, norms


def turning_only(seen: Observations, camera: Camera) -> State:
    """A first guess: a camera that turns on the spot, inside a sphere of landmarks."""
    rays = camera.rays(seen.pixels)
    onward = np.flatnonzero(np.diff(seen.landmarks) == 0)
    onward = onward[np.argsort(seen.views[onward], kind="stable")]
    bounds = np.searchsorted(seen.views[onward], np.arange(len(seen.times)))
    steps = np.tile(np.eye(3), (len(seen.times), 1, 1))
    for view in np.flatnonzero(seen.linked):
        rows = onward[bounds[view] : bounds[view + 1]]
        before, after = rays[rows], rays[rows + 1]
        residuals = norms(before - after @ nearest_rotation(before.T @ after).T)
        steps[view + 1] = nearest_rotation((before.T / (residuals + 1 / camera.focal)) @ after)
    still = np.zeros((len(steps), 3))
    return State(chain(steps), still, still, rays[seen.firsts], np.ones(len(seen.firsts)), camera)


def visual_path(
    seen: Observations, start: State, sigmas: Array, means: Array, tick: Callable[[], None]
) -> Fit:
    """Depths are let go gradually, so that the path takes shape before they follow it."""
    problem = Problem(seen, sigmas, means=means, inverse_depth=(1.0, 0.2))
    state = refine(problem, start, 4, tick=tick).state
    return refine(replace(problem, inverse_depth=(1.0, 1.0)), state, 12, tick=tick)
