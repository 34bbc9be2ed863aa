"""Gravity in motion: integrate every sample, and hold the result to what motion can be.

A wrong tilt or bias makes the integrated path run away. Vision sees the true path up to a
scale: the position residual is the difference of the two, and is measured to be zero. Where vision
gives no path, it is enough that real velocity stays bounded.

Velocity and that residual are kept in the world as it is believed, so yaw's error does not enter
them and a fault in the visual path can never turn the heading.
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
    MAP,
    MAP_YAW,
    POSITION_RESIDUAL,
    SCALE,
    SELECT,
    SIZE,
    TIME_OFFSET,
    VELOCITY,
    Belief,
)
from gyroless_ros.core.stages.ekf.gravity import camera_from_imu_at_samples
from gyroless_ros.core.values import Motion, Preintegration, RelativePose

_MAX_GAP_S = 0.3
_JERK = 3.0  # m/s³, unseen between samples
_VELOCITY_WALK = 0.03  # m/s/√s, for what the model leaves out
_SPEED_MEMORY_S = 2.0
_FIRST_SCALE = 4.0  # metres to the scene
# Shares of the scale: at first, per square root of a scene depth travelled, and after a shock.
_SCALE_SIGMA, _SCALE_WALK, _SCALE_SHOCK = 0.7, 0.15, 0.3
# Scene depths. A map that moves a keyframe by a share of this may have changed its scale as much.
_TYPICAL_BASELINE = 0.1
_POSITION_WALK = 0.015  # scene depths, per square root of one travelled
_JITTER_INFLATION, _JITTER_M = 4.0, 0.01
_LASTING_JITTER = 0.2
_MAX_NIS = 30.0


def propagation(
    belief: Belief,
    camera_from_imu: Array,
    rate: Array,
    specific_force: Array,
    elapsed: float,
    step: Array,
) -> tuple[Array, Array]:
    """The state's change over one frame, in which the map saw `step`, and its transition matrix."""
    world_from_camera = belief.world_from_camera @ exp(rate * belief.mean[TIME_OFFSET])
    world_from_imu = world_from_camera @ camera_from_imu
    increment = world_from_imu @ (specific_force - belief.mean[BIAS]) * elapsed
    step, scale = belief.world_from_map @ step, belief.mean[SCALE]
    change = np.zeros(SIZE)
    change[VELOCITY] = increment - GRAVITY * elapsed * UP
    mean_velocity = belief.mean[VELOCITY] + change[VELOCITY] / 2
    change[POSITION_RESIDUAL] = mean_velocity * elapsed - scale * step

    gained = np.zeros((3, SIZE))
    gained[:, CAMERA] = skew(-increment)
    gained[:, BIAS] = -elapsed * world_from_imu
    gained[:, TIME_OFFSET.start] = gained[:, CAMERA] @ world_from_camera @ rate
    transition = SELECT.copy()
    transition[VELOCITY] += gained
    transition[POSITION_RESIDUAL] += (SELECT[VELOCITY] + gained / 2) * elapsed
    transition[POSITION_RESIDUAL, MAP] = skew(scale * step)
    transition[POSITION_RESIDUAL, SCALE.start] = -step
    transition[VELOCITY.start : POSITION_RESIDUAL.stop, [MAP_YAW, CAMERA_YAW]] = 0
    return change, transition


def position_measurement(belief: Belief) -> tuple[Array, Array]:
    """The difference of the two paths at one instant, and its Jacobian."""
    velocity, time_offset = belief.mean[VELOCITY], belief.mean[TIME_OFFSET]
    jacobian = SELECT[POSITION_RESIDUAL] - time_offset * SELECT[VELOCITY]
    jacobian[:, TIME_OFFSET.start] = -velocity
    return belief.mean[POSITION_RESIDUAL] - time_offset * velocity, jacobian


class TranslationModel:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._noise, self._speed = parameters.accelerometer_noise, parameters.typical_speed
        self._uses_vision = preset.visual_translation
        self._pose: RelativePose | None = None
        self._held: Motion | None = None
        self._sample_period = 0.0
        self._map_from_imu = np.eye(3)
        self._scale_epoch: int | None = None
        self._scale = _FIRST_SCALE
        self.preintegration: Preintegration | None = None

    def step(self, belief: Belief, pose: RelativePose, sampled: Motion | None) -> None:
        last, self._pose = self._pose, pose
        if sampled:
            self._hold(sampled, pose)
        held = self._held
        if (
            last is None
            or held is None
            or last.chain != pose.chain
            or pose.stamp_ns - min(last.stamp_ns, held.stamp_ns) > _MAX_GAP_S * 1e9
        ):
            belief.reset(VELOCITY, 0, self._speed**2)
            self._scale_epoch = self.preintegration = None
            return

        placed = self._uses_vision and math.isfinite(pose.position_variance)
        linked = placed and pose.scale_epoch == self._scale_epoch
        self._scale_epoch = pose.scale_epoch if placed else None
        if placed and not linked:
            belief.reset(SCALE, self._scale, (_SCALE_SIGMA * self._scale) ** 2)
            belief.add_noise(VELOCITY, self._speed**2 / 4)  # it was learnt from the old map
        step = pose.position - pose.shift - last.position if linked else np.zeros(3)

        elapsed = (pose.stamp_ns - last.stamp_ns) * 1e-9
        camera_from_imu = pose.map_from_camera.T @ self._map_from_imu
        change, transition = propagation(
            belief, camera_from_imu, pose.angular_velocity, held.specific_force, elapsed, step
        )
        lever_motion = (pose.map_from_camera - last.map_from_camera) @ held.mounting.imu_in_camera
        change[POSITION_RESIDUAL] -= belief.world_from_map @ lever_motion
        belief.mean += change
        belief.covariance = transition @ belief.covariance @ transition.T
        unsampled = (self._noise**2 + (_JERK * self._sample_period) ** 2) * self._sample_period
        belief.add_noise(VELOCITY, (unsampled + _VELOCITY_WALK**2) * elapsed)
        self._preintegrate(belief, pose.stamp_ns, change[VELOCITY], lever_motion, elapsed)

        if linked:
            self._observe_position(belief, pose, float(norms(step)) * pose.scene_inverse_depth)
        else:
            belief.reset(POSITION_RESIDUAL, 0, _JITTER_M**2)
            variance = self._speed**2 * 2 * _SPEED_MEMORY_S / elapsed
            belief.update(-belief.mean[VELOCITY], SELECT[VELOCITY], variance)

    def _hold(self, sampled: Motion, pose: RelativePose) -> None:
        """Keep the specific force, and the attitude at its samples, until the next samples come."""
        waited = (pose.stamp_ns - self._held.stamp_ns) * 1e-9 if self._held else _MAX_GAP_S
        self._held, self._sample_period = sampled, min(waited, _MAX_GAP_S) / sampled.sample_count
        self._map_from_imu = pose.map_from_camera @ camera_from_imu_at_samples(sampled, pose)

    def _preintegrate(
        self, belief: Belief, stamp_ns: int, gained: Array, lever_motion: Array, elapsed: float
    ) -> None:
        last = self.preintegration or Preintegration(stamp_ns, np.zeros(3), np.zeros(3), 0.0, 0.0)
        gained = gained @ belief.world_from_map
        self.preintegration = Preintegration(
            since_ns=last.since_ns,
            position=last.position + (last.velocity + gained / 2) * elapsed - lever_motion,
            velocity=last.velocity + gained,
            scale=float(belief.mean[SCALE.start]),
            scale_sigma=math.sqrt(abs(belief.covariance[SCALE.start, SCALE.start])),
        )

    def _observe_position(
        self, belief: Belief, pose: RelativePose, depths_travelled: float
    ) -> None:
        scale_squared = belief.mean[SCALE.start] ** 2 + belief.covariance[SCALE.start, SCALE.start]
        jitter = _JITTER_INFLATION * scale_squared * pose.position_variance + _JITTER_M**2
        walked = scale_squared * depths_travelled
        stretched = min(float(norms(pose.shift)) * pose.scene_inverse_depth / _TYPICAL_BASELINE, 1)
        belief.add_noise(SCALE, _SCALE_WALK**2 * walked + scale_squared * stretched**2)
        drift = (_POSITION_WALK / pose.scene_inverse_depth) ** 2 * walked
        belief.add_noise(POSITION_RESIDUAL, drift + _LASTING_JITTER * jitter)
        expected, jacobian = position_measurement(belief)
        if belief.update(-expected, jacobian, jitter, gate=_MAX_NIS):
            self._scale = max(belief.mean[SCALE.start], 0.5 * pose.scene_inverse_depth)
        else:  # a knock that the accelerometer missed, or a jump of the map
            belief.add_noise(VELOCITY, self._speed**2)
            belief.add_noise(SCALE, _SCALE_SHOCK**2 * scale_squared)
            belief.reset(POSITION_RESIDUAL, 0, jitter)
