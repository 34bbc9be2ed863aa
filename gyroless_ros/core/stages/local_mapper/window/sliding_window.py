"""The map of the method `full`: which frames become keyframes, and what happens to each.

Every feature is a landmark from its first keyframe on, at the depth of its neighbours and with a
wide variance. So the map needs no baseline to start.

A new window marginalises nothing until it knows the scale and trusts the lens. Until then every
factor can be linearised again, so an early error can be corrected completely.
"""

import math
from typing import Any

import numpy as np

from gyroless_ros.core.diagnoses import FAILED_SOLVE
from gyroless_ros.core.estimation.solver import SolveError
from gyroless_ros.core.factors.states import LENS, POSITION, READOUT, ROTATION
from gyroless_ros.core.geometry.rotations import angle_of, length
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper.window import adoption, changes, floor, noise
from gyroless_ros.core.stages.local_mapper.window.calibration import CalibrationPriors
from gyroless_ros.core.stages.local_mapper.window.estimates import Estimates
from gyroless_ros.core.stages.local_mapper.window.links import Linker
from gyroless_ros.core.stages.local_mapper.window.observability import guard_scale, unrevealed
from gyroless_ros.core.stages.local_mapper.window.rolling import Roller
from gyroless_ros.core.stages.local_mapper.window.start import first_window, solve_from_two_starts
from gyroless_ros.core.stages.local_mapper.window.supervisor import Supervisor
from gyroless_ros.core.stages.local_mapper.window.window import Window
from gyroless_ros.core.values import (
    FilterState,
    Motion,
    Mounting,
    PoseSource,
    RelativePose,
    Tracks,
)

_SIZE, _SIZE_WHILE_NEW = 8, 16  # keyframes
# A frame becomes a keyframe once any of the next four has been reached since the last one.
_NEW_FEATURE_SHARE = 0.1  # of the tracks; new ones help no pose until a keyframe has them
_BASELINE = 0.06  # scene depths
_TURN = math.radians(7)
_INTERVAL_S = 0.29  # so that the accelerometer corrects the tilt a few times a second
_NEW_FEATURE_SHARE_IF_OVERLOADED = 0.5  # the baseline and the turn then make no keyframe
_BLINK_S = 0.2  # after this long without features, we stop waiting for them to return
# Radians. If the σ of the rotation without vision exceeds this, the samples cannot be integrated.
_LOST_TURN = 0.15


class SlidingWindowMap:
    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._parameters, self._preset = parameters, preset
        self._linker = Linker(parameters, preset)
        self._supervisor, self._changes = Supervisor(), changes.ChangeDetector()
        self._mounting, self._roller = Mounting(np.eye(3)), Roller()
        self._estimates, self._drift, self._seen_ns = Estimates(), 0.0, 0
        self._needs_start, self._has_failed, self._is_finished = True, False, True
        self.is_overloaded = False
        """Keyframes take most of the CPU. While this is set, only the essential ones are made."""

    @property
    def window(self) -> Window:
        return self._window

    def update(
        self, tracks: Tracks, pose: RelativePose, motion: Motion | None, state: FilterState | None
    ) -> bool:
        """Take in a frame, and say whether the map has changed."""
        if self._supervisor.add_frame(pose, motion) and motion:
            self._mounting, self._needs_start = motion.mounting, True
        self._linker.add_frame(pose, motion, is_seen=len(tracks.ids) > 0 or pose.is_rolled)
        self._changes.add_frame(pose)
        self._roller.add_frame((pose.stamp_ns - pose.chain) * 1e-9, motion)
        self._seen_ns = pose.stamp_ns if len(tracks.ids) else self._seen_ns
        # The same tracks may come back soon. If they do not, the wheels alone can make keyframes.
        is_dark = (pose.stamp_ns - self._seen_ns) * 1e-9 >= _BLINK_S
        if len(tracks.ids) == 0 and not (pose.is_rolled and is_dark):
            return False
        if not self._needs_start and not self._is_finished:
            self._finish_keyframe(tracks, pose)
        if self._needs_start:
            self._start(tracks, pose, state)
        elif pose.unseen_variance - self._keyframes()[0].unseen_variance > _LOST_TURN**2:
            self._start(tracks, pose, state, self._window)
        elif self._is_keyframe(tracks, pose):
            try:
                self._add_keyframe(tracks, pose, motion)
            except SolveError:  # the filter still has the last good estimate
                self._start(tracks, pose, state)
                self._has_failed = True
        else:
            return False
        adoption.adopt(self._window, tracks, self._preset.robust_weights)
        self._linker.settle(self._window, pose)
        self._tracks, self._is_finished = tracks, False
        return True

    def fields(self) -> dict[str, Any]:
        """The values for the fields of `LocalMap`."""
        state, landmarks = self._window.state, self._window.landmarks
        live, lens_error = landmarks.in_sight(), state[LENS]
        supervisor = self._supervisor
        diagnosis = supervisor.diagnosis(self._window, self._tracks.is_lens_rough)
        diagnosis = diagnosis or self._roller.diagnosis(self._estimates.inertial)
        return {
            "initialised": len(state) > 1,
            "scale_epoch": self._estimates.epoch,
            "drift": (self._drift + self._estimates.heading_variance) * np.eye(3),
            "scene_inverse_depth": self._window.scene_inverse_depth,
            "extra_readout": state[READOUT].item(),
            "lens_error": lens_error,
            "map_from_keyframes": state[ROTATION],
            "keyframe_positions": state[POSITION],
            "keyframe_stamps_ns": np.array([one.stamp_ns for one in self._keyframes()]),
            "ids": landmarks.ids[live],
            "origins": landmarks.origin[None].repeat(len(live), axis=0),
            "directions": landmarks.directions.T[live],
            "inverse_depths": landmarks.inverse_depths[live],
            "inverse_depth_variances": landmarks.variances()[live],
            "robust_weights": landmarks.robust_weights[live],
            "inertial": self._estimates.inertial,
            "diagnosis": FAILED_SOLVE if self._has_failed and not supervisor.fault else diagnosis,
            "correction": self._estimates.correction if supervisor.is_calibration_trusted else None,
            "clock_shift": supervisor.clock_shift,
        }

    def _start(
        self,
        tracks: Tracks,
        pose: RelativePose,
        state: FilterState | None,
        earlier: Window | None = None,
    ) -> None:
        """Begin a new window, which keeps what an `earlier` one has learnt of the calibration."""
        if earlier is None:
            self._priors = self._first_priors(tracks)
        correction = self._estimates.correction if earlier else None
        self._drift += self._estimates.heading_variance
        self._window = first_window(tracks, pose, state, self._mounting, self._parameters, earlier)
        self._estimates = Estimates(pose.stamp_ns, correction, self._supervisor.clock_shift)
        self._changes, self._is_new, self._needs_start = changes.ChangeDetector(), True, False
        self._supervisor.begin(self._window)

    def _first_priors(self, tracks: Tracks) -> CalibrationPriors:
        bias_sigma = self._parameters.bias_sigma
        return CalibrationPriors(tracks.is_lens_rough, self._mounting.is_rough, bias_sigma)

    def _keyframes(self) -> list[RelativePose]:
        return list(self._linker.keyframes)[-len(self._window.state) :]

    def _is_keyframe(self, tracks: Tracks, pose: RelativePose) -> bool:
        if pose.source != PoseSource.JOINT and not pose.is_rolled:
            return True
        if (tracks.stamp_ns - self._tracks.stamp_ns) * 1e-9 >= _INTERVAL_S:
            return True
        state, mapped_ids = self._window.state, self._tracks.ids
        older = tracks.ids.searchsorted(mapped_ids[-1], "right") if len(mapped_ids) else 0
        unmapped = len(tracks.ids) - int(older) + len(pose.outlier_ids) / 2
        if self.is_overloaded and len(state) >= _SIZE - 1:  # a start needs all its keyframes
            return unmapped >= _NEW_FEATURE_SHARE_IF_OVERLOADED * max(len(tracks.ids), 1)
        travelled = length(pose.position - state[POSITION][-1]) * pose.scene_inverse_depth
        # The first keyframes come sooner, because the tilt is poor until there are a few.
        baseline = _BASELINE * min(len(state) / (_SIZE - 1), 1) ** 2
        return bool(
            unmapped >= _NEW_FEATURE_SHARE * max(len(tracks.ids), 1)
            or travelled >= baseline
            or angle_of(state[ROTATION][-1].T @ pose.map_from_camera) >= _TURN
        )

    def _add_keyframe(self, tracks: Tracks, pose: RelativePose, motion: Motion | None) -> None:
        window, time = self._window, (pose.stamp_ns - pose.chain) * 1e-9
        self._linker.extend(window, tracks, pose, motion)
        self._roller.extend(window, time)
        floor.extend(window)
        guard_scale(window, self._estimates.is_scale_found)
        if self._supervisor.fault:
            changes.drop_links(window)
        adoption.observe_known(window, tracks)
        window.held = unrevealed(window, self._parameters, self._preset)
        if self._changes.is_recent:  # the lens would otherwise absorb the unexplained residuals
            window.held.add(LENS)
        self._priors.apply(window)
        if self._is_new and self._preset.hypothesis_test:
            self._window, solution, ambiguity = solve_from_two_starts(window)
        else:
            solution, ambiguity = window.solve(), np.zeros(3)
        window, self._has_failed = self._window, False
        solution = self._roller.drop_slip(window, solution)
        nis = noise.newest_nis(window, solution)
        if self._changes.has_changed(window, solution) and not self._is_new:
            # Repeated changes are a lasting fault, which the monitor must still see.
            if not self._changes.is_recent:
                self._supervisor.note_change(time)
            self._changes.restart(window)
            self._priors.inertial.forget(window, self._changes.jolt)
            self._priors.apply(window)
            solution, nis = window.solve(), math.nan
        elif not self._is_new and noise.drop_collision(window, nis):
            solution = window.solve()
        noise.measure_rays(window, solution, tracks.pixel_angle)
        noise.measure_displacements(window, nis)
        covariance = self._estimates.read(window, solution)
        if self._parameters.camera_height:
            floor.measure_strides(window, self._parameters.camera_height)
        self._priors.review(window, covariance, self._estimates.is_scale_found, self._is_new)
        self._estimates.report(window, covariance, self._priors, ambiguity, nis)
        if not self._parameters.learn_calibration:
            self._estimates.correction = None
        is_alert = self._is_new and self._priors.lens.is_wide and not tracks.is_lens_rough
        self._supervisor.check_solution(time, window, solution, self._estimates, is_alert)

    def _finish_keyframe(self, tracks: Tracks, pose: RelativePose) -> None:
        """Do a keyframe's remaining work, which either needs the next frame or can wait for it."""
        window, self._is_finished = self._window, True
        adoption.revise_shutter(window, self._tracks, tracks)
        self._linker.revise_blur(window, pose)
        was_faulty = self._supervisor.fault is not None
        times = [(one.stamp_ns - pose.chain) * 1e-9 for one in self._keyframes()]
        self._supervisor.check_path(window, times)
        if was_faulty != (self._supervisor.fault is not None):
            # Reset the priors, because a fault biases what was learnt before and while it lasted.
            self._priors, self._needs_start = self._first_priors(tracks), was_faulty
        self._roller.reconsider(window)
        is_sure = self._estimates.is_scale_found and not self._priors.lens.is_contested
        self._is_new &= len(window.state) < (_SIZE if is_sure else _SIZE_WHILE_NEW)
        while not self._is_new and len(window.state) >= _SIZE:
            self._estimates.leave_oldest(window)
            window.add_process_noise(noise.random_walks(window, self._parameters))
            window.marginalise_oldest()
