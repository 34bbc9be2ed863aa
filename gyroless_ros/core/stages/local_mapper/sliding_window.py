"""The map of the `full` method: a window of keyframes, tied by landmarks and the accelerometer.

A keyframe is adjusted at once. Marginalising and testing are left to the frames after it.

Every feature is a landmark from its first keyframe on, at the depth of its neighbours and with a
wide variance, so the map needs no initialisation and no baseline.
"""

import math
from typing import Any

import numpy as np

from gyroless_ros.core.diagnoses import wrong_focal_length
from gyroless_ros.core.geometry.rotations import Array, angle_of, length, log
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper import estimates
from gyroless_ros.core.stages.local_mapper.adoption import adopt
from gyroless_ros.core.stages.local_mapper.hypotheses import better_hypothesis
from gyroless_ros.core.stages.local_mapper.landmark_table import WINDOW
from gyroless_ros.core.stages.local_mapper.monitor import Monitor
from gyroless_ros.core.stages.local_mapper.motion_factors import VELOCITY_CHANGE
from gyroless_ros.core.stages.local_mapper.priors import NEAREST_SCENE
from gyroless_ros.core.stages.local_mapper.process_model import ProcessModel
from gyroless_ros.core.stages.local_mapper.scale_memory import ScaleMemory
from gyroless_ros.core.stages.local_mapper.window import Solution, Window
from gyroless_ros.core.stages.local_mapper.window_state import (
    LENS,
    READOUT,
)
from gyroless_ros.core.stages.local_mapper.work import Work, finish
from gyroless_ros.core.stages.matching import common
from gyroless_ros.core.stages.noise import TRACK_WANDER_PX
from gyroless_ros.core.values import (
    Correction,
    FilterState,
    InertialEstimate,
    Motion,
    PoseSource,
    RelativePose,
    Tracks,
)

_NEW_FEATURE_SHARE = 0.1  # of the tracks, which help no pose until a keyframe has them
# Scene depths. A flat map, which knows few of its depths, must look at its first parallax early.
_WIDE_BASELINE, _FLAT_BASELINE = 0.06, 0.015
_WIDE_TURN = math.radians(7)  # which brings about that share of new features
_MAX_INTERVAL_S = 0.29  # so that the accelerometer corrects the tilt a few times a second
_URGENT = 1.3  # times any of those, for a frame that has a loop search or a slide to do as well
_PRIOR_RELAXATION = 0.6  # a keyframe; a depth prior that stayed put would flatten the scene
_KNOCK_NIS = 100.0  # a displacement ten σ off, which no slow error brings about
_YOUNG = WINDOW // 2  # keyframes up to which a map may be in any minimum
_ITERATIONS, _UNSETTLED_ITERATIONS = 3, 8  # at most; a young or flat map starts further off
_TRIAL_ITERATIONS = 6  # a frame, which cost what a keyframe does
_LONGEST_RUN_NS = 140_000_000  # of keyframes in a row, which then have to do such work too
_OUTLIER_SIGMAS = 5.0  # of the rays' noise, whose tails are heavy
# A map is flat while under this share of its depths are known to this share of the typical one.
_FLAT_BELOW, _KNOWN_DEPTH = 0.3, 0.05


class SlidingWindowMap:
    _window: Window
    _scale_memory: ScaleMemory

    def __init__(self, parameters: Parameters, preset: Preset) -> None:
        self._preset, self._model = preset, ProcessModel(parameters, preset)
        self._monitor: Monitor | None = None
        self._inertial: InertialEstimate | None = None
        self._correction: Correction | None = None
        self._learns, self._is_lens_rough = parameters.learn_calibration, False
        self._scale_epoch = self._untested = self._caught_up_ns = 0
        self._trial: Work[Any] | None = None
        self._is_challenged = False
        """Whether a trial has found a better hypothesis, which the next keyframe must confirm."""
        self._usual_noise = 0.0
        self._newest_id, self._is_flat, self._needs_start = -1, True, True

    def update(
        self, tracks: Tracks, pose: RelativePose, motion: Motion | None, state: FilterState | None
    ) -> bool:
        """Take in a frame, and say whether the map changed."""
        self._model.add_frame(pose, motion, is_seen=len(tracks.ids) > 0)
        if self._monitor:
            self._monitor.time_offsets.add_frame(pose, motion)
        if len(tracks.ids) == 0:  # the same tracks may come back
            return False
        columns = rows = tracks.ids[:0]
        if motion and self._monitor is None:
            self._monitor, self._needs_start = Monitor(motion.mounting), True
        if self._needs_start:
            self._start(tracks, pose, state)
        elif pose.source != PoseSource.JOINT:
            self._bridge(pose, state)
        elif self._is_keyframe(tracks, pose):
            columns, rows = self._extend(tracks, pose, state)
        else:
            self._catch_up(tracks.stamp_ns, _TRIAL_ITERATIONS - self._make_room())
            return False
        window = self._window
        adopt(window, tracks, columns, rows, self._preset.robust_weights)
        self._model.settle(window, pose)
        self._newest_id = tracks.ids[-1]
        if tracks.stamp_ns - self._caught_up_ns > _LONGEST_RUN_NS:
            self._catch_up(tracks.stamp_ns, _TRIAL_ITERATIONS // 2)
        return True

    def fields(self) -> dict[str, Any]:
        state, landmarks = self._window.state, self._window.landmarks
        live, lens_error = landmarks.seen_in(len(state) - 1), state.vector[LENS].copy()
        diagnosis = self._monitor.diagnosis if self._monitor else None
        return {
            "initialised": len(state) > 1,
            "scale_epoch": self._scale_epoch,
            "drift": self._model.drift,
            "scene_inverse_depth": self._window.priors.scene_inverse_depth,
            "extra_readout": float(state.vector[READOUT.start]),
            "lens_error": lens_error,
            "map_from_keyframes": state.rotations[1 - WINDOW :],
            "keyframe_positions": state.positions[1 - WINDOW :].copy(),
            "ids": landmarks.ids[live],
            "origins": landmarks.origin[None].repeat(len(live), axis=0),
            "directions": landmarks.directions.T[live],
            "inverse_depths": landmarks.inverse_depths[live],
            "inverse_depth_variances": landmarks.variances()[live],
            "robust_weights": landmarks.robust_weights[live],
            "inertial": self._inertial,
            "diagnosis": diagnosis or wrong_focal_length(1 + lens_error[0], self._is_lens_rough),
            "correction": None if diagnosis else self._correction,
        }

    def _make_room(self) -> bool:
        """For the next keyframe. Says whether that took a slide."""
        if is_full := len(self._window.state) == WINDOW:
            self._slide()
        return is_full

    def _catch_up(self, stamp_ns: int, iterations: int) -> None:
        """A frame's share of the tests that keyframes leave behind."""
        self._caught_up_ns = stamp_ns
        if self._monitor:
            was_faulty = self._monitor.diagnosis is not None
            iterations -= 2 * self._monitor.step(self._window)
            # What was learnt during a fault is wrong.
            self._needs_start |= was_faulty and self._monitor.diagnosis is None
        if self._trial:
            try:
                with np.errstate(all="raise", under="ignore"):
                    for _ in range(iterations):
                        next(self._trial)
            except StopIteration as stop:
                self._trial, self._is_challenged = None, stop.value is not None
            except (FloatingPointError, ValueError):
                self._trial = None

    def _start(self, tracks: Tracks, pose: RelativePose, state: FilterState | None) -> None:
        self._window, self._needs_start = self._model.start(tracks, pose, state), False
        self._usual_noise, self._correction = self._window.ray_noise, None
        self._is_lens_rough = tracks.is_lens_rough
        self._begin_epoch(pose.stamp_ns)

    def _bridge(self, pose: RelativePose, state: FilterState | None) -> None:
        """Vision has lost its place. Only the attitude and the accelerometer's states carry on."""
        window = self._window
        self._make_room()
        window.add_keyframe(pose, self._model.link(window, pose))
        while len(window.state) > 1:
            self._slide()
        self._model.bridge(window, state, self._model.since_keyframe(pose))
        self._begin_epoch(pose.stamp_ns)

    def _begin_epoch(self, stamp_ns: int) -> None:
        self._scale_epoch, self._inertial, self._is_flat = stamp_ns, None, True
        self._scale_memory, self._trial, self._is_challenged = ScaleMemory(), None, False
        if self._monitor:
            self._monitor.forget()

    def _is_keyframe(self, tracks: Tracks, pose: RelativePose) -> bool:
        state = self._window.state
        unmapped = np.count_nonzero(tracks.ids > self._newest_id) + len(pose.outlier_ids) / 2
        travelled = length(pose.position - state.positions[-1]) * pose.scene_inverse_depth
        needs = (
            unmapped / (_NEW_FEATURE_SHARE * len(tracks.ids)),
            self._model.since_keyframe(pose) / _MAX_INTERVAL_S,
            travelled / (_FLAT_BASELINE if self._is_flat else _WIDE_BASELINE),
            angle_of(state.rotations[-1].T @ pose.map_from_camera) / _WIDE_TURN,
        )
        is_busy = tracks.keypoints is not None or len(state) == WINDOW
        return bool(max(needs) >= (_URGENT if is_busy else 1))

    def _extend(
        self, tracks: Tracks, pose: RelativePose, state: FilterState | None
    ) -> tuple[Array, Array]:
        """Add a keyframe. Gives the landmarks that it has tracks of, and those tracks' rows."""
        self._make_room()
        window, landmarks = self._window, self._window.landmarks
        live = landmarks.seen_in(len(window.state) - 1)
        columns, rows = common(landmarks.ids[live], tracks.ids)
        window.add_keyframe(pose, self._model.link(window, pose))
        landmarks.observe(live[columns], len(window.state) - 1, tracks, rows)
        typical = window.priors.scene_inverse_depth
        plausible = landmarks.inverse_depths.clip(0.2 * typical, 4 * typical)
        landmarks.prior_inverse_depths += _PRIOR_RELAXATION * (
            plausible - landmarks.prior_inverse_depths
        )
        try:
            with np.errstate(all="raise", under="ignore"):
                self._adjust(tracks)
            self._needs_start |= not np.isfinite(self._window.state.vector).all()
        except (FloatingPointError, ValueError):  # such as a singular matrix: it has diverged
            self._needs_start = True
        if self._needs_start:
            self._start(tracks, pose, state)
            return rows[:0], rows[:0]
        return live[columns], rows

    def _adjust(self, tracks: Tracks) -> None:
        window, is_young = self._window, len(self._window.state) <= _YOUNG
        solution = window.solve(_UNSETTLED_ITERATIONS if is_young or self._is_flat else _ITERATIONS)
        if solution.nis > _KNOCK_NIS and window.variance_factor < 10:
            # One link alone is far off: the accelerometer has missed a change of velocity.
            window.links[-1].sigmas[VELOCITY_CHANGE:] = np.inf
            solution = window.solve(_UNSETTLED_ITERATIONS)._replace(nis=solution.nis)
        if window.review_priors(solution):
            self._window = window = self._model.forgetful(window)
            solution = window.solve(_UNSETTLED_ITERATIONS)
        self._untested += 1
        self._usual_noise += (not is_young) * (window.ray_noise - self._usual_noise) / (2 * WINDOW)
        if self._preset.hypothesis_test and (is_young or self._is_challenged):
            solution = self._test_hypotheses(tracks.stamp_ns) or solution
        elif self._preset.hypothesis_test and not self._trial and self._is_in_doubt(solution):
            # Few trials find anything, so one runs on a copy, in the frames that follow.
            self._trial = self._hypotheses()
        window = self._window
        self._cull(tracks)
        self._model.measure_noise(window, solution, self._is_flat)
        self._scale_memory.observe(window, solution)
        # Over a shorter time, the filter's mean of the samples is the better guess at gravity.
        if (
            len(window.state) == WINDOW
            or sum(one.elapsed for one in window.links) > _MAX_INTERVAL_S / 2
        ):
            sigma = self._scale_memory.sigma
            moved = estimates.translation(window, solution, self._scale_epoch, sigma)
            self._inertial = estimates.inertial_estimate(window, solution, moved)
        self._correction = estimates.correction(window, solution) if self._learns else None
        if self._monitor:
            self._monitor.add_keyframe(window)

    def _is_in_doubt(self, solution: Solution) -> bool:
        """Whether the camera travels through a flat map, or rays or accelerometer fit badly."""
        window, positions = self._window, self._window.state.positions
        travel = length(positions[-1] - positions[0]) * window.priors.scene_inverse_depth
        is_noisy = window.ray_noise > 1.5 * self._usual_noise
        if is_noisy or (self._is_flat and travel > _FLAT_BASELINE):
            return self._untested >= _YOUNG - 1
        is_shrunk = window.state.scale < NEAREST_SCENE * window.priors.scene_inverse_depth
        disagrees = is_shrunk or window.variance_factor * solution.nis / 3 > 30
        return disagrees and self._untested >= WINDOW

    def _hypotheses(self) -> Work[tuple[Window, Solution] | None]:
        self._untested, self._is_challenged, window = 0, False, self._window
        window.landmarks.move_origin(window.state.positions[-1].copy())
        return better_hypothesis(self._model.forgetful(window))

    def _test_hypotheses(self, stamp_ns: int) -> Solution | None:
        window = self._window
        if (found := finish(self._hypotheses())) is None:
            return None
        self._window, solution = found
        change = log(self._window.state.rotations[-1] @ window.state.rotations[-1].T)
        self._model.drift = self._model.drift + np.outer(change, change) / 4
        self._begin_epoch(stamp_ns)
        return solution

    def _cull(self, tracks: Tracks) -> None:
        window, landmarks = self._window, self._window.landmarks
        typical = window.priors.scene_inverse_depth
        gate = max(_OUTLIER_SIGMAS * window.ray_noise, TRACK_WANDER_PX * tracks.pixel_angle)
        wrong = window.errors() > gate
        wrong |= landmarks.inverse_depths < -0.3 * typical  # clearly behind the camera
        landmarks.precisions[: len(wrong)][wrong] = 0
        variances = landmarks.variances()[landmarks.precisions[len(wrong) - 1] > 0]
        known = np.count_nonzero(variances < (_KNOWN_DEPTH * typical) ** 2)
        self._is_flat = known < _FLAT_BELOW * len(tracks.ids)

    def _slide(self) -> None:
        if self._monitor:
            self._monitor.remember_oldest(self._window)
        self._scale_memory.fade(self._window)
        self._model.slide(self._window)
