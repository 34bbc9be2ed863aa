"""The filter's cycle: follow the map, feel gravity, remember views, report."""

import math

import numpy as np

from gyroless_ros.geometry.rotations import GRAVITY, UP, Array, exp, level
from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import Preset
from gyroless_ros.stages.ekf.belief import BIAS, DELAY, MAP, MAP_YAW, MOUNTING, SIZE, Belief
from gyroless_ros.stages.ekf.gravity import camera_from_imu_when_felt, observe_gravity
from gyroless_ros.stages.ekf.heading_memory import HeadingMemory
from gyroless_ros.stages.ekf.translation import TranslationModel
from gyroless_ros.values import (
    Attitude,
    FilterState,
    LocalMap,
    Motion,
    MotionState,
    Mounting,
    PoseSource,
    RelativePose,
    Status,
)

_FED_BACK = np.ix_(*[np.r_[MAP, BIAS]] * 2)
_UP_IN_UPRIGHT_CAMERA = np.array([0.0, -1.0, 0.0])
# m/s². How hard the device may be accelerating in the frame that levels it.
_FIRST_ACCELERATION = 1.0
# rad/s. How fast the device may turn while no pose at all arrives.
_UNSEEN_RATE = 0.5
_ROUGH_TILT = 0.08
_EASING_S = 0.3
_MAX_EASING_RATE = math.radians(90)
_MOUNTING_SIGMA = math.radians(1)
_DELAY_SIGMA = 0.01


class AttitudeFilter:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._belief = Belief()
        self._belief.diffuse(BIAS, parameters.bias_sigma**2)
        if preset.refine_calibration:
            self._belief.diffuse(MOUNTING, _MOUNTING_SIGMA**2)
            self._belief.diffuse(DELAY, _DELAY_SIGMA**2)
        self._translation = TranslationModel(parameters, preset)
        self._headings = HeadingMemory(parameters.remembered_views if preset.view_memory else 0)
        self._withheld_yaw = 0.0
        """The part of yaw's corrections that the output has yet to take, so that it never jumps."""
        self._mounting: Mounting | None = None
        self._force = np.zeros(3)
        self._levelled = False
        self.state: FilterState | None = None

    def resume(self, state: FilterState) -> None:
        """Carry on from the last state of a filter that was stopped."""
        belief = self._belief
        belief.world_from_map = state.world_from_map
        belief.world_from_camera = state.world_from_camera
        belief.mean[BIAS] = state.bias
        belief.covariance[_FED_BACK] = state.covariance
        self.state, self._levelled = state, True

    def step(
        self, pose: RelativePose, motion: Motion | None, local_map: LocalMap | None
    ) -> Attitude | None:
        self._mounting = motion.mounting if motion else self._mounting
        if self._mounting is None:
            return None
        camera_from_imu = self._mounting.camera_from_imu
        felt = motion if motion and motion.sample_count else None
        self._force = felt.force if felt else self._force
        if self.state is None:
            self._start(pose, felt, camera_from_imu)
        else:
            elapsed = (pose.stamp_ns - self.state.stamp_ns) * 1e-9
            self._recall(local_map, self.state, elapsed)
            self._follow(pose, self.state, elapsed)
            if felt and self._measures_gravity(pose, felt):
                sensor = self._belief.accelerometer_attitude(
                    camera_from_imu_when_felt(felt, pose), np.zeros(3)
                )
                static = felt.state == MotionState.STATIC
                observe_gravity(self._belief, sensor, felt.force, felt.force_variance, static)
        if self._levelled:
            if self._preset.gravity == "integrated":
                self._translation.step(self._belief, pose, felt)
            self.state = self._feedback(pose)
        return self._report(pose, camera_from_imu)

    def _start(self, pose: RelativePose, felt: Motion | None, camera_from_imu: Array) -> None:
        """Level on the first samples, with zero yaw. Until they come, guess an upright camera."""
        belief, self._levelled = self._belief, felt is not None
        world_from_imu = level(felt.force if felt else _UP_IN_UPRIGHT_CAMERA @ camera_from_imu)
        belief.world_from_map = world_from_imu @ camera_from_imu.T @ pose.map_from_camera.T
        belief.forget(MAP, 0, 1.0)
        belief.covariance[MAP_YAW, MAP_YAW] = 1e-8
        # Yaw is zero by definition for the accelerometer, so the camera's has the mounting's error.
        inherit = np.eye(SIZE)
        inherit[MAP, MOUNTING] = -world_from_imu
        belief.covariance = inherit @ belief.covariance @ inherit.T
        belief.place_camera(pose.map_from_camera, pose.covariance)
        if felt:
            variance = felt.force_variance + _FIRST_ACCELERATION**2
            sensor = belief.accelerometer_attitude(camera_from_imu, np.zeros(3))
            observe_gravity(belief, sensor, GRAVITY * world_from_imu[2], variance, False)

    def _measures_gravity(self, pose: RelativePose, felt: Motion) -> bool:
        if self._preset.gravity == "integrated":
            # Integration is linear in the tilt error, so it cannot mend a large one.
            return self._belief.tilt_variance > _ROUGH_TILT**2
        return self._preset.gravity == "gated" and felt.state != MotionState.MOVING

    def _recall(self, local_map: LocalMap | None, last: FilterState, elapsed: float) -> None:
        """Use what the view memory made of the last frame, while the belief is still of it."""
        if local_map and local_map.stamp_ns == last.stamp_ns and local_map.chain == last.chain:
            self._withheld_yaw += self._headings.recognise(self._belief, local_map.sightings)
            if local_map.stored_slot >= 0:
                self._headings.store(self._belief, local_map.stored_slot, last.stamp_ns)
        released = self._withheld_yaw * -math.expm1(-elapsed / _EASING_S)
        limit = _MAX_EASING_RATE * elapsed
        self._withheld_yaw -= min(max(released, -limit), limit)

    def _follow(self, pose: RelativePose, last: FilterState, elapsed: float) -> None:
        belief = self._belief
        if pose.chain == last.chain:
            belief.hand_over(pose.drift - last.drift)
        else:
            belief.world_from_map = belief.world_from_camera @ pose.map_from_camera.T
            belief.diffuse(MAP, min((_UNSEEN_RATE * elapsed) ** 2, 1.0))
        belief.diffuse(BIAS, self._parameters.bias_walk**2 * elapsed)
        belief.place_camera(pose.map_from_camera, pose.covariance)

    def _feedback(self, pose: RelativePose) -> FilterState:
        belief = self._belief
        return FilterState(
            stamp_ns=pose.stamp_ns,
            chain=pose.chain,
            world_from_map=belief.world_from_map,
            world_from_camera=belief.world_from_camera,
            bias=belief.mean[BIAS].copy(),
            covariance=belief.covariance[_FED_BACK],
            drift=pose.drift,
        )

    def _report(self, pose: RelativePose, camera_from_imu: Array) -> Attitude:
        belief = self._belief
        status = Status.VISION_LOST if pose.source == PoseSource.LOST else Status.TRACKING
        world_from_imu, jacobian = belief.accelerometer_attitude(camera_from_imu, np.zeros(3))
        world_from_imu = exp(-self._withheld_yaw * UP) @ world_from_imu
        covariance = jacobian @ belief.covariance @ jacobian.T
        covariance[2, 2] += self._withheld_yaw**2
        return Attitude(
            stamp_ns=pose.stamp_ns,
            status=status if self._levelled else Status.NO_GRAVITY,
            world_from_imu=world_from_imu,
            world_from_camera=world_from_imu @ camera_from_imu.T,
            covariance=covariance,
            angular_velocity=pose.angular_velocity @ camera_from_imu,
            angular_velocity_covariance=(
                camera_from_imu.T @ pose.angular_velocity_covariance @ camera_from_imu
            ),
            acceleration=self._force - belief.mean[BIAS],
            bias=belief.mean[BIAS].copy(),
            bias_covariance=belief.covariance[BIAS, BIAS].copy(),
        )
