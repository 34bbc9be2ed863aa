"""The published position, which follows the estimate without ever jumping."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import IDENTITY, Array, length, rotated_covariance
from gyroless_ros.core.noise import UNKNOWN_SPEEDS
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.stages.ekf.position_covariance import PositionCovariance
from gyroless_ros.core.values import FilterState, Translation

# A correction is applied gradually with this time constant, at no more than this share of the speed
# plus this many m/s. Any part that would take longer than `_BACKLOG_S` is discarded, because
# odometry is allowed to drift.
_EASING_S, _EASING_SHARE, _EASING_SPEED, _BACKLOG_S = 0.3, 0.25, 0.02, 0.5
_LONGEST_COAST_S = 10.0  # the longest time constant of an unmeasured velocity's decay, as for a car
# A faulty accelerometer can give an unknown scale any size. So while the σ of the scale's logarithm
# is above `_LOST_SCALE`, the speed is limited to `_UNSCALED_SPEEDS` times the top speed. The top
# speed is measured while that σ is below `_KNOWN_SCALE`.
_UNSCALED_SPEEDS, _KNOWN_SCALE, _LOST_SCALE = 3.0, 0.2, 1.0
_TOP_SPEED_RISE = 3.0  # m/s²
_UNMODELLED = 0.025  # a real lens and accelerometer add this relative error to the speed


class Odometer:
    """Tracks the accelerometer's position relative to its start, along the world's axes."""

    def __init__(self, parameters: Parameters) -> None:
        self._typical_speed = parameters.typical_speed
        self.position: Array = np.zeros(3)
        self.velocity: Array = np.zeros(3)
        self.scale_sigma = math.inf
        self._velocity_covariance = (UNKNOWN_SPEEDS * parameters.typical_speed) ** 2 * np.eye(3)
        self._pending: Array = np.zeros(3)
        """The part of the estimate's corrections that has not yet been added to the position."""
        self._last: Translation | None = None
        self._covariance = PositionCovariance()
        self._coasted: Array = np.zeros(3)
        self._coasted_s = 0.0
        self._top_speed = parameters.typical_speed
        """The highest speed that was measured while the scale was known."""

    @property
    def velocity_covariance(self) -> Array:
        return self._velocity_covariance + (_UNMODELLED * length(self.velocity)) ** 2 * IDENTITY

    @property
    def position_covariance(self) -> Array:
        coasted = self._coasted_s**2 * self._velocity_covariance
        return self._covariance.matrix() + coasted + self._pending * self._pending[:, None]

    def resume(self, state: FilterState) -> None:
        if state.position is not None and state.position_covariance is not None:
            self.position = state.position
            self._covariance.add(state.position_covariance)

    def advance(
        self,
        elapsed: float,
        estimate: Translation | None,
        world_from_map: Array,
        attitude_variances: list[float],
    ) -> None:
        """Advance by one frame. Without an `estimate`, the last velocity is extrapolated."""
        if estimate is None:
            step = self._coast(elapsed)
        else:
            step = self._follow(elapsed, estimate, world_from_map)
        due = self._pending * -math.expm1(-elapsed / _EASING_S)
        released = _at_most(due, self._easing_speed() * elapsed)
        step, self._pending = step + released, self._pending - released
        self.position = self.position + step
        scale_error = self._last.relative_error if self._last else 0.0
        self._covariance.travel(step, elapsed, scale_error, attitude_variances)

    def _follow(self, elapsed: float, estimate: Translation, world_from_map: Array) -> Array:
        """Return the step that the velocity explains. Any other change becomes a correction."""
        last, velocity = self._last, world_from_map @ estimate.velocity
        covariance = rotated_covariance(world_from_map, estimate.velocity_covariance)
        if estimate.scale_sigma < _KNOWN_SCALE:
            # The top speed rises slowly, because a scale can briefly seem known by chance.
            rise = min(length(velocity) - self._top_speed, _TOP_SPEED_RISE * elapsed)
            self._top_speed += max(rise, 0)
        elif estimate.scale_sigma > _LOST_SCALE:
            velocity = _at_most(velocity, _UNSCALED_SPEEDS * self._top_speed)
        step = (self.velocity + velocity) * (elapsed / 2)
        if last and last.scale_epoch == estimate.scale_epoch:
            correction = world_from_map @ (estimate.position - last.position) - self._coasted - step
        else:  # the motion between the last window and this one was not measured
            correction = (velocity - self.velocity) * self._coasted_s
            wandered = self._typical_speed**2 * self._coasted_s**3 / 3
            self._covariance.add(self._coasted_s**2 * covariance + wandered * IDENTITY)
        self._last, self._coasted, self._coasted_s = estimate, 0 * step, 0.0
        self.scale_sigma, self._velocity_covariance = estimate.scale_sigma, covariance
        if estimate.is_at_rest:
            self.velocity = self._pending = np.zeros(3)
            return np.zeros(3)
        self.velocity, wanted = velocity, self._pending + correction
        self._pending = _at_most(wanted, _BACKLOG_S * self._easing_speed())
        self._covariance.give_up(wanted - self._pending)
        return step

    def _coast(self, elapsed: float) -> Array:
        """Return the step at a decaying velocity.

        The faster the device moves relative to `typical_speed`, the more slowly its velocity
        decays.
        """
        usual, before = self._typical_speed**2, self.velocity
        rate = max(usual / (usual + before @ before), 1 / _LONGEST_COAST_S)
        self.velocity = before * math.exp(-rate * elapsed)
        faded = before * before[:, None] - self.velocity * self.velocity[:, None]
        self._velocity_covariance = self._velocity_covariance + faded + usual * elapsed * IDENTITY
        step = (before - self.velocity) / rate
        self._coasted, self._coasted_s = self._coasted + step, self._coasted_s + elapsed
        return step

    def _easing_speed(self) -> float:
        return _EASING_SHARE * length(self.velocity) + _EASING_SPEED


def _at_most(vector: Array, limit: float) -> Array:
    size = length(vector)
    return vector if size <= limit else vector * (limit / size)
