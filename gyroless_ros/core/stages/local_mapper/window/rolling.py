"""Turns the wheels' samples into links, finds the base that they drive, and notices slip."""

import math
from collections import deque
from dataclasses import replace

import numpy as np

from gyroless_ros.core.diagnoses import BASE_LIFTED, BASE_PUSHED, WHEEL_SLIP
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.states import POSITION, ROTATION, SCALE, UP, VELOCITY
from gyroless_ros.core.factors.wheels import NO_ROLL, Roll, Wheels
from gyroless_ros.core.geometry.rotations import Array, cross, length, unit
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import BasePose, Diagnosis, Motion

_HISTORY = 256  # frames
_LONGEST_GAP_S = 0.25  # across which a speed is taken to have stayed the same
# The errors of one link, beyond those that are states: metres, and a share of the travel; radians
# of roll or pitch, and of yaw, and a share of the turn.
_PLAY, _TRAVEL_SHARE = 0.003, 0.02
_ROCKING, _YAW_PLAY, _TURN_SHARE = math.radians(1.5), math.radians(0.3), 0.03
_FIRST_TRAVEL, _FIRST_METRES = 0.02, 0.03  # scene depths and metres that show which way is forward
_SLIP_NIS = 30.0
_JOLT_S = 0.45  # for which a threshold or a bump may spoil the links, with nothing to report


class Roller:
    """Times are seconds since the chain began."""

    def __init__(self) -> None:
        self._samples: deque[Array] = deque(maxlen=_HISTORY)
        self._unused: list[Roll] = []
        """The window's links, until the base has been found."""
        self._slipping_s = 0.0
        self.diagnosis: Diagnosis | None = None

    @property
    def has_samples(self) -> bool:
        return bool(self._samples)

    def add_frame(self, time: float, motion: Motion | None) -> None:
        if motion and len(motion.wheels):
            self._samples.append(
                np.column_stack([time - motion.wheels[:, 0], motion.wheels[:, 1:]])
            )

    def extend(self, window: Window, then: float, now: float) -> None:
        """Give the window's newest keyframe its link."""
        factor, roll = window[Wheels], self._integrate(then, now)
        if factor.given:
            window.put(factor.with_link(roll))
            return
        self._unused = [*self._unused, roll][-len(window.steps) :]
        window.put(factor.with_link(NO_ROLL))
        self._find_base(window)

    def drop_slip(self, window: Window, solution: Solution) -> Solution:
        """Solve again without the newest link, if the other sensors are sure that it is wrong."""
        factor = window[Wheels]
        if solution.nis(window.fit_of(Wheels, solution), -1, slice(None)) <= _SLIP_NIS:
            self._slipping_s, self.diagnosis = 0.0, None
            return solution
        window.put(replace(factor, links=(*factor.links[:-1], NO_ROLL)))
        solution = window.solve()
        self._slipping_s += window.steps[-1].elapsed
        if self._slipping_s > _JOLT_S:
            self.diagnosis = self.diagnosis or _explain(factor, window)
        return solution

    def _integrate(self, then: float, now: float) -> Roll:
        samples = np.concatenate(self._samples)
        samples = samples[max(samples[:, 0].searchsorted(then) - 1, 0) :]
        self._samples = deque([samples], _HISTORY)
        inside = samples[(samples[:, 0] > then) & (samples[:, 0] < now), 0]
        times = np.concatenate([[then], inside, [now]])
        edges = np.concatenate([[min(then, samples[0, 0])], samples[:, 0], [now]])
        if np.diff(edges).max() > _LONGEST_GAP_S:
            return NO_ROLL
        rates = np.column_stack([np.interp(times, samples[:, 0], one) for one in samples.T[1:]])
        forward, left, turns = ((rates[1:] + rates[:-1]) * np.diff(times)[:, None] / 2).T
        yaw = turns.sum()
        headings = turns.cumsum() - turns / 2 - yaw / 2
        # The factor turns the travel by the mean of two rotations, which shortens it this much.
        chord = ((forward + 1j * left) * np.exp(1j * headings)).sum() / max(math.cos(yaw / 2), 0.5)
        of_travel = math.hypot(_PLAY, _TRAVEL_SHARE * abs(chord))
        sigmas = *[of_travel] * 3, _ROCKING, _ROCKING, math.hypot(_YAW_PLAY, _TURN_SHARE * yaw)
        return Roll(np.array([chord.real, chord.imag, yaw]), rates[-1] - rates[0], np.array(sigmas))

    def _find_base(self, window: Window) -> None:
        """Its z is up, and the camera has travelled the way that the wheels say."""
        state, rolls = window.state, self._unused
        rotations = state[ROTATION][-len(rolls) :]
        steps = (np.diff(state[POSITION], axis=0)[-len(rolls) :, None] @ rotations)[:, 0]
        travels = np.array([roll.travel for roll in rolls])
        metres = length(travels[:, :2].ravel())
        if metres < _FIRST_METRES:
            return
        up = unit(state[UP] @ rotations[-1])
        forward = travels[:, 0] @ steps + cross(travels[:, 1] @ steps, up)
        forward = (forward - up * (forward @ up)) / metres
        if length(forward) * window.scene_inverse_depth < _FIRST_TRAVEL:
            return
        axes = unit(forward), cross(up, unit(forward)), up
        links = (*window[Wheels].links[: -len(rolls)], *rolls)
        arm = window[Preintegration].mounting.imu_in_camera
        window.put(Wheels(BasePose(np.column_stack(axes), arm), links=links))
        factor = metres / length(forward) / state[SCALE].item()
        window.state = state.with_values({one: factor * state[one] for one in (SCALE, VELOCITY)})


def _explain(factor: Wheels, window: Window) -> Diagnosis:
    """Why the newest link of this factor does not fit the window."""
    misfit = factor.linearise(window.state).values[-1]
    up = window.state[ROTATION][-1] @ factor.base(window.state).camera_from_base[:, 2]
    off_the_floor = (misfit[:3] @ up) ** 2 + misfit[3:5] @ misfit[3:5]
    if off_the_floor > misfit @ misfit / 2:
        return BASE_LIFTED
    return WHEEL_SLIP if np.abs(factor.links[-1].travel).max() > _PLAY else BASE_PUSHED
