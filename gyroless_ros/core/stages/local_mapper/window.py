"""The least-squares problem of the newest keyframes, and the steps on it: solve and marginalise."""

import math
from copy import copy
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.reprojection import weighted_median
from gyroless_ros.core.geometry.rotations import GENERATORS, IDENTITY, Array, inverse, skew
from gyroless_ros.core.stages.local_mapper.information import Information
from gyroless_ros.core.stages.local_mapper.landmark_table import LandmarkTable
from gyroless_ros.core.stages.local_mapper.motion_factors import (
    DISPLACEMENT,
    SMOOTHNESS,
    Link,
    linearise_links,
    stacked,
)
from gyroless_ros.core.stages.local_mapper.observability import (
    extent,
    observable,
    steady_velocities,
)
from gyroless_ros.core.stages.local_mapper.priors import Priors
from gyroless_ros.core.stages.local_mapper.visual_factors import (
    LandmarkFits,
    VisualFactors,
    fit_landmarks,
    normal_equations,
    settled_landmarks,
)
from gyroless_ros.core.stages.local_mapper.window_state import (
    POSITION,
    ROTATION,
    SCALE,
    SHARED,
    TIME_OFFSET,
    UP,
    VELOCITY,
    WindowState,
    of_keyframe,
    per_keyframe,
)
from gyroless_ros.core.stages.local_mapper.work import Work, finish
from gyroless_ros.core.values import Mounting, RelativePose

# Radians per (rad/s)² by which motion blur displaces a feature, each by its own share. That grows
# with the blur's variance, and would pass for parallax.
_BLUR_SHIFT = 1.5e-3
_LANDMARK_DOF = 3.0  # of Student's t: tails heavy enough for a mistracked or moving landmark
_CAUCHY_NIS = (
    300.0  # at which a displacement counts half: late, so that it outvotes a moving object
)
_SETTLED = 0.05  # χ² a ray by which the last iteration gains
_SETTLED_SCALE = 0.02  # share by which it changes the scale, which few residuals depend on
_DAMPING = np.repeat([0, 1, 1e-4], 3)  # of a keyframe's rotation, position and velocity
_ONES = np.ones((3, 1))
_HELD = of_keyframe(0, slice(0, POSITION.stop))


class Solution(NamedTuple):
    covariance: Array
    """Of all states, given the oldest keyframe's pose."""
    nis: float
    """Of the newest displacement, against all else in the window; NaN if there is none."""


class Cost(NamedTuple):
    """Twice the negative log-likelihood, in two parts."""

    visual: float
    inertial: float


@dataclass
class Window:
    state: WindowState
    landmarks: LandmarkTable
    links: list[Link]
    history: Information
    """What the keyframes that have left knew."""
    priors: Priors
    mounting: Mounting
    noise_floor: float
    ray_noise: float
    """Radians, measured at every solve."""
    variance_factor: float = 1.0
    """The displacements' measured variance over their modelled one."""
    blurs: Array = field(default_factory=lambda: np.zeros((1, 2)))
    """(K, 2) the σ of what motion blur displaces a feature by, in each keyframe."""
    informed: Array = field(default_factory=lambda: np.ones(0))
    """Zero for the states that the present motion does not reveal."""
    steady: Array | None = None
    """(K, 3) the velocities of a motion that does not reveal the scale."""
    travelled: Array = field(default_factory=lambda: np.zeros(3))
    """The accelerometer's displacement up to the oldest keyframe."""

    @property
    def baseline(self) -> float:
        """Scene depths over which the keyframes are spread."""
        return extent(self.state.positions) * self.priors.scene_inverse_depth

    def displacement(self, slot: int) -> Array:
        """Metres that the accelerometer has moved from the oldest keyframe to this one."""
        state = self.state
        swing = (state.rotations[slot] - state.rotations[0]) @ self.mounting.imu_in_camera
        return state.scale * (state.positions[slot] - state.positions[0]) + swing

    def add_keyframe(self, pose: RelativePose, link: Link) -> None:
        velocity = self.state.velocities[-1]
        self.state = self.state.with_keyframe(pose.map_from_camera, pose.position, velocity)
        self.history = Information.none(len(self.state.vector)) + self.history
        self.links, self.steady = [*self.links, link], None
        self.blurs = np.concatenate(
            [self.blurs, _BLUR_SHIFT * pose.angular_velocity[None, 1::-1] ** 2]
        )
        self.informed = observable(self.state, self.links, self.priors.scene_inverse_depth)

    def solve(self, iterations: int) -> Solution:
        return finish(self.iterate(iterations))

    def iterate(self, iterations: int) -> Work[Solution]:
        """Gauss-Newton, with the oldest keyframe's pose held. It pauses before each iteration."""
        size, links = len(self.state.vector), self._scaled(stacked(self.links))
        damping = np.zeros(size)
        per_keyframe(damping)[:] = _DAMPING
        for _ in range(iterations):
            yield
            rays = self._rays()
            self.steady = steady_velocities(self.state, links)
            residuals, jacobian = self._linearise(links)
            total = Information(*normal_equations(rays, self._reweigh(fit_landmarks(rays))))
            total.add(Information.of(jacobian.reshape(-1, size), residuals.ravel()))
            total.mask(self.informed)
            total.add(self.history)
            total.add(self.priors.at(self.state))
            total.hessian.ravel()[:: size + 1] += damping
            covariance = total.covariance(_HELD)
            step, scale = covariance @ -total.gradient, SCALE.start
            # The best step among those that keep the scale positive.
            if (excess := step[scale] + self.state.scale / 2) < 0:
                step -= excess * covariance[scale] / covariance[scale, scale]
            self._settle_landmarks(rays, step)
            self.move(step)
            gain = -step @ total.gradient / max(np.count_nonzero(self.landmarks.precisions), 1)
            if gain < _SETTLED and abs(step[scale]) < _SETTLED_SCALE * self.state.scale:
                break
        by_state = jacobian[-1, DISPLACEMENT] * self.informed
        residual = residuals[-1, DISPLACEMENT] + by_state @ step
        nis = residual @ inverse(IDENTITY - by_state @ covariance @ by_state.T) @ residual
        is_measured = len(self.links) > 1 and math.isfinite(links.sigmas[-1, DISPLACEMENT])
        return Solution(covariance, float(nis) if is_measured else math.nan)

    def review_priors(self, solution: Solution) -> bool:
        """Says whether the lens has just been overturned."""
        is_excited = bool(self.informed[TIME_OFFSET.start])
        return self.priors.review(self.state, solution.covariance, self.variance_factor, is_excited)

    def move(self, step: Array) -> None:
        self.state, self.history = self.state.moved(step), self.history.after(step)

    def diffuse(self, sigmas: Array) -> None:
        """Process noise on the first states, each by itself."""
        (noisy,) = (sigmas > 0).nonzero()
        directions = np.zeros((len(self.state.vector), len(noisy)))
        directions[noisy, np.arange(len(noisy))] = sigmas[noisy]
        self.history = self.history.diffused(directions)

    def triangulate(self) -> None:
        self._settle_landmarks(self._rays(), np.zeros(len(self.state.vector)))

    def cost(self, ray_noise: float) -> Cost:
        """With a penalty for landmarks behind the camera."""
        landmarks = self.landmarks
        squared, freedoms, prior_errors, depth_information, _ = fit_landmarks(self._rays())
        behind = np.minimum(landmarks.inverse_depths, 0) ** 2
        behind *= (depth_information + landmarks.prior_information) / landmarks.robust_weights
        squared = squared * (self.ray_noise / ray_noise) ** 2 + prior_errors + behind
        weights = landmarks.robust_weights * (_LANDMARK_DOF + freedoms)
        residuals, _ = linearise_links(self.state, self._scaled(stacked(self.links)), self.mounting)
        inertial = _CAUCHY_NIS * np.log1p(np.sum(residuals[:, 1:] ** 2, axis=(1, 2)) / _CAUCHY_NIS)
        known = self.priors.at(self.state).chi_squared + self.history.chi_squared
        return Cost(weights @ np.log1p(squared / _LANDMARK_DOF), inertial.sum() + known)

    def errors(self) -> Array:
        """(K, L) radians, of each ray. Also notes what the rays know of each depth."""
        fits = fit_landmarks(self._rays())
        self.landmarks.depth_information = fits.depth_information * _student_weights(fits)
        return fits.errors

    def marginalise_oldest(self) -> None:
        """A landmark that stays gives up a share of each ray, so that no ray counts twice."""
        landmarks, count = self.landmarks, len(self.state)
        seen = landmarks.precisions[:count] > 0
        ended = ~seen[-1] | (count == 2)
        shares = np.where(ended, 1, 1 / np.arange(1, count + 1)[:, None]) * seen[0]
        shares *= landmarks.shares[:count]
        weights = _student_weights(fit_landmarks(self._rays()))
        oldest = stacked(self.links[:1])
        # A prior against acceleration, added up over a long turn, would shrink the scale.
        if math.isfinite(oldest.sigmas[0, DISPLACEMENT]):
            oldest.sigmas[0, SMOOTHNESS] = np.inf
        residuals, jacobian = self._linearise(self._scaled(oldest))
        leaving = Information(*normal_equations(self._rays(shares), weights))
        leaving.add(Information.of(jacobian.reshape(-1, len(self.state.vector)), residuals.ravel()))
        leaving.mask(self.informed)
        leaving.add(self.history)

        landmarks.shares[:count] -= shares
        landmarks.drop_oldest()
        useful = seen[-1] | ((landmarks.shares * landmarks.precisions > 0).sum(axis=0) > 1)
        self.landmarks = landmarks.select(useful.nonzero()[0])
        # The held pose is an arbitrary choice, which must not pass on as knowledge.
        gauge = self._gauge()
        directions = np.concatenate([gauge[: _HELD.start], gauge[_HELD.stop :]])
        history = leaving.without(_HELD).diffused(100 * directions)
        self.history = history.without(slice(SHARED, SHARED + 3))
        self.travelled = self.travelled + self.displacement(1)
        self.state, self.links = self.state.without_oldest(), self.links[1:]
        self.steady = None
        self.blurs, self.informed = self.blurs[1:], self.informed[: len(self.state.vector)]

    def without_history(self, sigmas: Array) -> "Window":
        """A copy that remembers only the shared states, and those after this process noise."""
        window = replace(self, landmarks=self.landmarks.select(np.arange(len(self.landmarks))))
        window.priors = copy(self.priors)
        window.landmarks.shares[:] = 1
        window.diffuse(np.append(sigmas, np.full(len(self.state.vector) - SHARED, 100.0)))
        shared = window.history.without(slice(SHARED, None))
        window.history = Information.none(len(self.state.vector)) + shared
        return window

    def _gauge(self) -> Array:
        """Nine directions: a turn and a shift of everything, and the oldest velocity."""
        state = self.state
        directions = np.zeros((len(state.vector), 9))
        directions[UP, :3] = -skew(state.vector[UP])
        blocks = per_keyframe(directions)
        blocks[:, ROTATION, :3] = blocks[:, POSITION, 3:6] = blocks[0, VELOCITY, 6:] = IDENTITY
        for part, arms in (
            (POSITION, state.positions - state.positions[1]),
            (VELOCITY, state.velocities),
        ):
            blocks[:, part, :3] = (-arms @ GENERATORS).reshape(-1, 3, 3)
        return directions

    def _rays(self, shares: Array | None = None) -> VisualFactors:
        shares = self.landmarks.shares[: len(self.state)] if shares is None else shares
        return VisualFactors(self.state, self.landmarks, self.blurs, shares, self.ray_noise)

    def _settle_landmarks(self, rays: VisualFactors, step: Array) -> None:
        self.landmarks.directions, self.landmarks.inverse_depths = settled_landmarks(rays, step)

    def _reweigh(self, fits: LandmarkFits) -> Array:
        """Measure the rays' noise, and give the landmarks' weights under it."""
        weights = self.landmarks.robust_weights * fits.freedoms
        # The median of χ² over its few degrees of freedom is about 0.8.
        ratio = weighted_median(fits.chi_squared / (fits.freedoms + 1e-9), weights) / 0.8
        ratio = max(ratio, (self.noise_floor / self.ray_noise) ** 2)
        self.ray_noise *= math.sqrt(ratio)
        return _student_weights(fits, ratio) / ratio

    def _scaled(self, links: Link) -> Link:
        """A factor above one is vision's doing, and so leaves the change of velocity alone."""
        factor = self.variance_factor
        return links._replace(sigmas=links.sigmas * np.sqrt([1, 1, min(factor, 1), factor]))

    def _linearise(self, links: Link) -> tuple[Array, Array]:
        residuals, jacobian = linearise_links(self.state, links, self.mounting)
        residual, by_state = residuals[:, DISPLACEMENT], jacobian[:, DISPLACEMENT]
        if self.steady is not None:  # as of a path with no noise, which would pass for information
            speeds = (self.steady[:-1] + self.steady[1:])[: len(residual)] / (2 * self.state.scale)
            weights = links.elapsed / links.sigmas[:, DISPLACEMENT]
            by_state[..., SCALE.start] = weights[:, None] * speeds
        # Noise in the visual path would pull the scale to zero; this is total least squares.
        if self.variance_factor > 1:
            by_state[..., SCALE.start] -= (
                (1 - 1 / self.variance_factor) / (2 * self.state.scale) * residual
            )
        root = (1 + (residual * residual) @ _ONES / _CAUCHY_NIS) ** -0.5
        residual *= root
        by_state *= root[..., None]
        return residuals, jacobian


def _student_weights(fits: LandmarkFits, variance_ratio: float = 1.0) -> Array:
    squared = (fits.chi_squared + fits.prior_errors) / variance_ratio
    return (_LANDMARK_DOF + fits.freedoms) / (_LANDMARK_DOF + squared)
