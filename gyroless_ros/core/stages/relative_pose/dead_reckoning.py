"""Propagates the window's newest position and velocity to each frame, by the accelerometer.

The frame's fit uses that position as its start and as a prior. In front of a near, bare wall, a
rotation and a sideways step give the same image, and the accelerometer tells them apart.
"""

import math
from collections import deque

from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.geometry.rotations import GRAVITY, IDENTITY, Array
from gyroless_ros.core.values import InertialEstimate, LocalMap, Motion, Translation

_ACCELERATION_ERROR = 0.5  # m/s², mostly from the errors of tilt and timing
# We stop this long after a keyframe, because a tilt error makes the position diverge.
_LONGEST_S = 0.6


class DeadReckoning:
    def __init__(self) -> None:
        self.translation: Translation | None = None
        """The position and velocity at the newest frame."""
        self._anchor: tuple[LocalMap, InertialEstimate, Translation] | None = None
        self._since_s, self._is_accelerometer_in_doubt = 0.0, False
        self._frames: deque[tuple[int, float, Array, Motion | None]] = deque(maxlen=32)
        """The recent frames. A live map can arrive several frames after its keyframe."""

    def adopt(self, local_map: LocalMap) -> None:
        inertial, fault = local_map.inertial, local_map.diagnosis
        self._anchor = self.translation = None
        self._is_accelerometer_in_doubt = fault is not None and fault.is_error
        if inertial and inertial.translation:
            self._anchor = local_map, inertial, inertial.translation
            self.translation, self._since_s = inertial.translation, 0.0
            for stamp_ns, elapsed, midway, motion in self._frames:
                if stamp_ns > local_map.revision:
                    self._integrate(elapsed, midway, motion)

    def advance(self, stamp_ns: int, elapsed: float, midway: Array, motion: Motion | None) -> None:
        """Integrate one frame. `midway` is the camera's rotation in the middle of its samples."""
        self._frames.append((stamp_ns, elapsed, midway, motion))
        self._integrate(elapsed, midway, motion)

    def predicted_position(self, rotation: Array) -> tuple[Array, float] | None:
        """The camera's position and its σ, in the map's unit."""
        if self._anchor is None or self.translation is None or self._is_accelerometer_in_doubt:
            return None
        (local_map, inertial, start), now = self._anchor, self.translation
        swing = (rotation - local_map.map_from_keyframes[-1]) @ inertial.lever_arm
        step = (now.position - start.position - swing) / start.scale
        speed_sigma = math.sqrt(sum(now.velocity_covariance.diagonal().tolist()) / 3)
        sigma = math.hypot(self._since_s * speed_sigma, 0.001)
        return local_map.keyframe_positions[-1] + step, sigma / start.scale

    def _integrate(self, elapsed: float, midway: Array, motion: Motion | None) -> None:
        self._since_s += elapsed
        if self._anchor is None or self.translation is None or self._since_s > _LONGEST_S:
            self.translation = None
            return
        (_, inertial, start), last = self._anchor, self.translation
        velocity = last.velocity
        if motion and motion.sample_count and not self._is_accelerometer_in_doubt:
            force = inertial.gain @ motion.specific_force - inertial.bias
            force = motion.mounting.camera_from_imu @ force
            acceleration = midway @ (inertial.extrinsic_error @ force) - GRAVITY * inertial.up
            velocity = velocity + acceleration * elapsed
        drift = (_ACCELERATION_ERROR * self._since_s) ** 2 * IDENTITY
        self.translation = replace(
            last,
            position=last.position + (last.velocity + velocity) * (elapsed / 2),
            velocity=velocity,
            velocity_covariance=start.velocity_covariance + drift,
            is_at_rest=motion.is_at_rest if motion else last.is_at_rest,
        )
