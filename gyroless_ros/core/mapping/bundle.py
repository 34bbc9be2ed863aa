"""Bundle adjustment of a few views, by the window's reprojection factor and solver."""

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from gyroless_ros.core.estimation.solver import evaluate, minimise
from gyroless_ros.core.estimation.variables import State, layout_of
from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.factors.reprojection import RayFit, Reprojection
from gyroless_ros.core.factors.states import LENS, POSE, POSITION, READOUT, ROTATION
from gyroless_ros.core.geometry.resection import Landmarks
from gyroless_ros.core.geometry.rotations import Array


class Adjustment(NamedTuple):
    rotations: Array
    positions: Array
    covariances: Array
    """(K, 3, 3) covariance of each rotation about the map's axes, given the fixed views."""
    landmarks: Landmarks
    """Their origin is the last view's initial position. Their variances exclude the prior."""
    errors: Array
    """(K, L) each ray's error in radians."""


def adjust(
    rotations: Array,
    positions: Array,
    fixed: int,
    landmarks: Landmarks,
    rays: Array,
    precisions: Array,
    noise_floor: float,
) -> Adjustment:
    """Refine all views but the first `fixed` ones, and the landmarks.

    The rays are (K, L, 3), and their precisions (K, L) are zero where a view has none. The given
    depths and their variances are priors, which also hold the scale.
    """
    count, size = precisions.shape
    table = LandmarkTable.blank(landmarks.origins, np.arange(size), count)
    table.directions, table.robust_weights = landmarks.directions.T, landmarks.robust_weights
    table.inverse_depths = table.prior_inverse_depths = landmarks.inverse_depths
    table.prior_information = 1 / landmarks.inverse_depth_variances
    for view, (seen, weights) in enumerate(zip(rays, precisions, strict=True)):
        table.observe(np.arange(size), view, seen, 0 * seen, weights)
    layout = layout_of((READOUT, LENS), POSE, count)
    state = State.of(layout, {ROTATION: rotations, POSITION: positions})
    factor = Reprojection(table.from_origin(positions[-1]), np.zeros((count, 2)), noise_floor)
    held, fit = np.arange(layout.shared_size + fixed * layout.stride), factor.linearise(state)
    for _ in range(2):  # the loss narrows with the residuals, so a rough first guess is enough
        factor = replace(factor, noise=max(fit.measured_noise(), noise_floor))
        solution = minimise(evaluate([factor], state), held, iterations=3, tolerance=size / 50)
        state, (moved,), (linearised,), _ = solution.estimate
        factor, fit = cast(Reprojection, moved), cast(RayFit, linearised)
    covariances = [
        solution.covariance_of(np.eye(layout.size)[at]) for at in layout.indices[ROTATION]
    ]
    table, variances = factor.landmarks, 1 / (fit.fits.depth_information * fit.weights + 1e-12)
    parts = np.tile(table.origin, (size, 1)), table.directions.T, table.inverse_depths, variances
    adjusted = Landmarks(*parts, landmarks.robust_weights)
    return Adjustment(
        state[ROTATION], state[POSITION], np.array(covariances), adjusted, fit.fits.errors
    )
