"""Follows corners from frame to frame under persistent ids."""

from dataclasses import replace
from typing import NamedTuple

import cv2
import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import (
    Array,
    exp,
    length,
    rays_after,
)
from gyroless_ros.core.geometry.solvers import two_point
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker import flow, orb
from gyroless_ros.core.stages.feature_tracker.corners import CornerDetector
from gyroless_ros.core.stages.feature_tracker.fixed_pattern import FixedPattern
from gyroless_ros.core.stages.feature_tracker.keypoint_schedule import KeypointSchedule
from gyroless_ros.core.stages.feature_tracker.patches import Patches
from gyroless_ros.core.values import Frame, Keypoints, Tracks

_SMALL_IMAGE = 480  # px; an image this small is not halved, as it would have too few corners
# KLT's window and pyramid levels: for KLT alone on the whole image, and for KLT that is followed by
# patch alignment.
_FINE_KLT, _ROUGH_KLT = (21, 3), (flow.SMALL_WINDOW, 2)
_FEW_FEATURES = 30  # with fewer features, every frame looks for new corners
# New corners are sought below these shares of the last count, and of the capacity. New corners
# cause a keyframe, so a camera that turns slowly waits longer.
_REFILL_BELOW, _CALM_REFILL_BELOW = 0.8, 0.7
_CALM_RATE = 0.4  # rad/s; above this, tracks leave the view within seconds
_RESCUE_BELOW = 0.4  # if KLT finds less than this share of the tracks, ORB matching is tried
# The gate allows for one frame's parallax, and the count is more than would agree by chance.
_RESCUE_GATE_PX, _RESCUE_INLIERS = 8.0, 8
_STILL_PX = 0.25  # per frame; patch alignment follows slower motion without KLT
_PREDICT_FOR_S = 0.2  # after a longer gap, the last rate of turn is not used
# The measured rate is the mean since the last frame. We add this share of its last change, to
# estimate the rate now.
_RATE_LEAD = 0.4
# Tracks usually break during a turn, so we assume that most of the rate continues.
_UNSEEN_RATE_SHARE = 0.9
_JITTER_SHARE = 0.25  # a stamp that is off by more than this share of the period is not jitter


class _Images(NamedTuple):
    flow: Array
    """The image that KLT tracks."""
    corners: Array
    """The half-size image for FAST and ORB."""
    patches: Array
    """The half-size image for patch alignment. It is not normalised, as each patch fits a gain."""


def working_size(camera: Camera, parameters: Parameters) -> tuple[int, int, int]:
    """The arguments of `flow.scaled_down` that give the image in which features are aligned."""
    shrink = min(1.0, parameters.max_image_side / max(camera.width, camera.height))
    width, height = round(camera.width * shrink), round(camera.height * shrink)
    is_whole = max(width, height) <= _SMALL_IMAGE or parameters.full_resolution
    return width, height, 1 if is_whole else 2


class FeatureTracker:
    """The KLT tracker. It works on a half-size image, which is cheaper and less affected by blur.

    An image that is small already is not halved.
    """

    def __init__(
        self, camera: Camera, readout_time: float, parameters: Parameters, preset: Preset
    ) -> None:
        width, height, self._zoom = working_size(camera, parameters)
        self._camera = camera.resized(width, height)
        self._enlarge = np.array(
            [camera.width / self._camera.width, camera.height / self._camera.height], np.float32
        )
        self._readout_time, self._preset = readout_time, preset
        self._capacity = parameters.max_features * preset.feature_multiple
        self._describes = preset.keyframe_database and parameters.remembered_views > 0
        self._detector = CornerDetector(self._capacity)
        self._pattern, self._schedule = FixedPattern(), KeypointSchedule()

        self._stamp_ns = self._next_id = 0
        self._images: _Images | None = None
        self._ids: Array = np.zeros(0, np.int64)
        self._points: Array = np.zeros((0, 2), np.float32)
        self._rays: Array = np.zeros((0, 3))
        self._patches = Patches(self._capacity) if preset.patch_alignment else None
        self._rate: Array = np.zeros(3)
        self._rate_now: Array = np.zeros(3)
        self._other_flow: Array = np.zeros((6, 3))
        """The flow that rotation does not explain, as from translation or a lens error."""
        self._revisions: Array = np.zeros((0, 3))
        self._period = self._attainable = 0.0
        """How many features were found at the last refill."""

    def step(self, frame: Frame) -> Tracks:
        half = flow.scaled_down(frame.image, self._camera.width, self._camera.height, self._zoom)
        images = self._prepare(frame, self._pattern.removed_from(half))
        elapsed = self._steady((frame.stamp_ns - self._stamp_ns) * 1e-9)
        points, kept = self._follow(images, elapsed)
        # With few corners in view, we search again after losing tracks or after a while, and not in
        # every frame.
        self._attainable = min(self._attainable + 1, self._capacity)
        calm = self._preset.patch_alignment and length(self._rate) < _CALM_RATE
        enough = _CALM_REFILL_BELOW * self._capacity if calm else self._capacity
        followed = int(np.count_nonzero(kept))
        refills = followed < max(min(_REFILL_BELOW * self._attainable, enough), _FEW_FEATURES)
        self._pattern.watch(half, frame.stamp_ns, refills)
        corners = points[:0]
        if refills:
            noise = flow.noise_level(images.corners)
            corners = self._detector.detect(images.corners, points[kept], noise)
        if followed + len(corners) < self._preset.fewest_tracks:
            # Keep the last good frame: its tracks may be found again when the view clears.
            return self._tracks(frame.stamp_ns, slice(0))

        self._advance(images, points.compress(kept, axis=0), kept, elapsed)
        if refills:
            self._adopt(images, corners, frame.stamp_ns)
        if self._images is not None and len(self._ids) > 5 * followed:
            self._schedule.note_break(frame.stamp_ns)
        self._images, self._stamp_ns = images, frame.stamp_ns
        tracks = self._tracks(frame.stamp_ns, slice(None))
        if not (self._describes and self._schedule.is_due(tracks, refills)):
            return tracks
        points, descriptors = orb.describe(images.corners)
        keypoints = Keypoints(*self._undo_shutter(points, self._rays_of(points)), descriptors)
        return replace(tracks, keypoints=keypoints)

    def _steady(self, elapsed: float) -> float:
        """Return the smoothed frame period, or `elapsed` if that differs by more than jitter."""
        near = abs(elapsed - self._period) < _JITTER_SHARE * self._period
        self._period += (elapsed - self._period) * (0.1 if near else 1.0)
        return self._period

    def _prepare(self, frame: Frame, half: Array) -> _Images:
        normalise = flow.normalise_exposure if self._preset.exposure_normalisation else np.copy
        corners = normalise(half)
        # Alignment restores the precision that KLT loses on the smaller image.
        if self._preset.patch_alignment:
            return _Images(corners, corners, half)
        size = self._camera.width, self._camera.height
        whole = cv2.resize(frame.image, size, interpolation=cv2.INTER_AREA)
        return _Images(normalise(whole), corners, half)

    def _follow(self, images: _Images, elapsed: float) -> tuple[Array, Array]:
        """Return the features' positions in the new image, and which of them were found."""
        if self._images is None or len(self._points) == 0:
            return self._points, np.zeros(0, bool)
        is_slow = length(self._rate) * elapsed * self._camera.focal < _STILL_PX
        if is_slow and self._patches and self._patches.are_in_place(images.patches, _STILL_PX):
            return self._points, np.ones(len(self._points), bool)
        predicts = self._preset.prediction and elapsed < _PREDICT_FOR_S
        turn = exp(self._rate_now * elapsed) if predicts else np.eye(3)
        found = self._klt(self._images.flow, images.flow, turn)
        if np.count_nonzero(found[1]) >= _RESCUE_BELOW * len(self._points):
            return found
        # KLT failed, as after blur, a jerk or a change of light. Restart it from ORB's rotation.
        normalise = np.asarray if self._preset.exposure_normalisation else flow.normalise_exposure
        old, new = map(
            self._rays_of, orb.match(normalise(self._images.corners), normalise(images.corners))
        )
        rough = two_point(old, new, _RESCUE_GATE_PX / self._camera.focal)
        if rough is None or rough.inliers.sum() < _RESCUE_INLIERS:
            return found
        retried = self._klt(normalise(self._images.flow), normalise(images.flow), rough.rotation)
        return max(found, retried, key=lambda result: result[1].sum())

    def _klt(self, before: Array, after: Array, turn: Array) -> tuple[Array, Array]:
        guesses = self._camera.project(self._rays @ turn)
        if self._preset.patch_alignment:
            return flow.follow(before, after, self._points, guesses / self._zoom, *_ROUGH_KLT)
        points, kept = flow.follow(before, after, self._zoom * self._points, guesses, *_FINE_KLT)
        return points / self._zoom, kept

    def _advance(self, images: _Images, points: Array, kept: Array, elapsed: float) -> None:
        """Move the kept features to `points`, and note how the camera turned."""
        if self._patches:
            points, kept[kept.copy()] = self._patches.align(images.patches, kept, points)
        rays = self._rays_of(points)
        rate, self._revisions = _UNSEEN_RATE_SHARE * self._rate, rays[:0]
        if len(points) >= self._preset.fewest_tracks:
            before = self._rays.compress(kept, axis=0)
            turn, other_shifts = flow.fit_flow(before, rays, 1 / self._camera.focal)
            rate, other_flow = turn / elapsed, other_shifts / elapsed
            # The flow at the last frame is the mean of that before it and that after it.
            later = 0.5 if length(self._rate) else 1.0
            self._revisions = flow.backflow(
                before,
                self._rate + later * (rate - self._rate) - self._rate_now,
                later * (other_flow - self._other_flow),
                self._row_times(self._points.compress(kept, axis=0)),
            )
            self._other_flow = other_flow
        self._ids, self._points, self._rays = self._ids[kept], points, rays
        self._rate_now = rate + _RATE_LEAD * (rate - self._rate) if length(self._rate) else rate
        self._rate = rate

    def _adopt(self, images: _Images, corners: Array, stamp_ns: int) -> None:
        if self._patches:
            noise = flow.noise_level(images.patches)
            corners = corners[self._patches.adopt(images.patches, corners, noise)]
        # The first id comes from the clock, so that a restarted tracker does not reuse ids.
        first = self._next_id or stamp_ns // 1000 % 2**52
        self._next_id = first + len(corners)
        self._ids = np.concatenate([self._ids, np.arange(first, self._next_id)])
        self._points = np.concatenate([self._points, corners])
        self._rays = np.concatenate([self._rays, self._rays_of(corners)])
        self._attainable = len(self._ids)

    def _rays_of(self, points: Array) -> Array:
        return self._camera.rays(self._zoom * points)

    def _row_times(self, points: Array) -> Array:
        """Return each point's time after the middle row, as a share of the readout time."""
        per_row = self._preset.rolling_shutter / self._camera.height
        middle = (self._camera.height - 1) / 2
        return (points[:, 1] - middle / self._zoom) * (self._zoom * per_row)

    def _undo_shutter(self, points: Array, rays: Array) -> tuple[Array, Array]:
        """The rays as they were when the middle row was read, and their shutter Jacobians."""
        rows = self._row_times(points)
        shutter_jacobians = flow.backflow(rays, self._rate_now, self._other_flow, rows)
        return rays_after(rays, shutter_jacobians, self._readout_time), shutter_jacobians

    def _tracks(self, stamp_ns: int, chosen: slice) -> Tracks:
        points = self._points[chosen]
        rays, shutter_jacobians = self._undo_shutter(points, self._rays[chosen])
        revisions, followed = np.zeros(rays.shape), self._revisions[chosen]
        revisions[: len(followed)] = followed
        return Tracks(
            stamp_ns=stamp_ns,
            ids=self._ids[chosen],
            pixels=(self._zoom * points + 0.5) * self._enlarge - 0.5,
            rays=rays,
            shutter_jacobians=shutter_jacobians,
            precisions=self._patches.precisions[chosen] if self._patches else np.ones(len(rays)),
            pixel_angle=1 / self._camera.focal,
            patterned=self._pattern.is_found,
            is_lens_rough=self._camera.is_rough,
            readout_time=self._readout_time,
            shutter_revisions=revisions,
        )
