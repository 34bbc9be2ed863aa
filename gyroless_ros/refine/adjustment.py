"""Alternates between smoothing the keyframes and searching for lost landmarks."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.states import GAIN, HEADING, POSITION, SCALE
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.noise import TRACK_NOISE_PX, TRACK_WANDER_PX
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.smoother.smoother import Smoother
from gyroless_ros.refine.first_pass import FirstPass
from gyroless_ros.refine.landmarks import Landmarks
from gyroless_ros.refine.loops import compass_loops, recognised_loops
from gyroless_ros.refine.problem import Problem
from gyroless_ros.refine.rays import Rays
from gyroless_ros.refine.search import Search

_OUTLIER_SIGMAS = 5.0
_ITERATIONS = 6
# A keyframe in which the search finds this many old landmarks needs no rough loop factor.
_CLOSING_RAYS = 20


class Adjustment:
    def __init__(self, first: FirstPass, rays: Rays, parameters: Parameters) -> None:
        self._first, problem, loops = first, Problem(first), list(recognised_loops(first))
        state = problem.first_state(loops)
        self.landmarks = Landmarks(first, rays, state)
        self.flows = np.array([rays.flow(one.frame) for one in first.keyframes])
        structure, sightings, _ = self.landmarks.in_stretches()
        blurs = np.array([one.blur for one in first.keyframes])
        self.smoother = Smoother(
            state,
            problem.factors(state),
            structure,
            sightings,
            blurs,
            TRACK_WANDER_PX * first.pixel_angle,
            problem.jumps(parameters.bias_walk),
        )
        self.smoother.held = {HEADING, *(first.unrevealed or ())}
        self.loops, self._headings = loops, list(compass_loops(first))
        self._search = Search(self.landmarks, rays, self.flows, first.images)

    def run(self, progress: Callable[[int, int], None]) -> None:
        """Alternates smoothing and searching, because each improves the result of the other."""
        smooth, search = self._smooth, self._search_again
        steps = smooth, smooth, search, smooth, search, smooth, smooth
        for done, step in enumerate(steps):
            progress(done, len(steps))
            step()
        progress(len(steps), len(steps))

    def closes_loop(self) -> Array:
        """For each keyframe, whether it sees many landmarks that the tracker lost long before."""
        return self.landmarks.found_again(len(self.smoother.state)) >= _CLOSING_RAYS

    def _smooth(self) -> None:
        """Solve, and then leave out the rays that do not fit."""
        smoother, least_noise = self.smoother, TRACK_NOISE_PX * self._first.pixel_angle
        self.landmarks.triangulate(smoother.state)
        smoother.structure, smoother.sightings, rows = self.landmarks.in_stretches()
        is_open = ~self.closes_loop()
        loops = [loop for loop in self.loops if is_open[loop.later]] + self._headings
        smoother.loose_pieces = [smoother.piece([one], np.array(ends)) for *ends, one in loops]
        smoother.put(replace(smoother[Preintegration], gain_error=smoother.state[GAIN]))
        smoother.measure_rays(least_noise)
        smoother.solve(_ITERATIONS, 0.05 * len(smoother.state))
        self.landmarks.reject(rows[smoother.measure_rays(least_noise) > _OUTLIER_SIGMAS])
        # Only weak priors fix the map's unit, so rescale it to metres.
        state = smoother.state
        metric = {POSITION: state[SCALE] * state[POSITION], SCALE: np.ones(1)}
        smoother.state = state.with_values(metric)

    def _search_again(self) -> None:
        self.landmarks.triangulate(self.smoother.state)
        self._search.run(self.smoother.state)
