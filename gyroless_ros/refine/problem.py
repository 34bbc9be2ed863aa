"""Builds the smoother's initial state, links and priors from the results of the first pass."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, cast

import numpy as np

from gyroless_ros.core.estimation.factor import Factor, LinkFactor
from gyroless_ros.core.estimation.variables import State, layout_of
from gyroless_ros.core.factors import states
from gyroless_ros.core.factors.floor import NO_STRIDE, FloorDistance, LevelFloor, Slope
from gyroless_ros.core.factors.integrator import NO_SAMPLES
from gyroless_ros.core.factors.motion_prior import MotionPrior, Step
from gyroless_ros.core.factors.preintegration import Interval, Preintegration
from gyroless_ros.core.factors.priors import GaussianPrior, InertialPrior, WorldPrior
from gyroless_ros.core.factors.rest import Rest, Stillness
from gyroless_ros.core.factors.wheels import NO_ROLL, Wheels
from gyroless_ros.core.geometry.lens import ROUGH_LENS
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, exp, level, levelling, yaw_of
from gyroless_ros.core.matching import common
from gyroless_ros.core.noise import UNSEEN_RATE
from gyroless_ros.core.smoother.smoother import SEGMENT, Jump
from gyroless_ros.refine.first_pass import FirstPass, Keyframe, Link, step_between
from gyroless_ros.refine.loops import Loop

FEWEST_SHARED = 6
"""The fewest shared landmarks that connect two views."""
_UNMEASURED: dict[type[Factor], Any] = {
    Preintegration: NO_SAMPLES,
    Rest: Stillness(math.inf),
    Wheels: NO_ROLL,
    LevelFloor: Slope(math.inf),
    FloorDistance: NO_STRIDE,
}
_UNNOTICED = 2 * SEGMENT  # keyframes for which a change may have misled the window
# The errors of neighbouring changes of velocity are correlated by about 0.8, as the path's tilt
# drifts slowly. Over many links, they add up as independent errors of three times the σ would.
_SLOW_ERRORS = 3.0
_LEAST_CHANGES = {states.BIAS: 0.5, states.GAIN: 0.002, states.EXTRINSIC: 0.003}


class Problem:
    """The smoother's input. Lengths are in metres, as the first pass estimated them."""

    def __init__(self, first: FirstPass) -> None:
        self._first, keyframes = first, first.keyframes
        self._attitudes = [first.frames[one.frame].attitude for one in keyframes]
        self._links = [one.link or self._gap(index) for index, one in enumerate(keyframes[:-1])]
        # A clock that jumps back must not give a link a negative time.
        self._times = np.cumsum(
            [0, *(one.measurements[MotionPrior].elapsed for one in self._links)]
        )
        noted = (cast(Preintegration, one.factors[Preintegration]) for one in keyframes)
        self._variance_factor = float(np.median([one.variance_factor for one in noted]))
        self._changes = [index for index, one in enumerate(keyframes[:-1]) if one.is_change]
        self._settled = [
            self._settled_in(*ends) for ends in pairwise([0, *self._changes, len(keyframes)])
        ]

    def first_state(self, loops: Sequence[Loop]) -> State:
        """Chains the window's steps into an initial state.

        After a loss of vision, a loop closure may position the later keyframes.
        """
        keyframes, rotations, positions = self._first.keyframes, [], [np.zeros(3)]
        rotations.append(level(keyframes[0].up))
        for link, keyframe in zip(self._links, keyframes[1:], strict=True):
            positions.append(positions[-1] + rotations[-1] @ link.step)
            rotation = rotations[-1] @ link.turn
            rotations.append(levelling(rotation @ keyframe.up) @ rotation)
        turned, moved = self._rejoined(np.array(rotations), np.array(positions), loops)
        learnt = max((one.state for one in keyframes[::-1]), key=lambda one: one.layout.shared_size)
        layout = layout_of(learnt.layout.shared, states.PER_KEYFRAME, len(keyframes))
        state = State.of(layout, {})
        for source in learnt, self._settled[0].state:
            # A rotation's prior acts on its accumulated steps, so copy those too.
            size = source.layout.shared_size
            state = state.with_values({one: source[one] for one in source.layout.shared})
            state.vector[:size] = source.vector[:size]
        velocities = np.einsum("kij,kj->ki", turned, [one.velocity for one in keyframes])
        path = {states.ROTATION: turned, states.POSITION: moved, states.VELOCITY: velocities}
        return state.with_values(path | {states.UP: GRAVITY * UP, states.SCALE: np.ones(1)})

    def factors(self, state: State) -> list[Factor]:
        keyframes, settled = self._first.keyframes, self._settled[0]
        alike = (one for one in keyframes if one.state.layout.shared == state.layout.shared)
        last = {kind: factor for one in alike for kind, factor in one.factors.items()}
        factors: dict[type[Factor], Any] = {
            kind: replace(factor, links=tuple(self._measurements(kind)))
            for kind, factor in last.items()
            if isinstance(factor, LinkFactor)
        }
        is_scaled = any(one.is_scale_known for one in self._attitudes)
        factors[Preintegration] = replace(
            factors[Preintegration],
            mounting=cast(Preintegration, keyframes[0].factors[Preintegration]).mounting,
            variance_factor=min(self._variance_factor, 1),
            gain_error=state[states.GAIN],
            fixed_scale=None if is_scaled else 1.0,
        )
        # Fix the scale in the motion prior, as the window does when it marginalises. Summed over a
        # long curve, the prior would otherwise shrink the scale.
        factors[MotionPrior] = replace(factors[MotionPrior], leaving_scale=1.0)
        sigmas = state.layout.sigmas.copy()
        if GaussianPrior in last:
            sigmas = cast(GaussianPrior, last[GaussianPrior]).sigmas.copy()
        sigmas[state.layout.indices[states.LENS]] = ROUGH_LENS
        is_measured = any(
            cast(WorldPrior, one.factors[WorldPrior]).is_travel_measured for one in keyframes
        )
        world = WorldPrior(1 / float(np.median([one.depth for one in keyframes])), is_measured)
        inertial = settled.factors.get(InertialPrior) or last[InertialPrior]
        return [*factors.values(), GaussianPrior(sigmas), inertial, world]

    def jumps(self, bias_walk: float) -> list[Jump]:
        """Lists where variables may change: the bias's random walk, and each abrupt change.

        The size of an abrupt change comes from the first pass.
        """
        jumps = []
        for keyframe, (before, after) in zip(self._changes, pairwise(self._settled), strict=True):
            for variable, least in _LEAST_CHANGES.items():
                earlier, later = (
                    one.state.vector[one.state.layout.indices[variable]] for one in (before, after)
                )
                jumps.append(Jump(keyframe, variable, np.hypot(later - earlier, least)))
        for start, end in pairwise(range(0, len(self._times) - 1, SEGMENT) if bias_walk else ()):
            if end not in self._changes:
                elapsed = self._times[end] - self._times[start]
                jumps.append(Jump(end, states.BIAS, bias_walk * math.sqrt(elapsed)))
        return jumps

    def _settled_in(self, start: int, end: int) -> Keyframe:
        """Returns the keyframe in this range with the best estimate of the accelerometer.

        That is the last keyframe of the longest unbroken run.
        """
        keyframes = self._first.keyframes
        if end < len(keyframes):
            end = max(end - _UNNOTICED, (start + end + 1) // 2)
        cuts = [
            start,
            *(index + 1 for index in range(start, end - 1) if not keyframes[index].link),
            end,
        ]
        return keyframes[max(pairwise(cuts), key=lambda run: run[1] - run[0])[1] - 1]

    def _gap(self, index: int) -> Link:
        """Builds a link across the gap between two windows, from the filter's poses."""
        before, after = self._attitudes[index : index + 2]
        turn = before.world_from_camera.T @ after.world_from_camera
        step = step_between(before, after, "camera")
        elapsed = max(abs(after.stamp_ns - before.stamp_ns) * 1e-9, 1e-3)
        motion = Step(elapsed, turn, min(UNSEEN_RATE * max(elapsed, 0.3), 1), False)
        return Link(turn, step @ before.world_from_camera, {MotionPrior: motion}, 1.0)

    def _measurements(self, kind: type[Factor]) -> Iterator[Any]:
        clock_shift = self._first.keyframes[-1].clock_shift
        for link, keyframe in zip(self._links, self._first.keyframes, strict=False):
            measured = link.measurements.get(kind) or _UNMEASURED[kind]
            is_on_time = keyframe.clock_shift == clock_shift
            if kind is Preintegration:
                is_felt = is_on_time and measured.duration
                measured = self._weighed(measured, link.scale) if is_felt else NO_SAMPLES
            elif kind is MotionPrior:
                measured = measured._replace(is_felt=measured.is_felt and is_on_time)
            yield measured

    def _weighed(self, interval: Interval, scale: float) -> Interval:
        """Sets an interval's σs, and attributes the window's excess residual to the visual path.

        Attributing it to the accelerometer would shrink the scale of a small motion.
        """
        excess, of_samples = max(self._variance_factor, 1), interval.sigmas[1]
        variance = excess * (interval.path_sigma * scale) ** 2
        variance += (excess - 1) * of_samples**2 if math.isfinite(of_samples) else 0
        sigmas = interval.sigmas * (_SLOW_ERRORS, 1)
        return interval._replace(sigmas=sigmas, path_sigma=math.sqrt(variance))

    def _rejoined(
        self, rotations: Array, positions: Array, loops: Sequence[Loop]
    ) -> tuple[Array, Array]:
        ids = [self._first.frames[one.frame].ids for one in self._first.keyframes]
        is_cut = [len(common(*pair)[0]) < FEWEST_SHARED for pair in pairwise(ids)]
        runs, joined = np.cumsum([0, *is_cut]), set()
        for earlier, later, loop in loops:
            if runs[earlier] != runs[later] and runs[later] not in joined:
                joined.add(runs[later])
                rest = runs >= runs[later]
                turn = exp(yaw_of(rotations[earlier] @ loop.turn @ rotations[later].T) * UP)
                place = positions[earlier] + rotations[earlier] @ loop.step
                positions[rest] = place + (positions[rest] - positions[later]) @ turn.T
                rotations[rest] = turn @ rotations[rest]
        return rotations, positions
