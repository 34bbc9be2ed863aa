"""Maximum likelihood over keyframes, landmarks and the device, by Levenberg-Marquardt.

With a gyro this is section VI of Dong-Si and Mourikis. With no inertial term it is plain bundle
adjustment.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gyroless_ros.calibrate.inertial_term import InertialTerm
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.normal_equations import NormalEquations, sparse_rows
from gyroless_ros.calibrate.state import CONSTANTS, MOUNT, POSE, State, rotate
from gyroless_ros.calibrate.visual_term import visual_jacobians, visual_residuals
from gyroless_ros.core.geometry.reprojection import squares
from gyroless_ros.core.geometry.rotations import Array, log

_MIN_DAMPING = 1e-4
_PINNED = 1e-9
# A track's errors persist from frame to frame, so they count for less than their size suggests.
_CORRELATION = 3.0
_VISUAL_KNEE, _INERTIAL_KNEE = 6 / _CORRELATION**2, 40.0  # χ² at which an error has half its weight
_PIXEL_NOISE_RANGE = 1e-4, 2e-3  # radians; with no ceiling, a poor start would silence vision
_MIN_DENSITIES = 1e-4, 0.004, 1e-4
_BLOCK_SECONDS = 2.5
_RAYLEIGH_MEDIAN = 1.177


class Noise(NamedTuple):
    pixel: float = 1.0
    gyro: float = 0.002
    """rad/s/√Hz"""
    accelerometer: float = 0.03
    """m/s²/√Hz"""
    play: float = 0.005
    """m/√s between the two sensors' paths: a mount that flexes, and the jitter of vision."""


@dataclass(frozen=True, eq=False)
class Problem:
    seen: Observations
    sigmas: Array
    """Of the prior on each constant. Zero holds it where it is."""
    inertial: InertialTerm | None = None
    means: Array = field(default_factory=lambda: np.zeros(CONSTANTS))
    expected_mount: Array | None = None
    inverse_depth: tuple[float, float] = (0.0, np.inf)
    """The prior's mean and standard deviation."""
    speed: float = np.inf
    """m/s. A weak prior, which makes gravity the mean specific force where depth is unseen."""
    noise: Noise | None = None
    """Known and Gaussian. Otherwise it is measured from the fit, and outliers are expected."""


class Fit(NamedTuple):
    state: State
    noise: Noise
    cost: float
    covariance: Array
    """Of the constants."""
    first_covariance: Array
    """(12, 12) of the first keyframe, then the mounting's rotation."""
    pixel_errors: Array
    iterations: int


def refine(
    problem: Problem,
    state: State,
    iterations: int = 20,
    noise: Noise | None = None,
    tick: Callable[[], None] = lambda: None,
) -> Fit:
    noise, damping = problem.noise or noise or Noise(), _MIN_DAMPING
    for iteration in range(1, iterations + 1):
        tick()
        model = _Model(problem, state, noise)
        equations = model.equations(damping)
        step, landmark_step = equations.step(model.residuals, *model.prior_gradients())
        step[-CONSTANTS:] *= problem.sigmas > 0
        for length in (1.0, 0.5, 0.2, 0.05):
            trial = state.moved(length * step, length * landmark_step)
            if (cost := model.cost_of(trial)) < model.cost:
                state = trial
                break
        damping = damping * 100 if length < 0.5 else max(damping / 100, _MIN_DAMPING)
        noise = problem.noise or model.measured_noise(equations, length * step)
        sigmas = np.sqrt(np.abs(np.diag(equations.covariance)))
        steady = np.allclose(noise, model.noise, rtol=0.05, atol=0)
        still = (np.abs(step[-CONSTANTS:]) <= 0.2 * sigmas).all()
        enough = (1e-2 if problem.noise else 2e-3 * model.cost) > model.cost - cost
        if steady and still and enough and iteration > 1:
            break

    # Damping would pass for knowledge.
    model = _Model(problem, state, noise)
    equations = model.equations(_MIN_DAMPING)
    covariance = equations.covariance
    if problem.noise is None:
        covariance = covariance + model.scatter(equations)
    rows = np.r_[:POSE, POSE * len(state.rotations) + np.arange(3)]
    first = equations.solve(1.0 * (np.arange(equations.jacobian.shape[1])[:, None] == rows))[rows]
    return Fit(state, model.noise, model.cost, covariance, first, model.pixel_errors, iteration)


class _Model:
    """The problem about one state, with its noise and robust weights frozen."""

    def __init__(self, problem: Problem, state: State, noise: Noise) -> None:
        self._problem, self._state = problem, state
        seen, inertial = problem.seen, problem.inertial
        errors = visual_residuals(state, seen)
        self.pixel_errors = np.sqrt(squares(errors))
        if problem.noise is None:
            floor, ceiling = state.lens.focal * np.array(_PIXEL_NOISE_RANGE)
            measured = np.median(self.pixel_errors * seen.precisions) / _RAYLEIGH_MEDIAN
            noise = noise._replace(pixel=_CORRELATION * float(np.clip(measured, floor, ceiling)))
        self.noise = noise
        self._prior_information = np.maximum(problem.sigmas, _PINNED) ** -2.0
        if inertial:
            inertial.follow(state)
            self._whitening = inertial.whitening(state.constants, *noise[1:])
        terms = self._terms(state, errors)
        self.cost = self._cost(state, terms)
        self._roots = [(1 + squares(term) / knee) ** -0.5 for term, knee in terms]
        self.residuals = np.concatenate(
            [
                (term * root[:, None]).ravel()
                for (term, _), root in zip(terms, self._roots, strict=True)
            ]
        )

    def cost_of(self, state: State) -> float:
        if not np.abs(state.constants).max() < 50:  # a wild step; false for NaN too
            return np.inf
        return self._cost(state, self._terms(state, visual_residuals(state, self._problem.seen)))

    def equations(self, damping: float) -> NormalEquations:
        problem, state, seen = self._problem, self._state, self._problem.seen
        weights = self._roots[0] * seen.precisions / self.noise.pixel
        by_state, by_landmark = visual_jacobians(state, seen, weights)
        if inertial := problem.inertial:
            whitening = self._whitening * self._roots[1][:, None, None]
            columns = POSE * inertial.links[:, None] + np.arange(6, 9)
            slowness = self._slowness(inertial)[:, :, None] * np.eye(3)
            parts = [
                by_state,
                inertial.jacobian(state, whitening, problem.sigmas > 0),
                sparse_rows(slowness, columns, by_state.shape[1]),
            ]
            by_state = sparse.vstack(parts, format="csr")
        # Nothing observes the origin or the heading, so each stretch is held at its start.
        links = inertial.links if inertial else np.flatnonzero(seen.linked)
        held = np.full((len(seen.times), POSE), damping)
        held[np.setdiff1d(np.arange(len(held)), links + 1), :6] += 1
        prior_information = np.r_[held.ravel(), self._prior_information]
        landmark_information = damping + np.array([0, 0, problem.inverse_depth[1] ** -2])
        return NormalEquations(seen, by_state, by_landmark, prior_information, landmark_information)

    def prior_gradients(self) -> tuple[Array, Array]:
        state, (mean, sigma) = self._state, self._problem.inverse_depth
        gradient = np.r_[
            np.zeros(POSE * len(state.rotations)), self._prior_information * self._deviation(state)
        ]
        return gradient, np.outer(state.inverse_depths - mean, [0, 0, sigma**-2])

    def measured_noise(self, equations: NormalEquations, step: Array) -> Noise:
        """Variance components: each sensor's squared errors over its share of the redundancy."""
        inertial = self._problem.inertial
        if inertial is None:
            return self.noise
        rows = 2 * len(self._problem.seen.views) + np.arange(9 * len(inertial.links)).reshape(-1, 9)
        densities = list(self.noise[1:])
        for sensor in range(inertial.imu.rates is None, 3):
            own = rows[:, 3 * sensor : 3 * sensor + 3]
            jacobian = equations.jacobian[own.ravel()]
            errors = self.residuals[own.ravel()] + jacobian @ step
            # Random signs give the trace of the hat matrix without forming it.
            probes = jacobian.T @ np.random.default_rng(0).choice([-1.0, 1.0], (own.size, 8))
            redundancy = own.size - np.sum(probes * equations.solve(probes)) / 8
            factor = np.clip(np.sqrt(errors @ errors / max(redundancy, 1.0)), 0.4, 2.5)
            densities[sensor] = max(densities[sensor] * float(factor), _MIN_DENSITIES[sensor])
        return Noise(self.noise.pixel, *densities)

    def scatter(self, equations: NormalEquations) -> Array:
        """How much the stretches of the recording disagree about the constants.

        Real errors last for seconds, which the covariance of white noise does not know.
        """
        seen, inertial = self._problem.seen, self._problem.inertial
        middles = (seen.views[seen.firsts] + seen.views[seen.lasts]) // 2
        views = [np.repeat(middles[seen.landmarks], 2)]
        if inertial:
            views += [np.repeat(inertial.links, 9), np.repeat(inertial.links, 3)]
        blocks = ((seen.times - seen.times[0]) / _BLOCK_SECONDS).astype(int)[np.concatenate(views)]
        moves = equations.influence() * self.residuals[:, None]
        sums = np.array([np.bincount(blocks, column) for column in moves.T])
        return np.asarray(sums @ sums.T)

    def _terms(self, state: State, pixel_errors: Array) -> list[tuple[Array, float]]:
        """Whitened errors, and the χ² beyond which each counts as an outlier."""
        problem, gaussian = self._problem, 1e12
        visual = pixel_errors * (problem.seen.precisions / self.noise.pixel)[:, None]
        terms = [(visual, gaussian if problem.noise else _VISUAL_KNEE)]
        if inertial := problem.inertial:
            errors = rotate(self._whitening, inertial.residuals(state))
            terms.append((errors, gaussian if problem.noise else _INERTIAL_KNEE))
            terms.append((state.velocities[inertial.links] * self._slowness(inertial), gaussian))
        return terms

    def _cost(self, state: State, terms: list[tuple[Array, float]]) -> float:
        mean, sigma = self._problem.inverse_depth
        priors = self._prior_information @ self._deviation(state) ** 2
        priors += np.sum(((state.inverse_depths - mean) / sigma) ** 2)
        return float(priors + sum(knee * np.log1p(squares(t) / knee).sum() for t, knee in terms))

    def _slowness(self, inertial: InertialTerm) -> Array:
        """Weights that count the prior on speed once a second."""
        return np.sqrt(inertial.spans)[:, None] / self._problem.speed

    def _deviation(self, state: State) -> Array:
        deviation = state.constants - self._problem.means
        if self._problem.expected_mount is not None:
            deviation[MOUNT] = log(state.camera_from_imu @ self._problem.expected_mount.T)
        return deviation * (self._problem.sigmas > 0)
