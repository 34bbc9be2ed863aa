"""Gravity in motion: integrate every sample, and hold the result to what motion can be.

A wrong tilt or bias makes the integrated velocity grow without bound. Two things expose that:
real velocity stays bounded, and the integrated path must match the one that vision sees, up to
a scale. The state `SLIP` is the difference of the two paths, and is measured to be zero.
"""

import math

import numpy as np

from gyroless_ros.geometry.rotations import GRAVITY, UP, Array, norms, skew
from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import Preset
from gyroless_ros.stages.ekf.belief import (
    BIAS,
    DELAY,
    MAP,
    PICK,
    SCALE,
    SIZE,
    SLIP,
    VELOCITY,
    Belief,
)
from gyroless_ros.stages.ekf.gravity import camera_from_imu_when_felt
from gyroless_ros.values import Motion, RelativePose

_MAX_GAP_S = 0.3
_JERK = 3.0
_MODEL_NOISE = 0.01
_SPEED_MEMORY_S = 2.0
_SCALE_SIGMA = 1.5
_SCALE_WALK = 0.2
_SCALE_SHOCK = 0.3
_SLIP_WALK = 0.005
_SLIP_SHARE = 0.2
_JITTER = 4.0
_JITTER_FLOOR = 0.003
_MAX_SURPRISE = 30.0


def propagation(
    belief: Belief, sensor: tuple[Array, Array], force: Array, elapsed: float, map_step: Array
) -> tuple[Array, Array]:
    """The change of the state over one frame, and the transition matrix of its error."""
    world_from_imu, attitude_jacobian = sensor
    felt = world_from_imu @ (force - belief.mean[BIAS])
    acceleration = felt - GRAVITY * UP
    step, scale = belief.world_from_map @ map_step, belief.mean[SCALE]
    change = np.zeros(SIZE)
    change[VELOCITY] = acceleration * elapsed
    change[SLIP] = (belief.mean[VELOCITY] + acceleration * elapsed / 2) * elapsed - scale * step

    gained = -skew(felt * elapsed) @ attitude_jacobian
    gained[:, BIAS] = -world_from_imu * elapsed
    transition = PICK.copy()
    transition[VELOCITY] += gained
    transition[SLIP] += (PICK[VELOCITY] + gained / 2) * elapsed
    transition[SLIP, MAP] = skew(scale * step)
    transition[SLIP, SCALE] = -step[:, None]
    return change, transition


def slip_measurement(belief: Belief) -> tuple[Array, Array]:
    """The difference of the two paths at one instant, and its Jacobian."""
    velocity, delay = belief.mean[VELOCITY], belief.mean[DELAY]
    jacobian = PICK[SLIP] - delay * PICK[VELOCITY]
    jacobian[:, DELAY] = -velocity[:, None]
    return belief.mean[SLIP] - delay * velocity, jacobian


class TranslationModel:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._noise, self._speed = parameters.accelerometer_noise, parameters.typical_speed
        self._uses_vision = preset.visual_translation
        self._pose: RelativePose | None = None
        self._force, self._force_ns, self._sample_period = np.zeros(3), 0, 0.0
        self._map_from_imu = np.eye(3)
        self._scale_epoch: int | None = None
        self._scale = 2.0

    def step(self, belief: Belief, pose: RelativePose, felt: Motion | None) -> None:
        last, self._pose = self._pose, pose
        if felt:
            self._hold(felt, pose)
        elapsed = (pose.stamp_ns - last.stamp_ns) * 1e-9 if last else math.inf
        silence = (pose.stamp_ns - self._force_ns) * 1e-9
        if last is None or last.chain != pose.chain or max(elapsed, silence) > _MAX_GAP_S:
            belief.forget(VELOCITY, 0, self._speed**2)
            self._scale_epoch = None
            return

        placed = self._uses_vision and math.isfinite(pose.position_variance)
        if placed and pose.scale_epoch != self._scale_epoch:
            belief.forget(SCALE, self._scale, _SCALE_SIGMA**2 * self._scale**2)
        linked = placed and pose.scale_epoch == self._scale_epoch
        self._scale_epoch = pose.scale_epoch if placed else None
        map_step = pose.position - last.position if linked else np.zeros(3)

        sensor = belief.accelerometer_attitude(
            pose.map_from_camera.T @ self._map_from_imu, pose.angular_velocity
        )
        change, transition = propagation(belief, sensor, self._force, elapsed, map_step)
        belief.mean += change
        belief.covariance = transition @ belief.covariance @ transition.T
        unsampled = self._noise**2 + (_JERK * self._sample_period) ** 2
        belief.diffuse(VELOCITY, (unsampled * self._sample_period + _MODEL_NOISE**2) * elapsed)

        if linked:
            turned = (pose.map_from_camera - last.map_from_camera) @ self._imu_in_camera
            belief.mean[SLIP] -= belief.world_from_map @ turned
            self._observe_path(belief, pose, float(norms(map_step)))
        else:
            belief.forget(SLIP, 0, 0.01**2)
        variance = self._speed**2 * 2 * _SPEED_MEMORY_S / elapsed
        belief.update(-belief.mean[VELOCITY], PICK[VELOCITY], variance)

    def _hold(self, felt: Motion, pose: RelativePose) -> None:
        """Keep the force, and the attitude it was felt at, until the next samples come."""
        waited = min((pose.stamp_ns - self._force_ns) * 1e-9, _MAX_GAP_S)
        self._force, self._force_ns = felt.force, pose.stamp_ns
        self._sample_period = waited / felt.sample_count
        self._map_from_imu = pose.map_from_camera @ camera_from_imu_when_felt(felt, pose)
        self._imu_in_camera = felt.mounting.imu_in_camera

    def _observe_path(self, belief: Belief, pose: RelativePose, distance: float) -> None:
        scale = belief.mean[SCALE][0]
        scale_squared = scale**2 + belief.covariance[SCALE, SCALE][0, 0]
        variance = scale_squared * _JITTER * pose.position_variance + _JITTER_FLOOR**2
        belief.diffuse(SCALE, _SCALE_WALK**2 * scale_squared * distance * pose.nearness)
        belief.diffuse(
            SLIP, _SLIP_WALK**2 * scale_squared * distance / pose.nearness + _SLIP_SHARE * variance
        )
        expected, jacobian = slip_measurement(belief)
        surprise = belief.surprise(-expected, jacobian, variance)
        if surprise > _MAX_SURPRISE:
            # A knock that the accelerometer missed, or a jump of the map: start both afresh.
            belief.diffuse(VELOCITY, self._speed**2)
            belief.diffuse(SCALE, _SCALE_SHOCK**2 * scale_squared)
            belief.forget(SLIP, 0, variance)
        else:
            belief.update(-expected, jacobian, variance)
            self._scale = max(belief.mean[SCALE][0], 0.5 * pose.nearness)
