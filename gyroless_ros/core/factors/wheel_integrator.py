"""Sums the wheels' twist between two keyframes, and measures its noise."""

import math

import numpy as np

from gyroless_ros.core.factors.wheels import LARGEST_TURN, NO_ROLL, Roll
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import WHEEL_HOLD_S

_HISTORY_S = 1.5  # several times the interval between two keyframes
# The σs of one link's errors, other than the samples' noise and the estimated wheel errors.
_PLAY, _TRAVEL_SHARE = 0.003, 0.02  # metres, and a share of the travel
_YAW_PLAY, _TURN_SHARE = math.radians(0.3), 0.03
_ROCKING = math.radians(1.5)  # the σ of roll and pitch, which the wheels assume to be constant


class WheelIntegrator:
    def __init__(self) -> None:
        self._samples: Array = np.zeros((0, 4))

    @property
    def has_samples(self) -> bool:
        return len(self._samples) > 0

    def add(self, time: float, wheels: Array) -> None:
        """Add the `Motion.wheels` of the frame at this time."""
        if len(wheels):
            recent = self._samples[self._samples[:, 0] > time - wheels[0, 0] - _HISTORY_S]
            self._samples = np.vstack([recent, wheels * [-1, 1, 1, 1] + [time, 0, 0, 0]])

    def integrate(self, then: float, now: float) -> Roll:
        stamps, twists = self._samples[:, 0], self._samples[:, 1:]
        times = np.concatenate([[then], stamps[(stamps > then) & (stamps < now)], [now]])
        if np.abs(times[:, None] - stamps).min(axis=1).max() > WHEEL_HOLD_S:
            return NO_ROLL
        if np.diff(times).max() > 2 * WHEEL_HOLD_S:
            return NO_ROLL
        rates = np.column_stack([np.interp(times, stamps, one) for one in twists.T])
        forward, left, turns = ((rates[1:] + rates[:-1]) * np.diff(times)[:, None] / 2).T
        yaw = turns.sum()
        if abs(yaw) > LARGEST_TURN:
            return NO_ROLL
        headings = turns.cumsum() - turns / 2 - yaw / 2
        # The factor rotates the travel by the mean of two rotation matrices, which shortens it by
        # cos(yaw / 2). We compensate for that here.
        chord = ((forward + 1j * left) * np.exp(1j * headings)).sum() / math.cos(yaw / 2)
        # The second differences measure the noise from coarse encoders and from sparse samples.
        bends = np.diff(twists, 2, axis=0)
        noise = np.sqrt(np.sum(bends**2, axis=0) / max(6 * len(bends), 1))
        *of_speeds, of_yaw = noise * math.hypot(*np.diff(times))
        of_travel = math.hypot(_PLAY, _TRAVEL_SHARE * abs(chord), *of_speeds)
        sigmas = *[of_travel] * 3, *[_ROCKING] * 2, math.hypot(_YAW_PLAY, _TURN_SHARE * yaw, of_yaw)
        return Roll(np.array([chord.real, chord.imag, yaw]), rates[-1] - rates[0], np.array(sigmas))
