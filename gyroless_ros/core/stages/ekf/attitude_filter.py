"""The filter's cycle: close loops, propagate, update by the accelerometer, report.

docs/filter.md has the equations.
"""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, Array, exp, level, log, norms
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.ekf.belief import BIAS, CAMERA, MAP, MAP_YAW, TIME_OFFSET, Belief
from gyroless_ros.core.stages.ekf.gravity import camera_from_imu_at_samples, observe_gravity
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.stages.ekf.loop_closure import LoopCloser
from gyroless_ros.core.stages.ekf.manhattan_frames import MAX_MANHATTAN_FRAMES, ManhattanFrames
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
_TIME_OFFSET_SIGMA = 0.01  # s
# Errors of the mounting and of the accelerometer's axes, which the filter has no states for.
_UNMODELLED = np.diag([1, 1, 0]) * math.radians(0.12) ** 2
_EASING_S, _MAX_EASING_RATE = 0.3, math.radians(90)


class AttitudeFilter:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._belief = Belief()
        self._belief.add_noise(BIAS, parameters.bias_sigma**2)
        self._belief.add_noise(TIME_OFFSET, _TIME_OFFSET_SIGMA**2 * preset.time_offset)
        self._translation = TranslationModel(parameters, preset)
        views = parameters.remembered_views * preset.keyframe_database
        headings = HeadingCovariance(views + MAX_MANHATTAN_FRAMES)
        self._loop_closer = LoopCloser(headings, views)
        self._manhattan_frames = ManhattanFrames(headings, views)
        self._pending: Array = np.zeros(3)
        """The part of sudden corrections that the output has yet to take, so it never jumps."""
        self._mounting: Mounting | None = None
        self._specific_force: Array = np.zeros(3)
        self._first_up: Array | None = None
        self.state: FilterState | None = None
        """None until the accelerometer has levelled the filter."""

    @property
    def manhattan_frame_count(self) -> int:
        """How many the compass has taught it."""
        return len(self._manhattan_frames)

    def resume(self, state: FilterState) -> None:
        """Carry on from the last state of a filter that was stopped."""
        belief, self.state, self._first_up = self._belief, state, state.first_up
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
        sampled = motion if motion and motion.sample_count else None
        self._specific_force = sampled.specific_force if sampled else self._specific_force
        if self.state is None:
            self._start(pose, sampled, camera_from_imu)
        else:
            elapsed = (pose.stamp_ns - self.state.stamp_ns) * 1e-9
            self._close_loops(local_map, self.state)
            if scene and scene.chain == self.state.chain:
                before = self._belief.world_from_map
                if self._manhattan_frames.observe(self._belief, scene):
                    self._defer(self._belief.world_from_map @ before.T)
            self._propagate(pose, self.state, elapsed)
            self._ease_in(elapsed)
            if sampled and self._measures_gravity(sampled):
                then = self._belief.world_from_camera @ camera_from_imu_at_samples(sampled, pose)
                static = sampled.state == MotionState.STATIC
                observe_gravity(
                    self._belief, then, sampled.specific_force, sampled.gravity_variance, static
                )
        if self.state or sampled:
            if self._preset.gravity == "integrated":
                self._translation.step(self._belief, pose, sampled)
            self.state = self._feedback(pose)
        return self._report(pose, camera_from_imu)

    def _start(self, pose: RelativePose, sampled: Motion | None, camera_from_imu: Array) -> None:
        """Level on the first samples, with zero yaw. Until they come, guess an upright camera."""
        belief = self._belief
        up = sampled.specific_force if sampled else _UP_IN_UPRIGHT_CAMERA @ camera_from_imu
        world_from_imu = level(up)
        self._first_up = world_from_imu[2]
        belief.world_from_map = world_from_imu @ camera_from_imu.T @ pose.map_from_camera.T
        belief.reset(MAP, 0, 1.0)
        belief.covariance[MAP_YAW, MAP_YAW] = 1e-8
        belief.clone_camera(pose.map_from_camera, pose.covariance)
        if sampled:
            variance = sampled.gravity_variance + _FIRST_ACCELERATION**2
            observe_gravity(belief, world_from_imu, GRAVITY * world_from_imu[2], variance, False)

    def _close_loops(self, local_map: LocalMap | None, last: FilterState) -> None:
        """Use what the keyframe database found for the last frame, while the belief is of it."""
        if not local_map or (local_map.stamp_ns, local_map.chain) != (last.stamp_ns, last.chain):
            return
        if local_map.loop_closures or local_map.partial_loop_closures:
            before = self._belief.world_from_map
            if local_map.loop_closures:
                self._loop_closer.close(self._belief, local_map.loop_closures)
            if local_map.partial_loop_closures:
                self._loop_closer.close_partial(self._belief, local_map.partial_loop_closures)
            self._defer(self._belief.world_from_map @ before.T)
        if local_map.stored_slot >= 0:
            self._loop_closer.store(self._belief, local_map.stored_slot, last.stamp_ns)

    def _propagate(self, pose: RelativePose, last: FilterState, elapsed: float) -> None:
        belief = self._belief
        if pose.chain == last.chain:
            belief.add_drift(pose.drift - last.drift)
            if pose.correction.any():
                self._defer(exp(belief.world_from_map @ pose.correction))
        else:
            belief.world_from_map = belief.world_from_camera @ pose.map_from_camera.T
            belief.add_noise(MAP, min((_UNSEEN_RATE * elapsed) ** 2, 1.0))
        belief.add_noise(BIAS, self._parameters.bias_walk**2 * elapsed)
        belief.clone_camera(pose.map_from_camera, pose.covariance)

    def _defer(self, correction: Array) -> None:
        self._pending = log(correction @ exp(self._pending))

    def _ease_in(self, elapsed: float) -> None:
        size = float(norms(self._pending))
        if size > 0:
            released = min(size * -math.expm1(-elapsed / _EASING_S), _MAX_EASING_RATE * elapsed)
            self._pending = self._pending * (1 - released / size) * (size > 1e-7)

    def _measures_gravity(self, sampled: Motion) -> bool:
        if self._preset.gravity == "integrated":
            # Integration is linear in the error of tilt, so it cannot correct a large one.
            return self._belief.tilt_variance > _ROUGH_TILT**2
        return self._preset.gravity == "gated" and sampled.state != MotionState.MOVING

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
            preintegration=self._translation.preintegration,
            first_up=self._first_up,
        )

    def _report(self, pose: RelativePose, camera_from_imu: Array) -> Attitude:
        belief, pending = self._belief, self._pending
        status = Status.VISION_LOST if pose.source == PoseSource.LOST else Status.TRACKING
        world_from_camera = exp(-pending) @ belief.world_from_camera
        return Attitude(
            stamp_ns=pose.stamp_ns,
            status=status if self.state else Status.NO_GRAVITY,
            world_from_imu=world_from_camera @ camera_from_imu,
            world_from_camera=world_from_camera,
            covariance=belief.covariance[CAMERA, CAMERA] + _UNMODELLED + pending * pending[:, None],
            angular_velocity=pose.angular_velocity @ camera_from_imu,
            angular_velocity_covariance=(
                camera_from_imu.T @ pose.angular_velocity_covariance @ camera_from_imu
            ),
            acceleration=self._specific_force - belief.mean[BIAS],
            bias=belief.mean[BIAS].copy(),
            bias_covariance=belief.covariance[BIAS, BIAS].copy(),
        )
