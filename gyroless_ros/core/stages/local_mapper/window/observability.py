"""Keeps the window from learning about the variables that the motion leaves unobservable.

The Jacobian of an unobservable variable holds only noise, which is correlated with the noise in
the residuals. That would bias the variable steadily: at rest, a focal length would move by 50%
within minutes.

So such a variable is held fixed. It keeps its estimate in the solver, and counts as a constant when
factors are marginalised. Holding the scale would not help, because the map's unit could change
instead. So the residual that measures the scale gets a σ far above the noise. A gain cannot be held
either, because the bias would then seem to be known independently of it. So a change of the gain
multiplies a constant value, and not the noisy reading.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.estimation.variables import Variable
from gyroless_ros.core.factors import states
from gyroless_ros.core.factors.floor import NO_STRIDE, FloorDistance
from gyroless_ros.core.factors.motion_prior import MotionPrior
from gyroless_ros.core.factors.preintegration import Interval, Preintegration
from gyroless_ros.core.factors.priors import WorldPrior
from gyroless_ros.core.factors.wheels import Wheels
from gyroless_ros.core.geometry.rotations import GENERATORS, GRAVITY, Array, length
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.window.window import Window

# Each is about ten times what noise gives: radians and m/s².
_LEAST_TURN, _LEAST_FORCE_CHANGE = math.radians(1), 0.25
# A path counts as accelerated if it is this many scene depths from a constant velocity. It takes
# this many seconds to show that.
_LEAST_BEND, _BEND_S = 0.001, 1.0
_GRAVITY_OFF = 0.1  # m/s²; a larger vertical acceleration does not last a whole window
_ORIGIN = np.zeros(3)
_CLEAR_SIGMAS = 4.0  # noise moves a mean force by this many σ only once in hours


def unrevealed(window: Window, parameters: Parameters, preset: Preset) -> set[Variable]:
    """Return the variables to hold: the unobservable ones, and those that the settings fix."""
    steps = window[MotionPrior].stacked
    turns = steps.turn.reshape(-1, 9) @ GENERATORS.T / 2
    has_turned = _spread(turns.cumsum(axis=0)) > _LEAST_TURN
    rates = turns / steps.elapsed[:, None]
    is_revealed = {
        states.TIME_OFFSET: is_excited(window[Preintegration].links) and preset.time_offset,
        # In a steady turn, a lever arm only adds a constant force, which is one more bias.
        states.LEVER_ARM: _spread(rates, rates[0]) * steps.elapsed.min() > _LEAST_TURN / 3,
        states.READOUT: has_turned,
        states.LENS: has_turned,
    }
    unlearnt = () if parameters.learn_calibration else (states.GAIN, *states.CALIBRATION)
    return {variable for variable, revealed in is_revealed.items() if not revealed} | {*unlearnt}


def is_excited(intervals: Sequence[Interval]) -> bool:
    """Whether the specific force has changed. It does not at rest, on a line or on a circle."""
    forces = np.array([interval.mean_force for interval in intervals if interval.duration])
    return len(forces) > 0 and _spread(forces, forces[0]) > _LEAST_FORCE_CHANGE


def is_travel_measured(window: Window) -> bool:
    """Whether wheels or a floor have measured a step, so that the scale needs no acceleration."""
    rolls = window[Wheels].links if Wheels in window else ()
    strides = window[FloorDistance].links if FloorDistance in window else ()
    return any(one.has_travelled for one in rolls) or any(one is not NO_STRIDE for one in strides)


def guard_scale(window: Window, is_scale_found: bool) -> None:
    """Raise the σ of the newest displacement, unless both sensors show an acceleration.

    The link then only ties the velocity to the path. Its σ is proportional to the scale, or the
    path's noise would shrink the scale. But a larger scale would then also lower the cost of an
    acceleration that only the accelerometer measures, as from a bias or a lift. While there is
    one, the σs are fixed in metres. If the scale is unknown, they stay fixed until it is found.
    """
    factor, state = window[Preintegration], window.state
    window.put(replace(window[WorldPrior], is_travel_measured=is_travel_measured(window)))
    links, is_felt, is_unseen = factor.links, is_excited(factor.links), False
    if len(links) > 1 and not (is_felt and _has_path_bent(window)):
        travel = math.dist(*state[states.POSITION][-2:].tolist())
        slack = math.hypot(0.003 / window.scene_inverse_depth, 0.1 * travel)
        links = *links[:-1], links[-1]._replace(path_sigma=slack)
        is_unseen = is_felt or _is_gravity_off(window, links)
        is_unseen |= factor.fixed_scale is not None and not is_scale_found
    fixed_scale = state[states.SCALE].item() if is_unseen else None
    window.put(replace(factor, links=links, fixed_scale=fixed_scale))


def _is_gravity_off(window: Window, intervals: Sequence[Interval]) -> bool:
    if (duration := sum(one.duration for one in intervals)) < _BEND_S / 2:
        return False
    reading = sum(one.duration * one.mean_force for one in intervals) / duration
    force = states.gain_matrix(window.state) @ reading - window.state[states.BIAS]
    return abs(length(force) - GRAVITY) > _GRAVITY_OFF


def _has_path_bent(window: Window) -> bool:
    """Whether vision may have seen an acceleration. Inside a lift, it sees none."""
    times = np.array([0, *accumulate(step.elapsed for step in window.steps)])
    if times[-1] < _BEND_S:
        return True
    places = window.state[states.POSITION]
    line = places[0] + (times / times[-1])[:, None] * (places[-1] - places[0])
    return _spread(places - line) * window.scene_inverse_depth > _LEAST_BEND


class SteadyForce:
    """Gives `Interval.steady_force`. An axis keeps its value until the reading is far from it."""

    def __init__(self) -> None:
        self._values: Array = np.zeros(3)

    def of(self, interval: Interval) -> Array:
        if interval.duration:
            force, noise = interval.mean_force, interval.sigmas[0] / interval.duration
            band = max(_LEAST_FORCE_CHANGE, _CLEAR_SIGMAS * noise) * length(force) / GRAVITY
            has_changed = np.abs(force - self._values) > band * self._values.any()
            self._values = np.where(has_changed, force, self._values)
        return self._values


def _spread(vectors: Array, first: Array = _ORIGIN) -> float:
    """The diagonal of the box that holds these points and the `first` one."""
    axes = zip(*vectors.tolist(), first.tolist(), strict=True)
    return math.hypot(*(max(axis) - min(axis) for axis in axes))
