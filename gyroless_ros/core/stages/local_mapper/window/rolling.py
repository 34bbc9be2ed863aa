"""Adds the wheels to the window: finds the pose of their base, and drops links that slip."""

from dataclasses import replace

import numpy as np

from gyroless_ros.core.diagnoses import BASE_LIFTED, BASE_PUSHED, WHEEL_SLIP, wrong_wheel_radius
from gyroless_ros.core.estimation.marginalisation import UNKNOWN
from gyroless_ros.core.estimation.solver import Solution
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.states import POSITION, ROTATION, SCALE, UP, VELOCITY, WHEELED
from gyroless_ros.core.factors.wheel_integrator import WheelIntegrator
from gyroless_ros.core.factors.wheels import NO_ROLL, Roll, Wheels
from gyroless_ros.core.geometry.rotations import cross, length, norms, unit
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import BasePose, Diagnosis, InertialEstimate, Motion, is_same_base

# Finding the forward direction needs this much travel, in scene depths and in metres.
_FIRST_TRAVEL, _FIRST_METRES = 0.01, 0.03
_SLIP_NIS = 30.0
_JOLT_S = 0.45  # slip is not reported until it lasts longer than a doorstep or a bump
# Slip must last for a time between these limits before we suspect the earlier links instead.
_SHORTEST_DOUBT_S, _LONGEST_DOUBT_S = 1.0, 20.0


class Roller:
    """Manages the window's wheel factor. Times are seconds since the chain began."""

    def __init__(self) -> None:
        self._integrator = WheelIntegrator()
        self._unused: list[Roll] = []
        """The links that wait to be used until the base's pose has been found."""
        self._base: BasePose | None = None
        self._is_base_new = False
        self._agreed_s = self._slipping_s = 0.0
        self._fault: Diagnosis | None = None

    def diagnosis(self, estimate: InertialEstimate | None) -> Diagnosis | None:
        if self._fault or not (estimate and estimate.wheels):
            return self._fault
        return wrong_wheel_radius(1 + estimate.wheels.errors[0], estimate.wheels.sigmas[0])

    def add_frame(self, time: float, motion: Motion | None) -> None:
        if motion:
            self._integrator.add(time, motion.wheels)
            self._is_base_new |= not is_same_base(motion.mounting.base, self._base)
            self._base = motion.mounting.base

    def extend(self, window: Window, time: float) -> None:
        """Give the window's newest keyframe its link. A window without wheels costs nothing."""
        if not self._integrator.has_samples:
            return
        if Wheels not in window or self._is_base_new:
            self._start(window, len(window.steps) - 1)
        roll = self._integrator.integrate(time - window.steps[-1].elapsed, time)
        factor = window[Wheels]
        window.put(factor.with_link(roll if factor.given else NO_ROLL))
        self._unused = [] if factor.given else [*self._unused, roll][-len(window.steps) :]
        if self._unused:
            _find_base(window, self._unused)

    def drop_slip(self, window: Window, solution: Solution) -> Solution:
        """Solve again without the newest wheel link, if its NIS shows that the wheels slipped."""
        if Wheels not in window:
            return solution
        factor, elapsed = window[Wheels], window.steps[-1].elapsed
        if solution.nis(window.fit_of(Wheels, solution), -1, slice(None)) <= _SLIP_NIS:
            self._agreed_s += elapsed * factor.links[-1].has_travelled
            self._slipping_s, self._fault = 0.0, None
            return solution
        window.put(replace(factor, links=(*factor.links[:-1], NO_ROLL)))
        solution = window.solve()
        self._slipping_s += elapsed
        if self._slipping_s > _JOLT_S:
            self._fault = self._fault or _explain(factor, window)
        return solution

    def reconsider(self, window: Window) -> None:
        """Forget the scale and the wheels if they have disagreed for longer than they agreed.

        Wheels that spin as a window starts give it a wrong scale, which nothing else may correct.
        """
        doubt_s = min(max(self._agreed_s, _SHORTEST_DOUBT_S), _LONGEST_DOUBT_S)
        if self._fault is not WHEEL_SLIP or not self._agreed_s or self._slipping_s < doubt_s:
            return
        # A camera that stands still means that the base is stuck, whatever the scale is.
        if window.step_depths[-1] < _FIRST_TRAVEL / 5:
            return
        window.add_process_noise({VELOCITY: UNKNOWN, SCALE: UNKNOWN * window.state[SCALE]})
        self._start(window, len(window.steps))

    def _start(self, window: Window, links: int) -> None:
        """Reset the wheels' variables and links. Only a given pose of the base is kept."""
        if Wheels in window:
            window.add_process_noise(dict.fromkeys(WHEELED, UNKNOWN))
        else:
            window.add_shared(WHEELED)
        window.put(Wheels(self._base, self._base is not None, links=(NO_ROLL,) * links))
        self._agreed_s, self._is_base_new = 0.0, False


def _find_base(window: Window, rolls: list[Roll]) -> None:
    """Estimate the base's pose and the scale, from the newest links and the camera's path.

    The base's z is taken to be up, and its x is the camera's direction when the wheels drive
    forward.
    """
    state, travels = window.state, np.array([roll.travel for roll in rolls])
    rotations = state[ROTATION][-len(rolls) :]
    steps = (np.diff(state[POSITION], axis=0)[-len(rolls) :, None] @ rotations)[:, 0]
    metres = norms(travels[:, :2])
    if metres.sum() < _FIRST_METRES:
        return
    up = unit(state[UP] @ rotations[-1])
    # In the least-squares sense, this is the camera's step for one metre forward.
    forward = (travels[:, 0] @ steps + cross(travels[:, 1] @ steps, up)) / (metres @ metres)
    forward = forward - up * (forward @ up)
    if metres.sum() * length(forward) * window.scene_inverse_depth < _FIRST_TRAVEL:
        return
    axes = unit(forward), cross(up, unit(forward)), up
    links = (*window[Wheels].links[: -len(rolls)], *rolls)
    arm = window[Preintegration].mounting.imu_in_camera
    window.put(Wheels(BasePose(np.column_stack(axes), arm), links=links))
    factor = 1 / (length(forward) * state[SCALE].item())
    window.state = state.with_values({one: factor * state[one] for one in (SCALE, VELOCITY)})


def _explain(factor: Wheels, window: Window) -> Diagnosis:
    """Diagnose why the newest link of this factor does not fit the window."""
    misfit = factor.linearise(window.state).values[-1]
    up = window.state[ROTATION][-1] @ factor.base(window.state).camera_from_base[:, 2]
    off_the_floor = (misfit[:3] @ up) ** 2 + misfit[3:5] @ misfit[3:5]
    if off_the_floor > misfit @ misfit / 2:
        return BASE_LIFTED
    roll = factor.links[-1]
    return WHEEL_SLIP if roll.has_travelled or abs(roll.travel[2]) > roll.sigmas[5] else BASE_PUSHED
