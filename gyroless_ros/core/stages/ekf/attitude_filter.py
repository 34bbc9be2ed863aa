"""The filter's cycle: recall views, follow the map, feel gravity, report."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, Array, exp, level, log, norms
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.ekf.belief import BIAS, CAMERA, DELAY, MAP, MAP_YAW, Belief
from gyroless_ros.core.stages.ekf.gravity import camera_from_imu_when_felt, observe_gravity
from gyroless_ros.core.stages.ekf.heading_covariance import YawLedger
from gyroless_ros.core.stages.ekf.loop_closure import HeadingMemory
from gyroless_ros.core.stages.ekf.manhattan_frames import MAX_WINGS, Wings
from gyroless_ros.core.stages.ekf.translation import TranslationModel
from gyroless_ros.core.values import (
    Attitude,
    FilterState,
    LocalMap,
    Motion,
    MotionState,
    Mounting,
    PoseSource,
    RelativePose,
    SceneAxes,
    Status,
)

_FED_BACK = np.ix_(*[np.r_[MAP, BIAS]] * 2)
_UP_IN_UPRIGHT_CAMERA = np.array([0.0, -1.0, 0.0])
_FIRST_ACCELERATION = 1.0  # m/s² that the device may have in the frame that levels it
_UNSEEN_RATE = 0.5  # rad/s at which it may turn while no pose at all arrives
_ROUGH_TILT = math.radians(4.5)
_DELAY_SIGMA = 0.01  # s
# Errors of the mounting and of the accelerometer's axes, which the filter has no states for.
_UNMODELLED = np.diag([1, 1, 0]) * math.radians(0.12) ** 2
_EASING_S, _MAX_EASING_RATE = 0.3, math.radians(90)


class AttitudeFilter:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._belief = Belief()
        self._belief.diffuse(BIAS, parameters.bias_sigma**2)
        self._belief.diffuse(DELAY, _DELAY_SIGMA**2 * preset.time_offset)
        self._translation = TranslationModel(parameters, preset)
        views = parameters.remembered_views * preset.view_memory
        ledger = YawLedger(views + MAX_WINGS)
        self._headings, self._wings = HeadingMemory(ledger, views), Wings(ledger, views)
        self._withheld: Array = np.zeros(3)
        """The part of sudden corrections that the output has yet to take, so it never jumps."""
        self._mounting: Mounting | None = None
        self._force: Array = np.zeros(3)
        self.state: FilterState | None = None
        """None until the accelerometer has levelled the filter."""

    @property
    def wing_count(self) -> int:
        """How many headings of walls the compass has taught it."""
        return len(self._wings)

    def resume(self, state: FilterState) -> None:
        """Carry on from the last state of a filter that was stopped."""
        belief, self.state = self._belief, state
        belief.world_from_map = state.world_from_map
        belief.world_from_camera = state.world_from_camera
        belief.mean[BIAS] = state.bias
        belief.covariance[_FED_BACK] = state.covariance

    def step(
        self,
        pose: RelativePose,
        motion: Motion | None,
        local_map: LocalMap | None,
        scene: SceneAxes | None = None,
    ) -> Attitude | None:
        """`local_map` is the previous frame's. There is no attitude before the first `motion`."""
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
            self._recall(local_map, self.state)
            if scene and scene.chain == self.state.chain:
                before = self._belief.world_from_map
                if self._wings.observe(self._belief, scene):
                    self._withhold(self._belief.world_from_map @ before.T)
            self._follow(pose, self.state, elapsed)
            self._release(elapsed)
            if felt and self._measures_gravity(felt):
                then = self._belief.world_from_camera @ camera_from_imu_when_felt(felt, pose)
                static = felt.state == MotionState.STATIC
                observe_gravity(self._belief, then, felt.force, felt.force_variance, static)
        if self.state or felt:
            if self._preset.gravity == "integrated":
                self._translation.step(self._belief, pose, felt)
            self.state = self._feedback(pose)
        return self._report(pose, camera_from_imu)

    def _start(self, pose: RelativePose, felt: Motion | None, camera_from_imu: Array) -> None:
        """Level on the first samples, with zero yaw. Until they come, guess an upright camera."""
        belief = self._belief
        world_from_imu = level(felt.force if felt else _UP_IN_UPRIGHT_CAMERA @ camera_from_imu)
        belief.world_from_map = world_from_imu @ camera_from_imu.T @ pose.map_from_camera.T
        belief.forget(MAP, 0, 1.0)
        belief.covariance[MAP_YAW, MAP_YAW] = 1e-8
        belief.place_camera(pose.map_from_camera, pose.covariance)
        if felt:
            variance = felt.force_variance + _FIRST_ACCELERATION**2
            observe_gravity(belief, world_from_imu, GRAVITY * world_from_imu[2], variance, False)

    def _recall(self, local_map: LocalMap | None, last: FilterState) -> None:
        """Use what the view memory made of the last frame, while the belief is still of it."""
        if not local_map or (local_map.stamp_ns, local_map.chain) != (last.stamp_ns, last.chain):
            return
        if local_map.sightings or local_map.glimpses:
            before = self._belief.world_from_map
            if local_map.sightings:
                self._headings.recognise(self._belief, local_map.sightings)
            if local_map.glimpses:
                self._headings.weigh_glimpses(self._belief, local_map.glimpses)
            self._withhold(self._belief.world_from_map @ before.T)
        if local_map.stored_slot >= 0:
            self._headings.store(self._belief, local_map.stored_slot, last.stamp_ns)

    def _follow(self, pose: RelativePose, last: FilterState, elapsed: float) -> None:
        belief = self._belief
        if pose.chain == last.chain:
            belief.hand_over(pose.drift - last.drift)
            if pose.correction.any():
                self._withhold(exp(belief.world_from_map @ pose.correction))
        else:
            belief.world_from_map = belief.world_from_camera @ pose.map_from_camera.T
            belief.diffuse(MAP, min((_UNSEEN_RATE * elapsed) ** 2, 1.0))
        belief.diffuse(BIAS, self._parameters.bias_walk**2 * elapsed)
        belief.place_camera(pose.map_from_camera, pose.covariance)

    def _withhold(self, correction: Array) -> None:
        self._withheld = log(correction @ exp(self._withheld))

    def _release(self, elapsed: float) -> None:
        size = float(norms(self._withheld))
        if size > 0:
            released = min(size * -math.expm1(-elapsed / _EASING_S), _MAX_EASING_RATE * elapsed)
            self._withheld = self._withheld * (1 - released / size) * (size > 1e-7)

    def _measures_gravity(self, felt: Motion) -> bool:
        if self._preset.gravity == "integrated":
            # Integration is linear in the error of tilt, so it cannot mend a large one.
            return self._belief.tilt_variance > _ROUGH_TILT**2
        return self._preset.gravity == "gated" and felt.state != MotionState.MOVING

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
            path=self._translation.path,
        )

    def _report(self, pose: RelativePose, camera_from_imu: Array) -> Attitude:
        belief, withheld = self._belief, self._withheld
        status = Status.VISION_LOST if pose.source == PoseSource.LOST else Status.TRACKING
        world_from_camera = exp(-withheld) @ belief.world_from_camera
        return Attitude(
            stamp_ns=pose.stamp_ns,
            status=status if self.state else Status.NO_GRAVITY,
            world_from_imu=world_from_camera @ camera_from_imu,
            world_from_camera=world_from_camera,
            covariance=belief.covariance[CAMERA, CAMERA]
            + _UNMODELLED
            + withheld * withheld[:, None],
            angular_velocity=pose.angular_velocity @ camera_from_imu,
            angular_velocity_covariance=(
                camera_from_imu.T @ pose.angular_velocity_covariance @ camera_from_imu
            ),
            acceleration=self._force - belief.mean[BIAS],
            bias=belief.mean[BIAS].copy(),
            bias_covariance=belief.covariance[BIAS, BIAS].copy(),
        )
