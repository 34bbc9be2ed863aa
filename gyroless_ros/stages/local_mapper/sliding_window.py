"""The map of the `full` method: every feature is a landmark from its first frame on.

A new landmark starts at the depth of its neighbours, with a wide variance, so the map needs no
initialisation and no baseline. The newest keyframes are adjusted together. An older one is
frozen, and stays for as long as a landmark hangs from it.
"""

from typing import Any

import numpy as np

from gyroless_ros.geometry.bundle import Bundle, Shutter, adjust
from gyroless_ros.geometry.reprojection import median
from gyroless_ros.geometry.rotations import Array, norms
from gyroless_ros.stages.matching import common
from gyroless_ros.values import PoseSource, RelativePose, Tracks

_WINDOW = 6
_NEW_FEATURE_SHARE = 0.1
# In scene depths.
_WIDE_BASELINE = 0.03
_DEPTH_SPREAD = 0.7
_NOISE_FLOOR_PX = 0.15
_OUTLIER_SIGMAS = 5.0
_OUTLIER_FLOOR_PX = 1.5
# Errors of tracks are not independent, as a fit's covariance takes them to be.
_DRIFT_INFLATION = 4.0
_READOUT_SIGMA = 0.005
_READOUT_TRUST = 0.05
_READOUT_WALK = 1e-4

_LANDMARK = np.dtype(
    [
        ("id", np.int64),
        ("anchor", np.int64),
        ("ray", float, 3),
        ("sweep", float, 3),
        ("inverse_depth", float),
        ("variance", float),
        ("prior_depth", float),
        ("prior_stiffness", float),
        ("rays", float, (_WINDOW, 3)),  # in the window's keyframes, newest last; zero if unseen
        ("sweeps", float, (_WINDOW, 3)),
        ("information", float, _WINDOW),
    ]
)


class SlidingWindowMap:
    def __init__(self) -> None:
        self._drift = np.zeros((3, 3))
        self._nearness = 1.0
        self._readout, self._readout_stiffness = 0.0, _READOUT_SIGMA**-2
        self._restart(0)

    def update(self, tracks: Tracks, pose: RelativePose) -> bool:
        """Take in a frame, and say whether the map changed."""
        if pose.source != PoseSource.JOINT or len(self._rotations) == 0:
            self._restart(tracks.stamp_ns)
            self._add_keyframe(tracks, pose)
            return True
        new_share = np.mean(tracks.ids > self._newest_id)
        outlier_share = len(pose.outlier_ids) / len(tracks.ids)
        baseline = norms(pose.position - self._positions[-1]) * self._nearness
        if new_share + outlier_share / 2 < _NEW_FEATURE_SHARE and baseline < _WIDE_BASELINE:
            return False
        self._add_keyframe(tracks, pose)
        return True

    def fields(self) -> dict[str, Any]:
        live = self._landmarks[self._live]
        return {
            "initialised": len(self._rotations) > 1,
            "scale_epoch": self._scale_epoch,
            "drift": self._drift,
            "nearness": self._nearness,
            "extra_readout": self._readout,
            "map_from_keyframes": self._rotations[-_WINDOW:].copy(),
            "keyframe_positions": self._positions[-_WINDOW:].copy(),
            "ids": live["id"].copy(),
            "origins": self._positions[live["anchor"]],
            "directions": self._directions(live),
            "inverse_depths": live["inverse_depth"].copy(),
            "inverse_depth_variances": live["variance"].copy(),
        }

    def _restart(self, stamp_ns: int) -> None:
        self._scale_epoch, self._newest_id = stamp_ns, -1
        self._rotations, self._positions = np.zeros((0, 3, 3)), np.zeros((0, 3))
        self._landmarks = np.zeros(0, _LANDMARK)
        self._live = np.zeros(0, int)
        """Rows of the landmarks that the newest keyframe sees, by ascending id."""

    def _add_keyframe(self, tracks: Tracks, pose: RelativePose) -> None:
        self._rotations = np.concatenate([self._rotations, pose.map_from_camera[None]])
        self._positions = np.concatenate([self._positions, pose.position[None]])
        self._shift_window()
        rows, seen = common(self._landmarks["id"][self._live], tracks.ids)
        agree = np.ones(len(rows), bool)
        agree[common(tracks.ids[seen], pose.outlier_ids)[0]] = False
        rows, seen = self._live[rows[agree]], seen[agree]
        self._landmarks["rays"][rows, -1] = tracks.rays[seen]
        self._landmarks["sweeps"][rows, -1] = tracks.sweeps[seen]
        if len(rows):
            self._adjust(tracks.pixel_angle, 1 - len(rows) / len(tracks.ids))
            agree = self._landmarks["rays"][rows, -1].any(axis=1)
            rows, seen = rows[agree], seen[agree]
        self._adopt(tracks, rows, seen)
        self._forget()

    def _shift_window(self) -> None:
        """The keyframe that leaves hands what it knew of each depth to that depth's prior."""
        landmarks = self._landmarks
        leaving = landmarks["information"][:, 0]
        landmarks["prior_stiffness"] += leaving
        pull = landmarks["inverse_depth"] - landmarks["prior_depth"]
        landmarks["prior_depth"] += pull * leaving / landmarks["prior_stiffness"]
        for name in ("rays", "sweeps", "information"):
            landmarks[name][:, :-1] = landmarks[name][:, 1:]
            landmarks[name][:, -1] = 0

    def _adjust(self, pixel_angle: float, renewed_share: float) -> None:
        landmarks, count = self._landmarks, len(self._rotations)
        rows, slots = landmarks["rays"].any(axis=2).nonzero()
        sweeps = landmarks["sweeps"][rows, slots]
        shutter = Shutter(self._readout, self._readout_stiffness, landmarks["sweep"], sweeps)
        bundle = Bundle(
            rotations=self._rotations,
            positions=self._positions,
            fixed=max(1, count - _WINDOW + 1),
            anchors=landmarks["anchor"],
            anchor_rays=landmarks["ray"],
            inverse_depths=landmarks["inverse_depth"],
            prior_depths=landmarks["prior_depth"],
            prior_stiffness=landmarks["prior_stiffness"],
            views=slots + count - _WINDOW,
            landmarks=rows,
            rays=landmarks["rays"][rows, slots],
            shutter=shutter,
        )
        result = adjust(bundle, _NOISE_FLOOR_PX * pixel_angle, 3)
        gate = max(_OUTLIER_SIGMAS * result.noise, _OUTLIER_FLOOR_PX * pixel_angle)
        behind = landmarks["inverse_depth"] < -0.3 * self._nearness
        wrong = (result.errors > gate) | behind[rows]
        landmarks["rays"][rows[wrong], slots[wrong]] = 0
        landmarks["information"][rows, slots] = result.information * ~wrong
        stiffness = landmarks["information"].sum(axis=1) + landmarks["prior_stiffness"]
        landmarks["variance"] = 1 / stiffness
        learnt = _READOUT_TRUST * (1 / result.covariance[-1, -1] - self._readout_stiffness)
        self._readout = float(shutter.readout)
        self._readout_stiffness = 1 / (1 / (self._readout_stiffness + learnt) + _READOUT_WALK**2)
        newest = result.covariance[-7:-4, -7:-4]
        self._drift = self._drift + _DRIFT_INFLATION * renewed_share * newest

    def _adopt(self, tracks: Tracks, rows: Array, seen: Array) -> None:
        """Make a landmark of each track that has none. `rows` are those of the tracks `seen`."""
        unmapped = np.ones(len(tracks.ids), bool)
        unmapped[seen] = False
        if len(rows):
            known = self._landmarks[rows]
            baselines = self._positions[known["anchor"]] - self._positions[-1]
            sights = self._directions(known) + known["inverse_depth"][:, None] * baselines
            typical = median(known["inverse_depth"] / norms(sights))
            self._nearness = max(typical, 0.3 * self._nearness)
        fresh = np.zeros(unmapped.sum(), _LANDMARK)
        fresh["id"], fresh["ray"] = tracks.ids[unmapped], tracks.rays[unmapped]
        fresh["sweep"] = tracks.sweeps[unmapped]
        fresh["anchor"] = len(self._rotations) - 1
        fresh["inverse_depth"] = fresh["prior_depth"] = self._nearness
        fresh["variance"] = (_DEPTH_SPREAD * self._nearness) ** 2
        fresh["prior_stiffness"] = 1 / fresh["variance"]
        self._live = np.empty(len(tracks.ids), int)
        self._live[seen] = rows
        self._live[unmapped] = len(self._landmarks) + np.arange(len(fresh))
        self._landmarks = np.concatenate([self._landmarks, fresh])
        self._newest_id = tracks.ids[-1]

    def _forget(self) -> None:
        """Drop the landmarks that the window no longer sees, and the keyframes left bare."""
        needed = self._landmarks["information"][:, 1:].any(axis=1)
        needed[self._live] = True
        self._landmarks, self._live = self._landmarks[needed], needed.cumsum()[self._live] - 1
        needed = np.zeros(len(self._rotations), bool)
        needed[self._landmarks["anchor"]] = needed[-_WINDOW:] = True
        self._landmarks["anchor"] = needed.cumsum()[self._landmarks["anchor"]] - 1
        self._rotations, self._positions = self._rotations[needed], self._positions[needed]

    def _directions(self, landmarks: Array) -> Array:
        rays = landmarks["ray"] + self._readout * landmarks["sweep"]
        return np.einsum("nij,nj->ni", self._rotations[landmarks["anchor"]], rays)
