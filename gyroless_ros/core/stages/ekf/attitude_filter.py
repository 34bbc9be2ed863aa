"""The filter's cycle: close loops, propagate, update by the accelerometer, report.

docs/filter.md has the equations.
"""

import math
from typing import Any

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS, mean_stretch
from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    IDENTITY,
    UP,
    Array,
    exp,
    length,
    level,
    log,
    rotated_covariance,
    yaw_of,
)
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.ekf.belief import BIAS, CAMERA, MAP, MAP_YAW, SIZE, Belief
from gyroless_ros.core.stages.ekf.gravity import camera_from_imu_at_samples, observe_gravity
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.stages.ekf.loop_closure import LoopCloser
from gyroless_ros.core.stages.ekf.manhattan_frames import MAX_MANHATTAN_FRAMES, ManhattanFrames
from gyroless_ros.core.stages.ekf.odometer import Odometer
from gyroless_ros.core.stages.noise import UNSEEN_RATE
from gyroless_ros.core.values import (
    Attitude,
    Correction,
    Diagnosis,
    FilterState,
    InertialEstimate,
    Innovations,
    LocalMap,
    Motion,
    MotionState,
    Mounting,
    PoseSource,
    RelativePose,
    SceneAxes,
    Status,
)

_FED_BACK = np.arange(SIZE**2).reshape(SIZE, SIZE)[np.ix_(*[np.r_[MAP, BIAS]] * 2)]
_GRAVITY_UP = GRAVITY * UP
_FIRST_ACCELERATION = 1.0  # m/s² that the device may have in the frame that levels it
_ROUGH_TILT = math.radians(4.5)  # what the specific force of a device in motion is good for
_LONGEST_GAP_S = 0.4  # between frames, beyond which their samples cover too little of it
_STAMP_SIGMA = 0.005  # s by which a stamp misses the middle of its exposure
_TURN_ERROR = 0.007  # share by which a good lens calibration stretches a turn
# A correction is eased in with this time constant, and no faster than a hand turns, per second.
_EASING_S, _MAX_EASING_RATE = 0.3, math.radians(90)


class AttitudeFilter:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._belief = Belief()
        self._belief.add_noise(BIAS, parameters.bias_sigma**2)
        self._extrinsic_error: Array = np.eye(3)
        self._heading_shift: Array = np.eye(3)
        """Each sensor's yaw counts from its first heading, so a learnt extrinsic turns neither."""
        self._correction: Correction | None = None
        self._lens_error: Array = np.zeros(LENS_TERMS)
        self._oldest_keyframe: Array = np.zeros((0, 3, 3))
        self._revision, self._turned = 0, 0.0
        self._diagnosis: Diagnosis | None = None
        self._is_inconsistent = False
        """Whether vision's turns cannot be told in the accelerometer's frame."""
        views = parameters.remembered_views * preset.keyframe_database
        headings = HeadingCovariance(views + MAX_MANHATTAN_FRAMES)
        self._loop_closer = LoopCloser(headings, views)
        self._manhattan_frames = ManhattanFrames(headings, views)
        self._pending: Array = np.zeros(3)
        """The part of sudden corrections that the output has yet to take, so it never jumps."""
        self._mounting: Mounting | None = None
        self._specific_force: Array = np.zeros(3)
        self._first_up: Array | None = None
        self._first: Array | None = None
        """`world_from_imu` at the frame where yaw is zero."""
        self._odometer = Odometer(parameters) if preset.is_metric else None
        self.state: FilterState | None = None
        """None until the accelerometer has levelled the filter."""

    @property
    def manhattan_frame_count(self) -> int:
        """How many the compass has taught it."""
        return len(self._manhattan_frames)

    def resume(self, state: FilterState) -> None:
        """Carry on from the last state of a filter that was stopped."""
        belief, self.state, self._first_up = self._belief, state, state.first_up
        self._first = None if state.first_up is None else level(state.first_up)
        belief.world_from_map = state.world_from_map
        belief.world_from_camera = state.world_from_camera
        belief.mean[BIAS] = state.bias
        belief.covariance.put(_FED_BACK, state.covariance)
        if self._odometer:
            self._odometer.resume(state)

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
        local_map = local_map if local_map and local_map.chain == pose.chain else None
        self._belief.nis.clear()
        self._diagnose(motion, local_map)
        if local_map:
            self._correction = local_map.correction
            self._change_lens(local_map)
        if self.state is None:
            self._start(pose, sampled, camera_from_imu)
        else:
            elapsed = (pose.stamp_ns - self.state.stamp_ns) * 1e-9
            self._close_loops(local_map, self.state)
            if scene and scene.chain == self.state.chain:
                before = self._belief.world_from_map
                if self._manhattan_frames.observe(self._belief, scene):
                    self._defer(self._belief.world_from_map @ before.T)
                    self._turned = 0.0
            self._propagate(pose, self.state, elapsed)
            estimate = self._adopt(local_map)
            self._belief.clone_camera(pose.map_from_camera, pose.covariance)
            self._ease_in(elapsed)
            if sampled and self._measures_gravity(sampled):
                then = self._belief.world_from_camera @ camera_from_imu_at_samples(sampled, pose)
                static = sampled.state == MotionState.STATIC
                observe_gravity(
                    self._belief, then, sampled.specific_force, sampled.gravity_variance, static
                )
            self._move(pose, sampled, estimate, elapsed)
        if self.state or sampled:
            self.state = self._feedback(pose)
        return self._report(pose, camera_from_imu)

    def _start(self, pose: RelativePose, sampled: Motion | None, camera_from_imu: Array) -> None:
        """Level on the first samples, with zero yaw. Until they come, guess an upright camera."""
        belief = self._belief
        up = sampled.specific_force if sampled else -camera_from_imu[1]
        world_from_imu = level(up)
        self._first, self._first_up = level(world_from_imu[2]), world_from_imu[2]
        belief.world_from_map = world_from_imu @ camera_from_imu.T @ pose.map_from_camera.T
        belief.reset(MAP, 0, 1.0)
        belief.covariance[MAP_YAW, MAP_YAW] = 1e-8
        belief.clone_camera(pose.map_from_camera, pose.covariance)
        if sampled:
            variance = sampled.gravity_variance + _FIRST_ACCELERATION**2
            observe_gravity(belief, world_from_imu, GRAVITY * world_from_imu[2], variance, False)
            belief.nis.clear()  # a first value is no innovation

    def _diagnose(self, motion: Motion | None, local_map: LocalMap | None) -> None:
        of_map = local_map.diagnosis if local_map else None
        self._is_inconsistent = of_map is not None and of_map.is_error
        found = filter(None, (motion.diagnosis if motion else None, of_map))
        last, diagnosis = self._diagnosis, max(found, key=lambda one: one.is_error, default=None)
        if diagnosis and (diagnosis.is_error or diagnosis != last):
            yaw_variance = self._belief.covariance[MAP_YAW, MAP_YAW]
            self._belief.covariance[MAP_YAW, MAP_YAW] = max(yaw_variance, diagnosis.yaw_sigma**2)
        self._diagnosis = diagnosis

    def _adopt(self, local_map: LocalMap | None) -> InertialEstimate | None:
        """Gives the window's estimate, if it is new and to be believed."""
        if not local_map or not local_map.inertial or local_map.revision == self._revision:
            return None
        self._revision, estimate = local_map.revision, local_map.inertial
        if self._preset.gravity != "integrated" or self._is_inconsistent:
            return None
        self._belief.level(estimate.up, estimate.bias, estimate.covariance)
        self._extrinsic_error = estimate.extrinsic_error
        self._belief.nis["preintegration"] = estimate.nis
        if self._first is not None and self._mounting:
            first = self._first @ self._mounting.camera_from_imu.T
            self._heading_shift = exp(-yaw_of(first @ self._extrinsic_error @ first.T) * UP)
        return estimate

    def _move(
        self,
        pose: RelativePose,
        sampled: Motion | None,
        estimate: InertialEstimate | None,
        elapsed: float,
    ) -> None:
        if self._odometer is None:
            return
        belief, acceleration = self._belief, None
        published = self._heading_shift @ exp(-self._pending)
        if estimate and estimate.translation:
            world_from_map = published @ belief.world_from_map
            self._odometer.adopt(self._revision, estimate.translation, world_from_map)
        variances = (belief.covariance.diagonal()[CAMERA] + self._pending**2).tolist()
        is_level = variances[0] + variances[1] < _ROUGH_TILT**2 and not self._is_inconsistent
        if sampled and is_level and pose.source != PoseSource.LOST and elapsed < _LONGEST_GAP_S:
            then = self._extrinsic_error @ camera_from_imu_at_samples(sampled, pose)
            force = belief.world_from_camera @ then @ (sampled.specific_force - belief.mean[BIAS])
            acceleration = published @ (force - _GRAVITY_UP)
        self._odometer.advance(pose.stamp_ns, elapsed, acceleration, variances)

    def _change_lens(self, local_map: LocalMap) -> None:
        """A lens that proves longer has overstated every turn since the heading was last fixed.

        The window has put right the part since its oldest keyframe.
        """
        belief, oldest = self._belief, self._oldest_keyframe
        gain = mean_stretch(self._lens_error) / mean_stretch(local_map.lens_error)
        self._lens_error = local_map.lens_error
        self._oldest_keyframe = local_map.map_from_keyframes[:1]
        if gain != 1 and len(oldest):
            recent = yaw_of(belief.world_from_camera @ (belief.world_from_map @ oldest[0]).T)
            yaw, self._turned = (self._turned - recent) * (gain - 1), self._turned * gain
            belief.turn(yaw, belief.covariance[MAP_YAW, MAP_YAW])
            self._defer(exp(yaw * UP))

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
            self._turned = 0.0
        if local_map.stored_slot >= 0:
            self._loop_closer.store(self._belief, local_map.stored_slot, last.stamp_ns)

    def _propagate(self, pose: RelativePose, last: FilterState, elapsed: float) -> None:
        belief = self._belief
        turned = self._turned + float(belief.world_from_camera[2] @ pose.angular_velocity) * elapsed
        self._turned = min(max(turned, -math.pi), math.pi)
        if pose.chain == last.chain:
            belief.add_drift(pose.drift - last.drift)
            if length(pose.correction):
                self._defer(exp(belief.world_from_map @ pose.correction))
        else:
            belief.world_from_map = belief.world_from_camera @ pose.map_from_camera.T
            belief.add_noise(MAP, min((UNSEEN_RATE * elapsed) ** 2, 1.0))
        if self._is_inconsistent:  # tilt follows gravity, as when vision is lost
            belief.add_noise(MAP, UNSEEN_RATE**2 * elapsed)
            belief.reset(BIAS, 0, self._parameters.bias_sigma**2)
        belief.add_noise(BIAS, self._parameters.bias_walk**2 * elapsed)

    def _defer(self, correction: Array) -> None:
        self._pending = log(correction @ exp(self._pending))

    def _ease_in(self, elapsed: float) -> None:
        size = length(self._pending)
        if size > 0:
            released = min(size * -math.expm1(-elapsed / _EASING_S), _MAX_EASING_RATE * elapsed)
            self._pending = self._pending * ((1 - released / size) * (size > 1e-7))

    def _measures_gravity(self, sampled: Motion) -> bool:
        if self._preset.gravity == "integrated":
            # Only while the window has no better tilt to give.
            return self._belief.tilt_variance > _ROUGH_TILT**2
        return self._preset.gravity == "gated" and sampled.state != MotionState.MOVING

    def _feedback(self, pose: RelativePose) -> FilterState:
        belief, odometer = self._belief, self._odometer
        return FilterState(
            stamp_ns=pose.stamp_ns,
            chain=pose.chain,
            world_from_map=belief.world_from_map,
            world_from_camera=belief.world_from_camera,
            bias=belief.mean[BIAS].copy(),
            covariance=belief.covariance.take(_FED_BACK),
            drift=pose.drift,
            first_up=self._first_up,
            lens_error=self._lens_error,
            position=odometer.position if odometer else None,
            position_covariance=odometer.position_covariance if odometer else None,
        )

    def _report(self, pose: RelativePose, given_from_imu: Array) -> Attitude:
        belief, pending = self._belief, self._pending
        camera_from_imu = self._extrinsic_error @ given_from_imu
        status = Status.VISION_LOST if pose.source == PoseSource.LOST else Status.TRACKING
        diagnosis = self._diagnosis
        if status == Status.TRACKING and diagnosis and diagnosis.is_error:
            status = Status.FAULT
        covariance = belief.covariance[CAMERA, CAMERA] + pending * pending[:, None]
        world_from_camera = exp(-pending) @ belief.world_from_camera
        world_from_imu = self._heading_shift @ world_from_camera @ camera_from_imu
        if self._first is not None:
            first = self._first @ given_from_imu.T
            covariance[2, 2] += (_TURN_ERROR * yaw_of(belief.world_from_camera @ first.T)) ** 2
        # If they are inconsistent, either sensor may be the one that is wrong, by any angle.
        of_stamp = (_STAMP_SIGMA * length(pose.angular_velocity)) ** 2
        covariance += (of_stamp + self._is_inconsistent) * IDENTITY
        return Attitude(
            stamp_ns=pose.stamp_ns,
            status=status if self.state else Status.NO_GRAVITY,
            world_from_imu=world_from_imu,
            world_from_camera=world_from_camera,
            covariance=covariance,
            angular_velocity=pose.angular_velocity @ camera_from_imu,
            angular_velocity_covariance=rotated_covariance(
                camera_from_imu.T, pose.angular_velocity_covariance
            ),
            acceleration=self._specific_force - belief.mean[BIAS],
            bias=belief.mean[BIAS].copy(),
            bias_covariance=belief.covariance[BIAS, BIAS].copy(),
            diagnosis=diagnosis,
            innovations=Innovations(**belief.nis),
            correction=self._correction,
            **self._odometry(world_from_imu),
        )

    def _odometry(self, world_from_imu: Array) -> dict[str, Any]:
        odometer, mounting, state = self._odometer, self._mounting, self.state
        if odometer is None or mounting is None:
            return {}
        covariance = state.position_covariance if state else odometer.position_covariance
        return {
            "position": odometer.position,
            "camera_position": mounting.camera_pose(world_from_imu, odometer.position)[1],
            "velocity": odometer.velocity,
            "position_covariance": covariance,
            "velocity_covariance": odometer.velocity_covariance,
            "scale_sigma": odometer.scale_sigma,
        }
