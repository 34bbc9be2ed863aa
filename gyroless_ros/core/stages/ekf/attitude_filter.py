"""The filter's cycle: close loops, propagate, update by the accelerometer, report.

docs/internals/filter.md has the equations.
"""

import math
from typing import Any

import numpy as np

from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    IDENTITY,
    UP,
    Array,
    exp,
    length,
    level,
    rotated_covariance,
    yaw_of,
)
from gyroless_ros.core.noise import UNSEEN_RATE
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.ekf.belief import BIAS, CAMERA, MAP, MAP_YAW, SIZE, Belief
from gyroless_ros.core.stages.ekf.easing import Easing
from gyroless_ros.core.stages.ekf.gravity import camera_from_imu_at_samples, observe_gravity
from gyroless_ros.core.stages.ekf.heading_covariance import HeadingCovariance
from gyroless_ros.core.stages.ekf.loop_closure import LoopCloser
from gyroless_ros.core.stages.ekf.manhattan_frames import MAX_MANHATTAN_FRAMES, ManhattanFrames
from gyroless_ros.core.stages.ekf.odometer import Odometer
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
# m/s²; the σ of the device's acceleration in the frame that gives the first tilt
_FIRST_ACCELERATION = 1.0
# A tilt that was guessed before the first samples counts as good within this angle.
_GOOD_GUESS = math.cos(math.radians(45))
_ROUGH_TILT = math.radians(4.5)  # the accuracy of a tilt from a moving device's specific force
_STAMP_SIGMA = 0.005  # seconds; the σ of a stamp about the middle of its exposure
_TURN_ERROR = 0.007  # the relative error of a rotation, with a good lens calibration


class AttitudeFilter:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._belief = Belief()
        self._belief.add_noise(BIAS, parameters.bias_sigma**2)
        self._estimate: InertialEstimate | None = None
        """The latest estimate of the window that the filter has accepted."""
        self._extrinsic_error: Array = np.eye(3)
        self._heading_shift: Array = np.eye(3)
        """Keeps each sensor's first yaw at zero when the learnt extrinsic rotation changes."""
        self._correction: Correction | None = None
        self._lens_error: Array = np.zeros(LENS_TERMS)
        self._revision = self._epoch = 0
        self._clock_shift = 0.0
        self._diagnosis: Diagnosis | None = None
        self._is_inconsistent = False
        """Whether a fault makes it impossible to relate the camera's turns to the accelerometer."""
        views = parameters.remembered_views * preset.keyframe_database
        headings = HeadingCovariance(views + MAX_MANHATTAN_FRAMES)
        self._loop_closer = LoopCloser(headings, views)
        self._manhattan_frames = ManhattanFrames(headings, views)
        self._easing, self._extrinsic_easing = Easing(), Easing()
        self._mounting: Mounting | None = None
        self._specific_force: Array = np.zeros(3)
        self._gain: Array = np.eye(3)
        self._first_up: Array | None = None
        self._first: Array | None = None
        """`world_from_imu` at the frame where yaw is zero."""
        self._first_rate = 0.0
        """The angular speed at that frame.

        Its stamp's error leaves a permanent error in the yaw.
        """
        self._odometer = Odometer(parameters) if preset.is_metric else None
        self.state: FilterState | None = None
        """None until the accelerometer has given the first tilt."""

    @property
    def manhattan_frame_count(self) -> int:
        """The number of Manhattan frames that the compass has found."""
        return len(self._manhattan_frames)

    def resume(self, state: FilterState) -> None:
        """Carry on from the last state of a filter that was stopped."""
        belief, self.state, self._first_up = self._belief, state, state.first_up
        self._first = None if state.first_up is None else level(state.first_up)
        self._easing, self._extrinsic_easing = Easing(has_started=True), Easing(has_started=True)
        belief.world_from_map = state.world_from_map
        belief.world_from_camera = state.world_from_camera
        belief.mean[BIAS], self._gain = state.bias, state.gain
        self._clock_shift = state.clock_shift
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
        """Return this frame's attitude, or None if there has been no `motion` yet.

        `local_map` is the map from the previous frame.
        """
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
            self._correction, self._lens_error = local_map.correction, local_map.lens_error
            self._clock_shift = local_map.clock_shift
        if self.state is None:
            self._start(pose, sampled, camera_from_imu)
        else:
            elapsed = (pose.stamp_ns - self.state.stamp_ns) * 1e-9
            self._first_rate = self._first_rate or length(pose.angular_velocity)
            self._close_loops(local_map, self.state)
            if scene and scene.chain == self.state.chain:
                before = self._belief.world_from_map
                if self._manhattan_frames.observe(self._belief, scene):
                    self._easing.defer(self._belief.world_from_map @ before.T)
            self._propagate(pose, self.state, elapsed)
            self._adopt(local_map)
            self._belief.clone_camera(pose.map_from_camera, pose.covariance)
            self._ease(pose, elapsed, camera_from_imu)
            if sampled and self._measures_gravity(sampled):
                self._observe_gravity(sampled, pose)
            self._move(pose, elapsed)
        if self.state or sampled:
            self.state = self._feedback(pose)
        return self._report(pose, camera_from_imu)

    def _start(self, pose: RelativePose, sampled: Motion | None, camera_from_imu: Array) -> None:
        """Initialise the tilt from the first samples, with zero yaw.

        Until samples come, the camera is assumed to be upright.
        """
        belief, map_from_imu = self._belief, pose.map_from_camera @ camera_from_imu
        guess = None if self._first is None else belief.world_from_map @ map_from_imu
        world_from_imu = level(sampled.specific_force if sampled else -camera_from_imu[1])
        if guess is not None and not sampled:
            world_from_imu = guess
        elif guess is not None and guess[2] @ world_from_imu[2] > _GOOD_GUESS:
            # Yaw has been published since the first frame, so it must not jump.
            world_from_imu = exp(yaw_of(guess @ world_from_imu.T) * UP) @ world_from_imu
        self._first, self._first_up = world_from_imu, world_from_imu[2]
        belief.world_from_map = world_from_imu @ map_from_imu.T
        belief.reset(MAP, 0, 1.0)
        belief.covariance[MAP_YAW, MAP_YAW] = 1e-8
        belief.clone_camera(pose.map_from_camera, pose.covariance)
        if sampled:
            variance = sampled.gravity_variance + _FIRST_ACCELERATION**2
            observe_gravity(belief, world_from_imu, GRAVITY * world_from_imu[2], variance, False)
            belief.nis.clear()  # the first measurement has no innovation

    def _diagnose(self, motion: Motion | None, local_map: LocalMap | None) -> None:
        of_map = local_map.diagnosis if local_map else None
        self._is_inconsistent = of_map is not None and of_map.is_error
        found = filter(None, (motion.diagnosis if motion else None, of_map))
        last, diagnosis = self._diagnosis, max(found, key=lambda one: one.is_error, default=None)
        if diagnosis and (diagnosis.is_error or diagnosis != last):
            yaw_variance = self._belief.covariance[MAP_YAW, MAP_YAW]
            self._belief.covariance[MAP_YAW, MAP_YAW] = max(yaw_variance, diagnosis.yaw_sigma**2)
        self._diagnosis = diagnosis

    def _adopt(self, local_map: LocalMap | None) -> None:
        """Copy the window's tilt, bias and change of heading, if they are new and trusted."""
        if not local_map or not local_map.inertial or local_map.revision == self._revision:
            return
        self._revision, estimate, belief = local_map.revision, local_map.inertial, self._belief
        if self._preset.gravity != "integrated" or self._is_inconsistent:
            return
        before, last = belief.world_from_map, self._estimate
        belief.level(estimate.up, estimate.bias, estimate.covariance)
        if last and self._epoch == local_map.scale_epoch:
            belief.turn(estimate.heading - last.heading, belief.covariance[MAP_YAW, MAP_YAW])
        self._easing.defer(belief.world_from_map @ before.T)
        self._estimate, self._epoch, self._gain = estimate, local_map.scale_epoch, estimate.gain
        belief.nis["preintegration"] = estimate.nis
        if last:
            self._extrinsic_easing.defer(estimate.extrinsic_error @ last.extrinsic_error.T)

    def _ease(self, pose: RelativePose, elapsed: float, given_from_imu: Array) -> None:
        """Apply a part of the pending corrections of the attitude and the learnt extrinsic.

        The extrinsic is included because it also changes the accelerometer's attitude.
        """
        for easing in (self._easing, self._extrinsic_easing):
            easing.release(elapsed, length(pose.angular_velocity))
        if self._estimate and self._first is not None:
            error = exp(-self._extrinsic_easing.pending) @ self._estimate.extrinsic_error
            first = self._first @ given_from_imu.T
            self._extrinsic_error = error
            if not self._estimate.has_changed:
                self._heading_shift = exp(-yaw_of(first @ error @ first.T) * UP)

    def _move(self, pose: RelativePose, elapsed: float) -> None:
        if self._odometer:
            belief, pending = self._belief, self._easing.pending
            world_from_map = self._heading_shift @ exp(-pending) @ belief.world_from_map
            variances = (belief.covariance.diagonal()[CAMERA] + pending**2).tolist()
            self._odometer.advance(elapsed, pose.translation, world_from_map, variances)

    def _close_loops(self, local_map: LocalMap | None, last: FilterState) -> None:
        """Apply the last frame's loop closures, before the belief is propagated to this frame."""
        if not local_map or (local_map.stamp_ns, local_map.chain) != (last.stamp_ns, last.chain):
            return
        if local_map.loop_closures or local_map.partial_loop_closures:
            before = self._belief.world_from_map
            if local_map.loop_closures:
                self._loop_closer.close(self._belief, local_map.loop_closures)
            if local_map.partial_loop_closures:
                self._loop_closer.close_partial(self._belief, local_map.partial_loop_closures)
            self._easing.defer(self._belief.world_from_map @ before.T)
        if local_map.stored_slot >= 0:
            self._loop_closer.store(self._belief, local_map.stored_slot, last.stamp_ns)

    def _propagate(self, pose: RelativePose, last: FilterState, elapsed: float) -> None:
        belief = self._belief
        if pose.chain == last.chain:
            if pose.drift is not last.drift:
                belief.add_drift(pose.drift - last.drift)
            if length(pose.correction):
                self._easing.defer(exp(belief.world_from_map @ pose.correction))
        else:
            belief.world_from_map = belief.world_from_camera @ pose.map_from_camera.T
            belief.add_noise(MAP, min((UNSEEN_RATE * elapsed) ** 2, 1.0))
        if self._is_inconsistent:  # tilt follows gravity, as when vision is lost
            belief.add_noise(MAP, UNSEEN_RATE**2 * elapsed)
            belief.reset(BIAS, 0, self._parameters.bias_sigma**2)
            self._gain = IDENTITY
        belief.add_noise(BIAS, self._parameters.bias_walk**2 * elapsed)

    def _measures_gravity(self, sampled: Motion) -> bool:
        if self._preset.gravity == "integrated":
            # The window's tilt is better, so we use gravity only while that is missing.
            return self._belief.tilt_variance > _ROUGH_TILT**2
        return self._preset.gravity == "gated" and sampled.state != MotionState.MOVING

    def _observe_gravity(self, sampled: Motion, pose: RelativePose) -> None:
        belief, before = self._belief, self._belief.world_from_camera
        then = before @ camera_from_imu_at_samples(sampled, pose)
        force, static = self._gain @ sampled.specific_force, sampled.state == MotionState.STATIC
        observe_gravity(belief, then, force, sampled.gravity_variance, static)
        # Gravity has just corrected the tilt, so a pending correction must not do so again.
        self._easing.take_back(belief.world_from_camera @ before.T)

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
            gain=self._gain,
            clock_shift=self._clock_shift,
        )

    def _report(self, pose: RelativePose, given_from_imu: Array) -> Attitude:
        belief, pending = self._belief, self._easing.pending
        estimate, camera_from_imu = self._estimate, self._extrinsic_error @ given_from_imu
        status = Status.VISION_LOST if pose.source == PoseSource.LOST else Status.TRACKING
        diagnosis = self._diagnosis
        if status == Status.TRACKING and diagnosis and diagnosis.is_error:
            status = Status.FAULT
        covariance = belief.covariance[CAMERA, CAMERA] + pending * pending[:, None]
        of_yaw = 0.0
        if estimate:
            # The belief has the drift up to the window's oldest keyframe. Add the drift since.
            of_yaw += estimate.up @ estimate.covariance[:3, :3] @ estimate.up
            if status == Status.TRACKING and estimate.is_uncertain:
                status = Status.UNCERTAIN
        world_from_camera = exp(-pending) @ belief.world_from_camera
        shifted, bias = self._heading_shift @ world_from_camera, belief.mean[BIAS].copy()
        if self._first is not None:
            first = self._first @ given_from_imu.T
            of_yaw += (_TURN_ERROR * yaw_of(belief.world_from_camera @ first.T)) ** 2
            of_yaw += (_STAMP_SIGMA * self._first_rate) ** 2
        covariance[2, 2] += of_yaw
        # If the sensors are inconsistent, either may be wrong by any angle, so we add 1 rad².
        of_stamp = (_STAMP_SIGMA * length(pose.angular_velocity)) ** 2
        covariance += (of_stamp + self._is_inconsistent) * IDENTITY
        return Attitude(
            stamp_ns=pose.stamp_ns,
            status=status if self.state else Status.NO_GRAVITY,
            world_from_imu=shifted @ camera_from_imu,
            world_from_camera=world_from_camera,
            covariance=covariance,
            angular_velocity=pose.angular_velocity @ camera_from_imu,
            angular_velocity_covariance=rotated_covariance(
                camera_from_imu.T, pose.angular_velocity_covariance
            ),
            acceleration=self._gain @ self._specific_force - bias,
            bias=bias,
            bias_covariance=belief.covariance[BIAS, BIAS].copy(),
            diagnosis=diagnosis,
            innovations=Innovations(**belief.nis),
            correction=self._correction,
            **self._odometry(shifted),
        )

    def _odometry(self, world_from_camera: Array) -> dict[str, Any]:
        odometer, mounting, state = self._odometer, self._mounting, self.state
        if odometer is None or mounting is None:
            return {}
        covariance = state.position_covariance if state else odometer.position_covariance
        lever_arm = self._estimate.lever_arm if self._estimate else mounting.imu_in_camera
        return {
            "position": odometer.position,
            "camera_position": odometer.position - world_from_camera @ lever_arm,
            "velocity": odometer.velocity,
            "position_covariance": covariance,
            "velocity_covariance": odometer.velocity_covariance,
            "scale_sigma": odometer.scale_sigma,
        }
