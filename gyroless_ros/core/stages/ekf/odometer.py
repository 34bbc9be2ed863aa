"""Position and velocity at every frame: the window's at a keyframe, and dead reckoning between."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import IDENTITY, Array, length, rotated_covariance
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.ekf.position_covariance import PositionCovariance
from gyroless_ros.core.values import FilterState, Translation

# A correction is eased in with this time constant, at no more than this share of the speed plus
# this many m/s. What would take longer than the backlog is given up: odometry may drift.
_EASING_S, _EASING_SHARE, _EASING_SPEED, _BACKLOG_S = 0.3, 0.25, 0.02, 0.5
_LONGEST_COAST_S = 10.0  # time constant with which even a car's unseen velocity fades
_LONGEST_RECKONING_S = 2.0  # after which an error of tilt would run away with the position
_UNKNOWN_SPEEDS = 10.0  # `typical_speed`s, as the σ of the first velocity
_ACCELERATION_ERROR = 0.1  # m/s², between keyframes
_UNMODELLED = 0.025  # of the speed, by a real lens and accelerometer however sure the window is
_LATE_FRAMES = 32  # by which a keyframe may reach a filter that could not wait for it


class _Moment(NamedTuple):
    stamp_ns: int
    position: Array
    velocity: Array


class Odometer:
    """Along the world's axes, from the accelerometer's first place."""

    def __init__(self, parameters: Parameters) -> None:
        self._typical_speed = parameters.typical_speed
        self.position: Array = np.zeros(3)
        self.scale_sigma = math.inf
        self._velocity: Array = np.zeros(3)
        self._velocity_covariance = (_UNKNOWN_SPEEDS * parameters.typical_speed) ** 2 * np.eye(3)
        self._pending: Array = np.zeros(3)
        """The part of the window's corrections that the position has yet to take."""
        self._recent: deque[_Moment] = deque(maxlen=_LATE_FRAMES)
        self._anchor: tuple[Translation, Array] | None = None
        """The last keyframe, and where that is."""
        self._covariance = PositionCovariance()
        self._reckoned_s = self._coasted_s = 0.0
        self._is_at_rest = False

    @property
    def velocity(self) -> Array:
        return np.zeros(3) if self._is_at_rest else self._velocity.copy()

    @property
    def velocity_covariance(self) -> Array:
        drift = (_ACCELERATION_ERROR * self._reckoned_s) ** 2
        drift += (_UNMODELLED * length(self._velocity)) ** 2
        return self._velocity_covariance + drift * IDENTITY

    @property
    def position_covariance(self) -> Array:
        reckoned = self._reckoned_s**2 * self.velocity_covariance
        return self._covariance.matrix() + reckoned + self._pending * self._pending[:, None]

    def resume(self, state: FilterState) -> None:
        if state.position is not None and state.position_covariance is not None:
            self.position = state.position
            self._covariance.add(state.position_covariance)

    def adopt(self, stamp_ns: int, estimate: Translation, world_from_map: Array) -> None:
        """Take the window's estimate for the keyframe with this stamp."""
        then = next((one for one in self._recent if one.stamp_ns == stamp_ns), None)
        if then is None:
            return
        since = (self._recent[-1].stamp_ns - stamp_ns) * 1e-9
        change = world_from_map @ estimate.velocity - then.velocity
        covariance = rotated_covariance(world_from_map, estimate.velocity_covariance)
        if self._anchor and self._anchor[0].scale_epoch == estimate.scale_epoch:
            step = world_from_map @ (estimate.position - self._anchor[0].position)
            shift = self._anchor[1] + step - then.position
        else:  # nothing saw the way from the last map to this one
            shift = change * self._reckoned_s
            wandered = self._typical_speed**2 * self._coasted_s**3 / 3
            self._covariance.add(self._reckoned_s**2 * covariance + wandered * np.eye(3))
        self._velocity, self._velocity_covariance = self._velocity + change, covariance
        self.scale_sigma, self._is_at_rest = estimate.scale_sigma, estimate.is_at_rest
        self._reckoned_s, self._coasted_s = since, 0.0

        wanted = self._pending + shift + change * since
        limit = 0.0 if self._is_at_rest else _BACKLOG_S * self._easing_speed()
        self._pending = _at_most(wanted, limit)
        given_up = wanted - self._pending
        self._covariance.give_up(given_up * (not self._is_at_rest))
        self._anchor = estimate, then.position + shift - given_up
        self._recent.clear()

    def advance(
        self,
        stamp_ns: int,
        elapsed: float,
        acceleration: Array | None,
        attitude_variances: list[float],
    ) -> None:
        """Without an `acceleration`, or long after the last keyframe, it coasts."""
        if acceleration is None or self._reckoned_s > _LONGEST_RECKONING_S:
            step = self._coast(elapsed)
        else:
            before, self._velocity = self._velocity, self._velocity + acceleration * elapsed
            step = (before + self._velocity) * (elapsed / 2)
        self._reckoned_s += elapsed
        if self._is_at_rest and length(self._velocity) ** 2 >= 9 * self.velocity_covariance.trace():
            self._is_at_rest = False
        if self._is_at_rest:
            self._pending = self._pending + step
        else:
            due = self._pending * -math.expm1(-elapsed / _EASING_S)
            released = _at_most(due, self._easing_speed() * elapsed)
            step, self._pending = step + released, self._pending - released
            self.position = self.position + step
            self._covariance.travel(step, elapsed, self.scale_sigma, attitude_variances)
        self._recent.append(_Moment(stamp_ns, self.position + self._pending, self._velocity))

    def _coast(self, elapsed: float) -> Array:
        """Gives the step. A velocity lasts the longer, the more it exceeds its usual changes."""
        usual, before = self._typical_speed**2, self._velocity
        rate = max(usual / (usual + before @ before), 1 / _LONGEST_COAST_S)
        self._velocity = before * math.exp(-rate * elapsed)
        self._coasted_s += elapsed
        faded = before * before[:, None] - self._velocity * self._velocity[:, None]
        self._velocity_covariance = self._velocity_covariance + faded + usual * elapsed * np.eye(3)
        return (before - self._velocity) / rate

    def _easing_speed(self) -> float:
        return _EASING_SHARE * length(self._velocity) + _EASING_SPEED


def _at_most(vector: Array, limit: float) -> Array:
    size = length(vector)
    return vector if size <= limit else vector * (limit / size)
