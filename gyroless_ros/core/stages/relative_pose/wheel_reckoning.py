"""Carries the position and the velocity on by the wheels, while vision is lost."""

from dataclasses import replace

from gyroless_ros.core.geometry.rotations import IDENTITY, Array, cross, length
from gyroless_ros.core.values import InertialEstimate, LocalMap, Motion, Translation

_LONGEST_S = 0.25  # for which a twist holds without a new sample
_SPEED_SIGMA, _SPEED_SHARE = 0.01, 0.05  # m/s, and a share, for slip goes unseen in the dark

Twist = tuple[Array, Array]
"""The accelerometer's velocity and the rate of turn, in the camera's frame."""


class WheelReckoning:
    def __init__(self) -> None:
        self._inertial: InertialEstimate | None = None
        self._translation: Translation | None = None
        self._twist: Twist | None = None
        self._age_s = 0.0

    def note(self, translation: Translation | None, local_map: LocalMap | None) -> None:
        """After each frame: the latest estimates, from which to go on."""
        self._translation = translation or self._translation
        if local_map and local_map.inertial and local_map.inertial.wheels:
            self._inertial = local_map.inertial

    def twist(self, elapsed: float, motion: Motion | None) -> Twist | None:
        """None unless the wheels are publishing, and the window has found their base."""
        inertial, self._age_s = self._inertial, self._age_s + elapsed
        if inertial and inertial.wheels and motion and len(motion.wheels):
            velocity, rate = inertial.wheels.twist(motion.wheels)
            arm = inertial.lever_arm - inertial.wheels.base.base_in_camera
            self._twist, self._age_s = (velocity + cross(rate, arm), rate), 0.0
        return self._twist if self._age_s < _LONGEST_S else None

    def advance(self, elapsed: float, twist: Twist, map_from_camera: Array) -> Translation | None:
        if (last := self._translation) is None:
            return None
        velocity = map_from_camera @ twist[0]
        return replace(
            last,
            position=last.position + (last.velocity + velocity) * (elapsed / 2),
            velocity=velocity,
            velocity_covariance=(_SPEED_SIGMA + _SPEED_SHARE * length(velocity)) ** 2 * IDENTITY,
            is_at_rest=not (twist[0].any() or twist[1].any()),
        )
