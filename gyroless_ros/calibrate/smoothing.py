"""Fits a reconstruction to the rays and the readings, with the smoother of `core.smoother`.

With a gyro this is section VI of Dong-Si and Mourikis. With no readings it is bundle adjustment.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.calibrate.fit import (
    Fit,
    covariance_of_constants,
    covariance_of_first,
    measured_noise,
    reconstruction_of,
    trace_of,
)
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.links import Noise, inertial_factors, residual_density
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.calibrate.stacks import rotate
from gyroless_ros.calibrate.state import PLACES
from gyroless_ros.core.estimation.factor import Residuals
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.estimation.variables import State, Variable, layout_of
from gyroless_ros.core.factors import states
from gyroless_ros.core.factors.motion_prior import MotionPrior, Step
from gyroless_ros.core.factors.priors import SCENE_DEPTH, GaussianPrior, InertialPrior, WorldPrior
from gyroless_ros.core.factors.reprojection import RayFit
from gyroless_ros.core.factors.states import EXTRINSIC, POSITION, ROTATION, SCALE, VELOCITY
from gyroless_ros.core.geometry.rotations import GENERATORS, GRAVITY, UP, Array
from gyroless_ros.core.smoother.anchored import AnchoredReprojection
from gyroless_ros.core.smoother.smoother import Smoother
from gyroless_ros.core.smoother.structure import Structure

# A track's errors persist from frame to frame, so they count for less than their size suggests.
_RAY_WEIGHT = 1 / 9
# Radians; without an upper limit, a poor start would give vision no weight.
_RAY_NOISE_RANGE = 1e-4, 2e-3
# The least typical inverse depth, which sets the width of the depth priors.
_LEAST_INVERSE_DEPTH = 0.02
_TYPICAL_SPEED = 2.0  # m/s: the typical change of velocity in one second
_TURN_SIGMA = 1.0  # radians, which only keeps the heading determined across a gap
# The solver's steps per round. While the noise is still being estimated, a few steps are enough.
_STEPS, _STEPS_IF_STUCK, _STEPS_IF_NOISE_IS_KNOWN = 3, 8, 20
# The gain's antisymmetric part would be a second extrinsic rotation, so it is kept at zero.
_SYMMETRIC_GAIN = InertialPrior(np.zeros(15), 1e6 * np.pad(GENERATORS, ((0, 0), (3, 3))))


@dataclass(frozen=True, eq=False)
class Problem:
    seen: Observations
    sigmas: Mapping[Variable, Array | float]
    """The σs of the priors, centred on zero or on the starting extrinsic.

    Other variables are held.
    """
    relief: float
    """The σ of a landmark's inverse depth, as a share of the starting scene's."""
    imu: Imu | None = None
    is_felt: Array | None = None
    """(K - 1,) whether the readings cover each link. By default they cover all."""
    noise: Noise | None = None
    """The noise, if known and Gaussian. If None, it is estimated, and outliers are expected."""


class _GaussianReprojection(AnchoredReprojection):
    """For tracks with no outliers. With few of them, a robust loss would cost accuracy."""

    def linearise(self, state: State) -> RayFit:
        fit = super().linearise(state)
        squared = fit.fits.chi_squared + fit.fits.prior_errors
        fit.weights, fit.cost = np.ones(len(squared)), float(squared.sum())
        return fit


class _StandardGravity(WorldPrior):
    """Dong-Si and Mourikis take gravity's length as known, so here its σ is 30 times smaller."""

    def linearise(self, state: State) -> Residuals:
        usual = super().linearise(state)
        return Residuals(30 * usual.values, 30 * usual.jacobian, usual.columns)


def smooth(
    problem: Problem,
    start: Reconstruction,
    rounds: int,
    noise: Noise | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Fit:
    """Optimises `start`.

    Each round integrates the readings at the current state, solves, and estimates the noise.
    """
    seen, imu, noise = problem.seen, problem.imu, problem.noise or noise or Noise()
    smoother, iterations = _smoother_of(problem, start, noise), 0
    tolerance = 1e-2 if problem.noise else 1e-3 * _RAY_WEIGHT * len(seen.views)
    errors = _measure_rays(smoother, problem)
    for _ in range(rounds):
        before, assumed = smoother.state, noise
        if imu:
            for factor in inertial_factors(seen.times, imu, _felt(problem), before, noise):
                smoother.put(factor)
        solution = smoother.solve(
            _STEPS_IF_NOISE_IS_KNOWN if problem.noise else _STEPS, tolerance, tick
        )
        if _is_stuck(solution, tolerance):
            smoother.settle_landmarks()
            solution = smoother.solve(_STEPS_IF_STUCK, tolerance, tick)
        iterations += len(solution.costs) - 1
        errors = _measure_rays(smoother, problem)
        noise = problem.noise or measured_noise(smoother, solution, noise, seen.camera.focal)
        has_gained = solution.costs[0] - solution.costs[-1] > 4 * tolerance
        if not has_gained and _is_steady(noise, assumed) and _is_still(solution, before):
            break
    return Fit(
        reconstruction_of(smoother, seen),
        noise,
        solution.estimate.cost,
        covariance_of_constants(solution, None if problem.noise else seen.times),
        covariance_of_first(solution),
        errors,
        iterations,
        trace_of(smoother, seen, errors) if imu else None,
    )


def _is_stuck(solution: Solution, tolerance: float) -> bool:
    """Whether every step was refused, although the gradient says that much can be gained."""
    if len(solution.costs) > 1:
        return False
    return float(solution.gradient @ solution.root.solve(solution.gradient)) > 4 * tolerance


def _is_steady(noise: Noise, before: Noise) -> bool:
    now, then = ((one.pixel, one.gyro, residual_density(one)) for one in (noise, before))
    return np.allclose(now, then, rtol=0.1, atol=0)


def _is_still(solution: Solution, before: State) -> bool:
    """Whether each shared variable has moved by only a small share of its σ."""
    shared = np.eye(before.layout.shared_size, before.layout.size)
    moves = shared @ (solution.estimate.state.vector - before.vector)
    return bool((moves**2 <= 0.2**2 * solution.covariance_of(shared).diagonal()).all())


def _felt(problem: Problem) -> Array:
    links = len(problem.seen.times) - 1
    return np.full(links, problem.imu is not None) if problem.is_felt is None else problem.is_felt


def _measure_rays(smoother: Smoother, problem: Problem) -> Array:
    """Sets the noise of the rays in the smoother, and returns each ray's error in pixels."""
    seen, focal, (least, most) = problem.seen, problem.seen.camera.focal, _RAY_NOISE_RANGE
    errors = smoother.measure_rays(least) * smoother.noises[seen.views[seen.lasts]][seen.landmarks]
    if problem.noise:
        smoother.noises[:] = problem.noise.pixel / focal
    elif problem.imu:
        smoother.noises = np.minimum(smoother.noises, most)
    return focal * errors / seen.sightings.precisions


def _smoother_of(problem: Problem, start: Reconstruction, noise: Noise) -> Smoother:
    """Builds the smoother.

    Its scale is held at one, because `start` is already in the final unit.
    """
    seen, rotations = problem.seen, start.rotations
    layout = layout_of((*PLACES, states.UP, SCALE), states.PER_KEYFRAME, len(seen.times))
    values = {ROTATION: rotations, POSITION: start.positions, VELOCITY: start.velocities}
    values |= {EXTRINSIC: start.camera_from_imu, states.UP: GRAVITY * UP, SCALE: np.ones(1)}
    state = State.of(layout, {**start.calibration, **values})

    hosts, count = seen.views[seen.firsts], len(start.rays)
    typical = max(abs(start.scene_inverse_depth), _LEAST_INVERSE_DEPTH)
    directions = rotate(rotations[hosts], start.rays)
    priors = np.full(count, typical), np.full(count, problem.relief * typical)
    structure = Structure.guessed(start.positions[hosts], directions, *priors)
    structure.inverse_depths[:] = start.inverse_depths
    structure.robust_weights[:] = 1 if problem.noise else _RAY_WEIGHT

    spans = np.diff(seen.times)
    turned = rotations[:-1].swapaxes(1, 2) @ rotations[1:]
    steps = map(Step, spans, turned, np.full(len(spans), _TURN_SIGMA), _felt(problem))
    sigmas = np.full(layout.shared_size, np.inf)
    for variable, sigma in problem.sigmas.items():
        sigmas[layout.indices[variable]] = sigma
    factors = [
        MotionPrior(_TYPICAL_SPEED, links=tuple(steps)),
        GaussianPrior(sigmas),
        (_StandardGravity if problem.noise else WorldPrior)(1 / SCENE_DEPTH, True),
        _SYMMETRIC_GAIN,
    ]
    blurs, ray_noise = np.zeros((len(state), 2)), noise.pixel / seen.camera.focal
    kind = _GaussianReprojection if problem.noise else AnchoredReprojection
    smoother = Smoother(state, factors, structure, seen.sightings, blurs, ray_noise, (), kind)
    smoother.held = set(layout.shared) - set(problem.sigmas)
    return smoother
