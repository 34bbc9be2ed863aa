"""Gravity in motion: integrate every sample, and hold the result to what motion can be.

A wrong tilt or bias makes the integrated path run away. Vision sees the true path up to a
scale: the state `SLIP` is the difference of the two, and is measured to be zero. Where vision
gives no path, it is enough that real velocity stays bounded.

Velocity and slip are kept in the world as it is believed, so yaw's error does not enter them
and a fault in the visual path can never turn the heading.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, exp, norms, skew
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.ekf.belief import (
    BIAS,
    CAMERA,
    CAMERA_YAW,
    DELAY,
    MAP,
    MAP_YAW,
    PICK,
    SCALE,
    SIZE,
    SLIP,
    VELOCITY,
    Belief,
)
from gyroless_ros.core.stages.ekf.gravity import camera_from_imu_when_felt
from gyroless_ros.core.values import FeltPath, Motion, RelativePose

_MAX_GAP_S = 0.3
_JERK = 3.0  # m/s³, unseen between samples
_VELOCITY_WALK = 0.03  # m/s/√s, for what the model leaves out
_SPEED_MEMORY_S = 2.0
_FIRST_SCALE = 4.0  # metres to the scene
# Shares of the scale: at first, per square root of a scene depth travelled, and after a shock.
_SCALE_SIGMA, _SCALE_WALK, _SCALE_SHOCK = 0.7, 0.15, 0.3
# Scene depths. A map that moves a keyframe by a share of this may have changed its scale as much.
_TYPICAL_BASELINE = 0.1
_SLIP_WALK = 0.015  # scene depths, per square root of one travelled
_JITTER_INFLATION, _JITTER_M = 4.0, 0.01
_LASTING_JITTER = 0.2
_MAX_SURPRISE = 30.0


def propagation(
    belief: Belief, camera_from_imu: Array, rate: Array, force: Array, elapsed: float, step: Array
) -> tuple[Array, Array]:
    """The state's change over one frame, in which the map saw `step`, and its transition matrix."""
    world_from_camera = belief.world_from_camera @ exp(rate * belief.mean[DELAY])
    world_from_imu = world_from_camera @ camera_from_imu
    felt = world_from_imu @ (force - belief.mean[BIAS]) * elapsed
    step, scale = belief.world_from_map @ step, belief.mean[SCALE]
    change = np.zeros(SIZE)
    change[VELOCITY] = felt - GRAVITY * elapsed * UP
    change[SLIP] = (belief.mean[VELOCITY] + change[VELOCITY] / 2) * elapsed - scale * step

    gained = np.zeros((3, SIZE))
    gained[:, CAMERA] = skew(-felt)
    gained[:, BIAS] = -elapsed * world_from_imu
    gained[:, DELAY.start] = gained[:, CAMERA] @ world_from_camera @ rate
    transition = PICK.copy()
    transition[VELOCITY] += gained
    transition[SLIP] += (PICK[VELOCITY] + gained / 2) * elapsed
    transition[SLIP, MAP] = skew(scale * step)
    transition[SLIP, SCALE.start] = -step
    transition[VELOCITY.start : SLIP.stop, [MAP_YAW, CAMERA_YAW]] = 0
    return change, transition


def slip_measurement(belief: Belief) -> tuple[Array, Array]:
    """The difference of the two paths at one instant, and its Jacobian."""
    velocity, delay = belief.mean[VELOCITY], belief.mean[DELAY]
    jacobian = PICK[SLIP] - delay * PICK[VELOCITY]
    jacobian[:, DELAY.start] = -velocity
    return belief.mean[SLIP] - delay * velocity, jacobian


class TranslationModel:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._noise, self._speed = parameters.accelerometer_noise, parameters.typical_speed
        self._uses_vision = preset.visual_translation
        self._pose: RelativePose | None = None
        self._felt: Motion | None = None
        self._sample_period = 0.0
        self._map_from_imu = np.eye(3)
        self._scale_epoch: int | None = None
        self._scale = _FIRST_SCALE
        self.path: FeltPath | None = None

    def step(self, belief: Belief, pose: RelativePose, felt: Motion | None) -> None:
        last, self._pose = self._pose, pose
        if felt:
            self._hold(felt, pose)
        held = self._felt
        if (
            last is None
            or held is None
            or last.chain != pose.chain
            or pose.stamp_ns - min(last.stamp_ns, held.stamp_ns) > _MAX_GAP_S * 1e9
        ):
            belief.forget(VELOCITY, 0, self._speed**2)
            self._scale_epoch = self.path = None
            return

        placed = self._uses_vision and math.isfinite(pose.position_variance)
        linked = placed and pose.scale_epoch == self._scale_epoch
        self._scale_epoch = pose.scale_epoch if placed else None
        if placed and not linked:
            belief.forget(SCALE, self._scale, (_SCALE_SIGMA * self._scale) ** 2)
            belief.diffuse(VELOCITY, self._speed**2 / 4)  # it was learnt from the old map
        step = pose.position - pose.shift - last.position if linked else np.zeros(3)

        elapsed = (pose.stamp_ns - last.stamp_ns) * 1e-9
        camera_from_imu = pose.map_from_camera.T @ self._map_from_imu
        change, transition = propagation(
            belief, camera_from_imu, pose.angular_velocity, held.force, elapsed, step
        )
        swing = (pose.map_from_camera - last.map_from_camera) @ held.mounting.imu_in_camera
        change[SLIP] -= belief.world_from_map @ swing
        belief.mean += change
        belief.covariance = transition @ belief.covariance @ transition.T
        unsampled = (self._noise**2 + (_JERK * self._sample_period) ** 2) * self._sample_period
        belief.diffuse(VELOCITY, (unsampled + _VELOCITY_WALK**2) * elapsed)
        self._extend_path(belief, pose.stamp_ns, change[VELOCITY], swing, elapsed)

        if linked:
            self._observe_path(belief, pose, float(norms(step)) * pose.nearness)
        else:
            belief.forget(SLIP, 0, _JITTER_M**2)
            variance = self._speed**2 * 2 * _SPEED_MEMORY_S / elapsed
            belief.update(-belief.mean[VELOCITY], PICK[VELOCITY], variance)

    def _hold(self, felt: Motion, pose: RelativePose) -> None:
        """Keep the force, and the attitude it was felt at, until the next samples come."""
        waited = (pose.stamp_ns - self._felt.stamp_ns) * 1e-9 if self._felt else _MAX_GAP_S
        self._felt, self._sample_period = felt, min(waited, _MAX_GAP_S) / felt.sample_count
        self._map_from_imu = pose.map_from_camera @ camera_from_imu_when_felt(felt, pose)

    def _extend_path(
        self, belief: Belief, stamp_ns: int, gained: Array, swing: Array, elapsed: float
    ) -> None:
        path = self.path or FeltPath(stamp_ns, np.zeros(3), np.zeros(3), 0.0, 0.0)
        gained = gained @ belief.world_from_map
        self.path = FeltPath(
            since_ns=path.since_ns,
            position=path.position + (path.velocity + gained / 2) * elapsed - swing,
            velocity=path.velocity + gained,
            scale=float(belief.mean[SCALE.start]),
            scale_sigma=math.sqrt(abs(belief.covariance[SCALE.start, SCALE.start])),
        )

    def _observe_path(self, belief: Belief, pose: RelativePose, depths_travelled: float) -> None:
        scale_squared = belief.mean[SCALE.start] ** 2 + belief.covariance[SCALE.start, SCALE.start]
        jitter = _JITTER_INFLATION * scale_squared * pose.position_variance + _JITTER_M**2
        walked = scale_squared * depths_travelled
        stretched = min(float(norms(pose.shift)) * pose.nearness / _TYPICAL_BASELINE, 1)
        belief.diffuse(SCALE, _SCALE_WALK**2 * walked + scale_squared * stretched**2)
        belief.diffuse(SLIP, (_SLIP_WALK / pose.nearness) ** 2 * walked + _LASTING_JITTER * jitter)
        expected, jacobian = slip_measurement(belief)
        if belief.update(-expected, jacobian, jitter, gate=_MAX_SURPRISE):
            self._scale = max(belief.mean[SCALE.start], 0.5 * pose.nearness)
        else:  # a knock that the accelerometer missed, or a jump of the map
            belief.diffuse(VELOCITY, self._speed**2)
            belief.diffuse(SCALE, _SCALE_SHOCK**2 * scale_squared)
            belief.forget(SLIP, 0, jitter)
