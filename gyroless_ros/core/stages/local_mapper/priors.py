"""What is known of the window's shared states before any measurement.

These priors are added at every solve and never marginalised, so each counts once and may change.
A calibration is either good or from a data sheet. Letting a good one move costs accuracy, so it
is held until the data make the other case far likelier.
"""

import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, Array, norms
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.information import Information
from gyroless_ros.core.stages.local_mapper.landmark_table import WINDOW
from gyroless_ros.core.stages.local_mapper.window_state import (
    EXTRINSIC,
    LENS,
    LEVER_ARM,
    READOUT,
    SCALE,
    SHARED,
    TIME_OFFSET,
    UP,
    WindowState,
)

SCENE_DEPTH = 4.0
"""Metres, between a desk's and a street's."""
NEAREST_SCENE = 0.7
"""Metres, nearer than which a whole scene seldom is."""
_DEPTH_FACTOR = 3.0  # by which a scene's depth differs from that, as one σ
_GRAVITY_SIGMA = 0.03  # m/s², between the equator and a pole
_TIME_OFFSET_SIGMA = 0.05  # s, as drivers that stamp on arrival are late
_LEVER_ARM_SIGMA = 0.06  # m, as a ruler or a guess of zero is off
_READOUT_SIGMA = 0.02  # s, as a rolling shutter that the calibration leaves out has
_DECISIVE = 2 * math.log(100)  # twice the log of the Bayes factor that overturns a calibration


class Mixture(NamedTuple):
    """The σ of three states in a good calibration and in a rough one."""

    states: slice
    good: Array
    rough: Array
    systematic: Array
    """How far sound data put them from a good calibration, however long they last."""


_MIXTURES = (  # shares of the distance from the axis, as in `geometry.lens`; radians
    Mixture(LENS, np.full(3, 1e-4), np.array([0.1, 0.2, 0.1]), np.array([0.015, 0.03, 0.06])),
    Mixture(EXTRINSIC, *np.radians([[0.2] * 3, [3.0] * 3, [1.0] * 3])),
)


class Priors:
    def __init__(self, preset: Preset) -> None:
        self.scene_inverse_depth = 1.0
        self.extrinsic_doubt: Array = np.zeros((3, 3))
        """The covariance that comes of holding the extrinsic where the data would move it."""
        self._doubts = [0] * len(_MIXTURES)
        self._sigmas = np.full(SHARED, np.inf)
        self._sigmas[LEVER_ARM], self._sigmas[READOUT] = _LEVER_ARM_SIGMA, _READOUT_SIGMA
        self._sigmas[TIME_OFFSET] = _TIME_OFFSET_SIGMA if preset.time_offset else 1e-6
        for mixture in _MIXTURES:
            self._sigmas[mixture.states] = mixture.good

    def at(self, state: WindowState) -> Information:
        jacobian, residuals = np.diag(1 / self._sigmas), state.vector[:SHARED] / self._sigmas
        up = state.vector[UP]
        jacobian[UP.start, UP] = up / (norms(up) * _GRAVITY_SIGMA)
        residuals[UP.start] = (norms(up) - GRAVITY) / _GRAVITY_SIGMA
        depth, spread = state.scale / self.scene_inverse_depth, math.log(_DEPTH_FACTOR)
        jacobian[SCALE, SCALE] = 1 / (state.scale * spread)
        residuals[SCALE] = math.log(depth / SCENE_DEPTH) / spread
        # A scale near zero would free a wrong map of the accelerometer.
        residuals[UP.start + 1] = (NEAREST_SCENE / depth) ** 2
        jacobian[UP.start + 1, SCALE] = -2 * residuals[UP.start + 1] / state.scale
        return Information.of(jacobian, residuals)

    def review(self, state: WindowState, covariance: Array, variance_factor: float) -> bool:
        """Weigh each part of the calibration by a solution. Says whether one has just fallen."""
        fallen = False
        for index, (states, good, rough, systematic) in enumerate(_MIXTURES):
            posterior, sigmas = np.linalg.inv(covariance[states, states]), self._sigmas[states]
            data = posterior - np.diag(sigmas**-2)
            # The extrinsic is only as sure as the accelerometer is sound.
            floor = systematic**2 * (
                math.sqrt(max(variance_factor, 1)) if states == EXTRINSIC else 1
            )
            limit = np.linalg.inv(np.eye(3) + data * floor)
            data, pull = limit @ data, limit @ posterior @ state.vector[states]
            if_rough = np.linalg.solve(data + np.diag(rough**-2), pull)
            evidence = pull @ if_rough - np.linalg.slogdet(np.eye(3) + data * rough**2)[1]
            was_rough = sigmas[0] == rough[0]
            # A wrong minimum can look the same for a few keyframes.
            self._doubts[index] = self._doubts[index] + 1 if evidence > _DECISIVE else 0
            is_rough = evidence > 0 if was_rough else self._doubts[index] > WINDOW / 2
            self._sigmas[states] = rough if is_rough else good
            if states == EXTRINSIC:
                probability = (1 + math.tanh(evidence / 4)) / 2
                difference = (if_rough - state.vector[states]) * (not is_rough)
                self.extrinsic_doubt = probability * np.outer(difference, difference)
            fallen |= bool(is_rough and not was_rough)
        return fallen
