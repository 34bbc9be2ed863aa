"""The camera's path up to scale, with the readout time and any unknown lens, from images alone."""

from collections.abc import Callable, Mapping

import numpy as np

from gyroless_ros.calibrate.fit import Fit
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.calibrate.smoothing import Problem, smooth
from gyroless_ros.calibrate.stacks import chain
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.geometry.rotations import Array, robust_rotation


def visual_path(
    seen: Observations, sigmas: Mapping[Variable, Array | float], tick: Callable[[], None]
) -> Fit:
    """Estimates the path by bundle adjustment.

    The depth priors start tight and are then loosened, so that the path converges before the depths
    do.
    """
    rough = smooth(Problem(seen, sigmas, relief=0.2), _turning_only(seen), 1, tick=tick)
    return smooth(Problem(seen, sigmas, relief=1.0), rough.state, 4, tick=tick)


def _turning_only(seen: Observations) -> Reconstruction:
    """A first guess: a camera that turns on the spot, inside a sphere of landmarks."""
    rays = seen.sightings.rays(0.0)
    onward = np.flatnonzero(np.diff(seen.landmarks) == 0)
    onward = onward[np.argsort(seen.views[onward], kind="stable")]
    bounds = np.searchsorted(seen.views[onward], np.arange(len(seen.times)))
    steps = np.tile(np.eye(3), (len(seen.times), 1, 1))
    for view in np.flatnonzero(seen.linked):
        rows = onward[bounds[view] : bounds[view + 1]]
        steps[view + 1] = robust_rotation(rays[rows], rays[rows + 1], 1 / seen.camera.focal)
    still, inverse_depths = np.zeros((len(steps), 3)), np.ones(len(seen.firsts))
    return Reconstruction(
        chain(steps), still, still, rays[seen.firsts], inverse_depths, seen.camera
    )
