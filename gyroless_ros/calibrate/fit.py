"""Extracts the reconstruction, the sensors' noise and the covariances from a solved smoother."""

from typing import NamedTuple, cast

import numpy as np

from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.links import Noise
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.calibrate.stacks import rotate
from gyroless_ros.calibrate.state import CONSTANTS, PLACES
from gyroless_ros.core.estimation.factor import Residuals
from gyroless_ros.core.estimation.solver import Solution, normal_equations
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.factors.gyro import Gyro
from gyroless_ros.core.factors.preintegration import DISPLACEMENT, Preintegration
from gyroless_ros.core.factors.states import (
    BIAS,
    EXTRINSIC,
    POSITION,
    ROTATION,
    UP,
    VELOCITY,
    gain_matrix,
)
from gyroless_ros.core.geometry.rotations import GRAVITY, Array, level, norms, skew, unit
from gyroless_ros.core.smoother.pieces import Piece
from gyroless_ros.core.smoother.smoother import Smoother

_BLOCK_SECONDS = 2.5
_PROBES = 8
# Each density, the rows of the factor that measure it, and its least value.
_DENSITIES = (
    ("gyro", Gyro, slice(3), 1e-4),
    ("accelerometer", Preintegration, slice(3), 0.004),
    ("play", Preintegration, DISPLACEMENT, 1e-4),
)


class Trace(NamedTuple):
    """A fit over time, for its plot."""

    seconds: Array
    measured: Array
    """(N, 3) mean specific force between keyframes, corrected, in the accelerometer's frame."""
    predicted: Array
    keyframe_seconds: Array
    pixel_errors: Array


class Fit(NamedTuple):
    state: Reconstruction
    noise: Noise
    cost: float
    covariance: Array
    """The covariance of the calibration's values, indexed by `calibrate.state`."""
    first_covariance: Array
    """(12, 12) of the first keyframe's rotation, position and velocity, then of the extrinsic."""
    pixel_errors: Array
    iterations: int
    trace: Trace | None = None

    def covariance_of(self, variable: Variable) -> Array:
        return self.covariance[np.ix_(PLACES[variable], PLACES[variable])]

    def sigmas_of(self, variable: Variable) -> Array:
        return np.sqrt(np.abs(self.covariance_of(variable).diagonal()))


def measured_noise(smoother: Smoother, solution: Solution, noise: Noise, focal: float) -> Noise:
    """Estimates each sensor's noise from its squared residuals and its share of the redundancy."""
    found = {"pixel": focal * float(np.median(smoother.noises))}
    for name, kind, rows, least in _DENSITIES:
        if kind in smoother:
            residuals = cast(Residuals, smoother[kind].linearise(smoother.state))
            ratio = _noise_ratio(residuals, rows, solution)
            found[name] = max(getattr(noise, name) * float(np.clip(ratio, 0.2, 5)), least)
    return noise._replace(**found)


def _noise_ratio(residuals: Residuals, rows: slice, solution: Solution) -> float:
    roots = np.sqrt(residuals.weights)[:, None]
    values = roots * residuals.values[:, rows]
    # Random signs give the trace of the hat matrix without forming it.
    signs = roots * np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, *values.shape))
    parts = np.einsum("pnm,nmc->pnc", signs, residuals.jacobian[:, rows]).reshape(_PROBES, -1)
    size = len(solution.gradient)
    probes = np.array([np.bincount(residuals.columns.ravel(), part, size) for part in parts])
    redundancy = np.count_nonzero(values) - solution.covariance_of(probes).trace() / _PROBES
    return float(np.sqrt(np.sum(values**2) / max(redundancy, 1.0)))


def reconstruction_of(smoother: Smoother, seen: Observations) -> Reconstruction:
    state, structure, hosts = smoother.state, smoother.structure, seen.views[seen.firsts]
    world, rotations, positions = level(state[UP]), state[ROTATION], state[POSITION]
    sights = structure.sights(np.arange(len(structure)), positions[hosts])
    return Reconstruction(
        world @ rotations,
        positions @ world.T,
        state[VELOCITY] @ world.T,
        rotate(rotations[hosts].swapaxes(1, 2), unit(sights)),
        structure.inverse_depths / norms(sights),
        seen.camera,
        state[EXTRINSIC],
        {variable: state[variable] for variable in PLACES if variable != EXTRINSIC},
    )


def covariance_of_constants(solution: Solution, times: Array | None) -> Array:
    """Returns the covariance of the calibration.

    Given the keyframes' `times`, it adds the scatter between stretches of the recording.
    """
    layout = solution.estimate.state.layout
    selection = np.zeros((CONSTANTS, layout.size))
    for variable, places in PLACES.items():
        selection[places, layout.indices[variable]] = 1
    selection /= selection.sum(axis=1, keepdims=True)  # a cross-axis term is the mean of two gains
    covariance = solution.covariance_of(selection)
    if times is not None:
        moves = selection @ solution.root.solve(_gradients_by_stretch(solution, times).T)
        covariance += moves @ moves.T
    return covariance


def _gradients_by_stretch(solution: Solution, times: Array) -> Array:
    """Returns the cost's gradient for each stretch of the recording.

    Real errors are correlated over seconds, which a covariance for white noise leaves out.
    """
    state, stretches = solution.estimate.state, ((times - times[0]) / _BLOCK_SECONDS).astype(int)
    gradients = np.zeros((stretches[-1] + 1, state.layout.size))
    for piece in cast(list[Piece], solution.estimate.factors):
        if (layout := piece.layout).count > 1:  # not the priors
            middle = piece.indices[layout.indices[POSITION][layout.count // 2, 0]]
            keyframe = state.layout.indices[POSITION][:, 0].searchsorted(middle)
            own = normal_equations(piece.at(state).linearisations, layout.size)
            gradients[stretches[keyframe], piece.indices] += own.gradient
    return gradients


def covariance_of_first(solution: Solution) -> Array:
    """Returns `Fit.first_covariance`.

    The smoother fixes the first pose, so that pose's tilt error in a level world is the error of
    the estimated gravity.
    """
    state = solution.estimate.state
    indices, world = state.layout.indices, level(state[UP])
    jacobian = np.zeros((4, 3, state.layout.size))
    jacobian[0][:, indices[UP]] = by_up = -skew(world @ state[UP]) @ world / GRAVITY**2
    jacobian[2][:, indices[UP]] = -skew(world @ state[VELOCITY][0]) @ by_up
    jacobian[2][:, indices[VELOCITY][0]] = world
    jacobian[3][:, indices[EXTRINSIC]] = np.eye(3)
    return solution.covariance_of(jacobian.reshape(12, -1))


def trace_of(smoother: Smoother, seen: Observations, pixel_errors: Array) -> Trace:
    state, intervals = smoother.state, smoother[Preintegration].stacked
    links = np.flatnonzero(np.isfinite(intervals.sigmas[:, 0]))
    measured = intervals.mean_force[links] @ gain_matrix(state).T - state[BIAS]
    unexplained = smoother.link_residuals(Preintegration)[links, :3]
    unexplained *= (intervals.sigmas[:, 0] / intervals.duration)[links, None]
    imu_from_map = (state[ROTATION][links] @ state[EXTRINSIC]).swapaxes(1, 2)
    predicted = measured + rotate(imu_from_map, unexplained)
    views = np.unique(seen.views)
    errors = np.array([np.median(pixel_errors[seen.views == view]) for view in views])
    return Trace(seen.spans(links).mean(axis=1), measured, predicted, seen.times[views], errors)
