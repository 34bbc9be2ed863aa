"""The map of the `full` method: every feature is a landmark from its first keyframe on.

A new landmark starts at the depth of its neighbours, with a wide variance, so the map needs no
initialisation and no baseline. The window's keyframes are adjusted together with the depths
and with the readout time of a rolling shutter.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from gyroless_ros.core.geometry.bundle import Adjustment, Bundle, Shutter, adjust
from gyroless_ros.core.geometry.reprojection import weighted_median
from gyroless_ros.core.geometry.rotations import Array, angle_of, log, norms, unit
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.local_mapper import landmark_table as table
from gyroless_ros.core.stages.local_mapper.first_depths import depths_among
from gyroless_ros.core.stages.local_mapper.hypotheses import better_hypothesis
from gyroless_ros.core.stages.local_mapper.preintegration_prior import PathHistory
from gyroless_ros.core.stages.local_mapper.robust_weights import (
    density_weights,
    next_inlier_probabilities,
)
from gyroless_ros.core.stages.matching import common
from gyroless_ros.core.values import PoseSource, Preintegration, RelativePose, Tracks

_NEW_FEATURE_SHARE = 0.1
# In scene depths. A flat map, which knows few of its depths, must look at its first parallax early.
_WIDE_BASELINE, _FLAT_BASELINE = 0.06, 0.015
_KNOWN_DEPTH, _FLAT_BELOW = 0.05, 0.3
_WIDE_TURN = math.radians(7)
# Inverse depths, as shares of the typical one: the prior's spread, and clearly behind the camera.
_DEPTH_SPREAD, _BEHIND = 1.3, -0.3
# The prior follows the estimate by this much per keyframe, or it would flatten the scene.
_PRIOR_RELAXATION = 0.6
_NOISE_FLOOR_PX = 0.15
_TURN_SIGMA = math.radians(1.3)  # of a keyframe, as its own fit placed it
_OUTLIER_SIGMAS, _OUTLIER_FLOOR_PX = 5.0, 1.5
# A fit takes errors to be independent. They are not, between tracks or between windows.
_BASE_WEIGHT, _DRIFT_INFLATION = 0.3, 2.0
# The least that a keyframe's weights add up to, or the priors would overrule a bare view.
_MIN_TOTAL_WEIGHT = 8.0
_READOUT_SIGMA, _READOUT_WALK = 0.01, 1e-4  # seconds
# Successive windows share most of their rays, so each counts for a part only.
_READOUT_SHARE = 0.05
# A map is initialising, and often in the wrong minimum, up to this many keyframes, and again
# when the camera starts to travel while it is flat.
_INITIAL_KEYFRAMES, _TRAVEL = 4, 0.01
_ITERATIONS, _INITIAL_ITERATIONS = 2, 8
# Keyframes between hypothesis tests: where the preintegration agrees, and while the map is flat.
_TEST_INTERVAL, _MIN_TEST_INTERVAL = 12, 2
_SUSPECT_NIS = 8.0  # of the positions against the preintegration
# A moving object's rays are all wrong together. Given a scale, the prior may outweigh them.
_PATH_GAIN = 8.0


class SlidingWindowMap:
    _rotations: Array
    _positions: Array
    _landmarks: Array
    _path: PathHistory

    def __init__(self, preset: Preset) -> None:
        self._preset = preset
        self._drift: Array = np.zeros((3, 3))
        self._scene_inverse_depth = 1.0
        self._readout, self._readout_information = 0.0, _READOUT_SIGMA**-2
        self._restart(0)

    def update(
        self, tracks: Tracks, pose: RelativePose, preintegration: Preintegration | None
    ) -> bool:
        """Take in a frame, and say whether the map changed."""
        if pose.source != PoseSource.JOINT or len(self._rotations) == 0:
            self._restart(tracks.stamp_ns)
        elif not self._is_keyframe(tracks, pose):
            return False
        if len(self._rotations) == table.WINDOW:
            self._landmarks = table.drop_oldest(self._landmarks, *self._views())
            self._rotations, self._positions = self._rotations[1:], self._positions[1:]
        self._rotations = np.concatenate([self._rotations, pose.map_from_camera[None]])
        self._positions = np.concatenate([self._positions, pose.position[None]])
        preintegration = preintegration if self._preset.preintegration_prior else None
        self._path.add(tracks.stamp_ns, pose.position, preintegration)

        newest = len(self._rotations) - 1
        live = self._seen_in(max(newest - 1, 0))
        rows, seen = common(self._landmarks["id"][live], tracks.ids)
        rows, fits = live[rows], np.ones(len(rows), bool)
        fits[common(tracks.ids[seen], pose.outlier_ids)[0]] = False
        table.observe(self._landmarks, rows[fits], newest, tracks, seen[fits])
        if fits.any():
            self._adjust(tracks)
        self._adopt(tracks, rows, seen)
        return True

    def fields(self) -> dict[str, Any]:
        live = self._landmarks[self._seen_in(len(self._rotations) - 1)]
        return {
            "initialised": len(self._rotations) > 1,
            "scale_epoch": self._scale_epoch,
            "drift": self._drift,
            "scene_inverse_depth": self._scene_inverse_depth,
            "extra_readout": self._readout,
            "map_from_keyframes": self._rotations.copy(),
            "keyframe_positions": self._positions.copy(),
            "ids": live["id"].copy(),
            "origins": self._positions[live["anchor"]],
            "directions": table.directions(live, self._rotations, self._readout),
            "inverse_depths": live["inverse_depth"].copy(),
            "inverse_depth_variances": table.variances(live),
            "robust_weights": live["robust_weight"].copy(),
        }

    def _restart(self, stamp_ns: int) -> None:
        self._scale_epoch, self._newest_id, self._untested = stamp_ns, -1, 0
        self._rotations, self._positions = np.zeros((0, 3, 3)), np.zeros((0, 3))
        self._landmarks = np.zeros(0, table.LANDMARK)
        self._path, self._flat = PathHistory(), True

    def _is_keyframe(self, tracks: Tracks, pose: RelativePose) -> bool:
        unmapped = np.count_nonzero(tracks.ids > self._newest_id) + len(pose.outlier_ids) / 2
        wide = _FLAT_BASELINE if self._flat else _WIDE_BASELINE
        return bool(
            unmapped >= _NEW_FEATURE_SHARE * len(tracks.ids)
            or norms(pose.position - self._positions[-1]) * self._scene_inverse_depth >= wide
            or angle_of(self._rotations[-1].T @ pose.map_from_camera) >= _WIDE_TURN
        )

    def _adjust(self, tracks: Tracks) -> None:
        landmarks, noise_floor = self._landmarks, _NOISE_FLOOR_PX * tracks.pixel_angle
        typical, priors = self._scene_inverse_depth, landmarks["prior_inverse_depth"]
        plausible = np.clip(landmarks["inverse_depth"], 0.2 * typical, 4 * typical)
        priors += _PRIOR_RELAXATION * (plausible - priors)
        bundle, shutter = table.as_bundle(landmarks, *self._views(), self._readout_information)
        path = bundle.path = self._path.prior(len(self._rotations) - 1, typical)
        if path and self._path.has_scale:
            bundle.path = path._replace(hessian=_PATH_GAIN * path.hessian)
        moved = float(norms(self._positions[-1] - self._positions[-2])) * typical
        initialising = len(self._rotations) <= _INITIAL_KEYFRAMES
        initialising |= self._flat and moved > _TRAVEL
        bundle.turn_sigma = _TURN_SIGMA
        result = adjust(bundle, noise_floor, _INITIAL_ITERATIONS if initialising else _ITERATIONS)

        learnt = _READOUT_SHARE * (1 / result.covariance[-1, -1] - self._readout_information)
        self._readout = float(shutter.readout)
        variance = 1 / (self._readout_information + learnt) + _READOUT_WALK**2
        self._readout_information = 1 / variance
        # Where vision and the accelerometer disagree, errors of rotation are many times larger.
        nis = path.nis(self._positions) if path else 0.0
        inflation = _DRIFT_INFLATION * (1 + min(2 * nis / _SUSPECT_NIS, 10) ** 2)
        self._drift = self._drift + inflation * result.covariance[-7:-4, -7:-4]

        self._untested += 1
        suspect = nis > _SUSPECT_NIS
        interval = max(0 if self._flat else _TEST_INTERVAL / (1 + nis), _MIN_TEST_INTERVAL)
        if self._preset.hypothesis_test and (initialising or self._untested >= interval):
            self._untested = 0
            free = self._without_history(replace(bundle, path=path), shutter)
            found = better_hypothesis(free, result, noise_floor, initialising, suspect)
            if found is not None:
                self._switch_to(found[0], tracks.stamp_ns)
                result = found[1]
        self._path.settle(self._positions)
        self._cull(bundle, result, tracks.pixel_angle)

    def _without_history(self, bundle: Bundle, shutter: Shutter) -> Bundle:
        """A copy of the problem that knows nothing from before the window."""
        count, rays = len(self._landmarks), table.anchor_observations(self._landmarks)
        return replace(
            bundle,
            rotations=bundle.rotations.copy(),
            positions=bundle.positions.copy(),
            anchor_rays=unit(rays + self._readout * shutter.anchor_jacobians),
            inverse_depths=bundle.inverse_depths.copy(),
            prior_inverse_depths=np.full(count, self._scene_inverse_depth),
            prior_information=np.full(count, (_DEPTH_SPREAD * self._scene_inverse_depth) ** -2),
            rays=unit(bundle.rays + self._readout * shutter.jacobians),
            shutter=None,
            turn_sigma=Bundle.turn_sigma,
        )

    def _switch_to(self, hypothesis: Bundle, stamp_ns: int) -> None:
        change = log(hypothesis.rotations[-1] @ self._rotations[-1].T)
        self._drift = self._drift + np.outer(change, change) / 4
        self._scale_epoch = stamp_ns
        self._rotations, self._positions = hypothesis.rotations, hypothesis.positions
        self._landmarks["ray"] = table.anchor_observations(self._landmarks)
        self._landmarks["inverse_depth"] = hypothesis.inverse_depths
        self._landmarks["prior_inverse_depth"] = hypothesis.prior_inverse_depths
        self._landmarks["prior_information"] = hypothesis.prior_information

    def _cull(self, bundle: Bundle, result: Adjustment, pixel_angle: float) -> None:
        landmarks, rows, slots = self._landmarks, bundle.landmarks, bundle.views
        gate = max(_OUTLIER_SIGMAS * result.noise, _OUTLIER_FLOOR_PX * pixel_angle)
        behind = landmarks["inverse_depth"] < _BEHIND * self._scene_inverse_depth
        wrong = (result.errors > gate) | behind[rows]
        landmarks["precisions"][rows[wrong], slots[wrong]] = 0
        landmarks["information"] = 0
        landmarks["information"][rows, slots] = result.information * ~wrong

    def _adopt(self, tracks: Tracks, rows: Array, seen: Array) -> None:
        """Make a landmark of each track that has none, or whose landmark in `rows` failed."""
        newest = len(self._rotations) - 1
        fits = self._landmarks["precisions"][rows, newest] > 0
        probabilities: Array = np.full(len(tracks.ids), np.nan)
        kept = np.zeros(len(tracks.ids), bool)
        probabilities[seen], kept[seen] = self._landmarks["inlier_probability"][rows], fits
        probabilities = next_inlier_probabilities(tracks.rays, probabilities, kept)
        weights = np.full(len(probabilities), _BASE_WEIGHT)
        if self._preset.robust_weights:
            weights *= probabilities * density_weights(tracks.rays)
            weights = np.minimum(weights * max(_MIN_TOTAL_WEIGHT / weights.sum(), 1), 1)
        rows = rows[fits]
        self._landmarks["inlier_probability"][rows] = probabilities[kept]
        self._landmarks["robust_weight"][rows] = weights[kept]
        known = self._landmarks[rows]
        depths = known["inverse_depth"] / norms(table.sights(known, *self._views(), newest))
        if len(rows):
            self._scene_inverse_depth = max(
                weighted_median(depths, weights[kept]), 0.7 * self._scene_inverse_depth
            )

        fresh = table.anchored(tracks, ~kept, newest)
        fresh["inlier_probability"], fresh["robust_weight"] = probabilities[~kept], weights[~kept]
        typical = self._scene_inverse_depth
        fresh["inverse_depth"] = fresh["prior_inverse_depth"] = typical * depths_among(
            tracks.rays[~kept],
            tracks.rays[kept],
            depths / typical,
            table.variances(known) / typical**2,
            weights[kept],
        )
        fresh["prior_information"] = (_DEPTH_SPREAD * typical) ** -2
        self._landmarks = np.concatenate([self._landmarks, fresh])
        self._newest_id = tracks.ids[-1]
        sure = table.variances(known) < (_KNOWN_DEPTH * typical) ** 2
        self._flat = sure.sum() < _FLAT_BELOW * len(tracks.ids)

    def _seen_in(self, slot: int) -> Array:
        """Rows of the landmarks that a keyframe sees, by ascending id."""
        rows = self._landmarks["precisions"][:, slot].nonzero()[0]
        return rows[self._landmarks["id"][rows].argsort()]

    def _views(self) -> tuple[Array, Array, float]:
        return self._rotations, self._positions, self._readout
