"""The window's noise: what is measured after each solve, and the random walks of its variables."""

import math

import numpy as np

from gyroless_ros.core.estimation.marginalisation import MarginalPrior
from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.factors.preintegration import DISPLACEMENT, Preintegration
from gyroless_ros.core.factors.reprojection import RayFit, Reprojection
from gyroless_ros.core.factors.states import BIAS, HEADING, LENS, POSITION, SCALE, UP
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, angle_of, length
from gyroless_ros.core.noise import TRACK_NOISE_PX, TRACK_WANDER_PX
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.local_mapper.window.changes import drop_links
from gyroless_ros.core.stages.local_mapper.window.window import Window

_OUTLIER_SIGMAS = 5.0  # a wide gate, because the rays' noise has heavy tails
_COLLISION_NIS = 100.0  # a displacement that is ten σ off, which no gradual error causes
_ADAPTATION = 0.1  # the newest NIS's share in the variance factor
# Tracks slip slowly, so the map's axes and its unit drift. These σs are per square root of a scene
# depth travelled. The attitude's is also per square root of a radian turned.
_ATTITUDE_WALK, _SCALE_WALK = math.radians(0.07), 0.06
_LEAST_BASELINE = 0.01  # scene depths across the window


def measure_rays(window: Window, solution: Solution, pixel_angle: float) -> None:
    """Estimate the rays' noise from their residuals, and drop the rays that are far beyond it."""
    fit: RayFit = window.fit_of(Reprojection, solution)
    noise, landmarks = max(fit.measured_noise(), TRACK_NOISE_PX * pixel_angle), window.landmarks
    is_wrong = fit.fits.errors > max(_OUTLIER_SIGMAS * noise, TRACK_WANDER_PX * pixel_angle)
    is_wrong |= landmarks.inverse_depths < -0.3 * window.scene_inverse_depth  # behind the camera
    landmarks = replace(
        landmarks,
        precisions=landmarks.precisions * ~is_wrong,
        depth_information=fit.fits.depth_information * fit.weights,
    )
    window.put(replace(window[Reprojection], landmarks=landmarks, noise=noise))


def newest_nis(window: Window, solution: Solution) -> float:
    """The NIS of the newest displacement, against all other factors. NaN if there is none."""
    links = window[Preintegration].links
    if len(links) < 2 or math.isinf(links[-1].sigmas[1]):
        return math.nan
    return solution.nis(window.fit_of(Preintegration, solution), -1, DISPLACEMENT)


def drop_collision(window: Window, nis: float) -> bool:
    """Drop the newest link if it alone is far off, because its samples have missed a knock."""
    if is_collision := nis > _COLLISION_NIS and window[Preintegration].variance_factor < 10:
        drop_links(window, -1)
    return is_collision


def measure_displacements(window: Window, nis: float) -> None:
    """Adapt the displacements' variance, so that their mean NIS is 3."""
    if math.isnan(nis):
        return
    factor = window[Preintegration]
    # The ratio is limited, so that one collision does not inflate the variance for long.
    adapted = factor.variance_factor * (1 + _ADAPTATION * (min(nis / 3, 20) - 1))
    window.put(replace(factor, variance_factor=min(max(adapted, 0.1), 1e4)))


def random_walks(window: Window, parameters: Parameters) -> dict[Variable, Array | float]:
    """The σ by which each shared variable changes from the oldest keyframe to the next."""
    step, positions = window.steps[0], window.state[POSITION]
    travel = length(positions[1] - positions[0]) * window.scene_inverse_depth
    # If the accelerometer disagrees with vision, the map may be drifting faster.
    excess = math.sqrt(min(window[Preintegration].excess, 9))
    slip = excess * _ATTITUDE_WALK * math.sqrt(travel + angle_of(step.turn))
    root = step.elapsed**0.5
    # The prior was linearised at other lens terms, so we loosen it by how far they have moved.
    indices = window.state.layout.indices[LENS]
    moved = window.state[LENS] - window[MarginalPrior].linearisation_point[indices]
    unit_walk = excess * _SCALE_WALK * math.sqrt(travel)
    if length(positions[-1] - positions[0]) * window.scene_inverse_depth < _LEAST_BASELINE:
        # Without a baseline no depth is observable, so a change of the scene's depth is a drift of
        # the map's unit.
        unit_walk += abs(math.log(window.steps[1].scene_inverse_depth / step.scene_inverse_depth))
    return {
        variable: variable.walk * root for variable in window.state.layout.shared if variable.walk
    } | {
        LENS: np.hypot(LENS.walk * root, moved),
        BIAS: parameters.bias_walk * root,
        UP: GRAVITY * slip,
        HEADING: slip,
        SCALE: unit_walk * window.state[SCALE].item(),
    }
