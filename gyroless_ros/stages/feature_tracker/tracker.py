"""Follows corners from frame to frame under persistent ids."""

import cv2
import numpy as np

from gyroless_ros.geometry.camera import Camera
from gyroless_ros.geometry.rotations import Array, cross, exp, log, nearest_rotation, norms, unit
from gyroless_ros.geometry.solvers import two_point
from gyroless_ros.parameters import Parameters
from gyroless_ros.presets import Preset
from gyroless_ros.stages.feature_tracker import flow, orb
from gyroless_ros.stages.feature_tracker.corners import CornerDetector
from gyroless_ros.stages.feature_tracker.patches import Patches
from gyroless_ros.values import Frame, Tracks

_REFILL_BELOW = 0.85
_MIN_FEATURES = 8
_DESCRIBE_EVERY_NS = 300_000_000
_PREDICT_FOR_S = 0.2
_LEAD = 0.5


class FeatureTracker:
    """Positions are kept in the tracked image; corners and ORB use its half-size copy."""

    def __init__(
        self, camera: Camera, readout_time: float, parameters: Parameters, preset: Preset
    ) -> None:
        shrink = min(1.0, parameters.max_image_side / max(camera.width, camera.height))
        self._camera = camera.resized(round(camera.width * shrink), round(camera.height * shrink))
        self._enlarge = np.array(
            [camera.width / self._camera.width, camera.height / self._camera.height], np.float32
        )
        self._readout_time = readout_time
        self._preset = preset
        self._capacity = parameters.max_features
        self._describes = preset.view_memory and parameters.remembered_views > 0
        self._detector = CornerDetector(parameters.max_features)

        self._stamp_ns = self._described_ns = self._next_id = 0
        self._ids = np.zeros(0, np.int64)
        self._points = np.zeros((0, 2), np.float32)
        self._rays = np.zeros((0, 3))
        self._image = self._half = np.zeros((0, 0), np.uint8)
        self._patches = Patches.cut(self._image, self._points)
        self._rate = np.zeros(3)

    def step(self, frame: Frame) -> Tracks:
        image = frame.image
        if image.shape[1] != self._camera.width:
            size = (self._camera.width, self._camera.height)
            image = cv2.resize(image, size, interpolation=cv2.INTER_AREA)
        half = cv2.pyrDown(image)
        if self._preset.exposure_levelling:
            half = flow.level_exposure(half)
        if self._preset.patch_alignment:
            image = cv2.GaussianBlur(image, (3, 3), 0).astype(np.float32)
        else:
            image = flow.level_exposure(image) if self._preset.exposure_levelling else image.copy()
        elapsed = (frame.stamp_ns - self._stamp_ns) * 1e-9

        points, kept = self._follow(image, half, elapsed)
        fresh = np.zeros((0, 2), np.float32)
        if kept.sum() < _REFILL_BELOW * self._capacity:
            fresh = 2 * self._detector.detect(half, points[kept] / 2)
        if kept.sum() + len(fresh) < _MIN_FEATURES:
            # Keep the last good frame: its tracks may be found again when the view clears.
            return self._tracks(frame.stamp_ns, slice(0), self._rate, None)

        earlier_rate = self._rate
        self._advance(image, points[kept], kept, elapsed)
        self._adopt(image, fresh, frame.stamp_ns)
        self._image, self._half, self._stamp_ns = image, half, frame.stamp_ns

        descriptors = None
        if self._describes and frame.stamp_ns - self._described_ns >= _DESCRIBE_EVERY_NS:
            descriptors, self._described_ns = orb.describe(half, self._points / 2), frame.stamp_ns
        # The rate is the mean since the last frame; half a frame on, it has changed.
        rate = self._rate + _LEAD * (self._rate - earlier_rate)
        return self._tracks(frame.stamp_ns, slice(None), rate, descriptors)

    def _follow(self, image: Array, half: Array, elapsed: float) -> tuple[Array, Array]:
        """The features' places in the new image, and which were found."""
        if len(self._points) == 0:
            return self._points, np.zeros(0, bool)
        predicts = self._preset.prediction and elapsed < _PREDICT_FOR_S
        turn = exp(self._rate * elapsed) if predicts else np.eye(3)
        points, kept = self._klt(self._image, image, self._half, half, turn)
        if kept.mean() < 0.4:
            old_half, new_half = flow.level_exposure(self._half), flow.level_exposure(half)
            old, new = (self._camera.rays(2 * pixels) for pixels in orb.match(old_half, new_half))
            found = two_point(old, new, 8 / self._camera.focal)
            if found is not None and found.inliers.sum() >= _MIN_FEATURES:
                before, after = self._image, image
                if not self._preset.patch_alignment:
                    before, after = flow.level_exposure(before), flow.level_exposure(after)
                retry = self._klt(before, after, old_half, new_half, found.rotation)
                points, kept = max((points, kept), retry, key=lambda result: result[1].sum())
        return points, kept

    def _klt(
        self, before: Array, after: Array, half_before: Array, half_after: Array, turn: Array
    ) -> tuple[Array, Array]:
        guesses = np.clip(self._camera.project(self._rays @ turn), -1e4, 1e4)
        if not self._preset.patch_alignment:
            return flow.follow(before, after, self._points, guesses, 21, 3)
        # Alignment restores the precision, so KLT needs only the half-size images.
        points, kept = flow.follow(half_before, half_after, self._points / 2, guesses / 2, 12, 2)
        return 2 * points, kept

    def _advance(self, image: Array, points: Array, kept: Array, elapsed: float) -> None:
        """Move the kept features to `points`, and note how the camera turned."""
        rays, turn = self._camera.rays(points), np.zeros(3)
        if len(points) >= _MIN_FEATURES:
            before = self._rays[kept]
            misfit = norms(before - rays @ nearest_rotation(before.T @ rays).T)
            weights = 1 / (misfit + 1 / self._camera.focal)
            turn = log(nearest_rotation((before.T * weights) @ rays))
        if self._preset.patch_alignment:
            self._patches = self._patches if kept.all() else self._patches[kept]
            aligned, trusted = self._patches.align(image, points, -turn[2])
            points = np.where(trusted[:, None], aligned, points)
            if not trusted.all():
                self._patches[~trusted] = Patches.cut(image, points[~trusted])
            rays = self._camera.rays(points)
        self._ids, self._points, self._rays = self._ids[kept], points, rays
        self._rate = turn / elapsed if elapsed > 0 else turn

    def _adopt(self, image: Array, points: Array, stamp_ns: int) -> None:
        if len(points) == 0:
            return
        # Counting from the clock keeps a restarted tracker clear of its predecessor's ids.
        first = self._next_id or stamp_ns // 1000 % 2**52
        self._next_id = first + len(points)
        self._ids = np.concatenate([self._ids, np.arange(first, self._next_id)])
        self._points = np.concatenate([self._points, points])
        self._rays = np.concatenate([self._rays, self._camera.rays(points)])
        if self._preset.patch_alignment:
            self._patches += Patches.cut(image, points)

    def _tracks(
        self, stamp_ns: int, chosen: slice, rate: Array, descriptors: Array | None
    ) -> Tracks:
        rows = (self._points[chosen, 1:] + 0.5) / self._camera.height - 0.5
        sweeps = cross(rate, self._rays[chosen]) * rows * self._preset.rolling_shutter
        return Tracks(
            stamp_ns=stamp_ns,
            ids=self._ids[chosen],
            pixels=(self._points[chosen] + 0.5) * self._enlarge - 0.5,
            rays=unit(self._rays[chosen] + self._readout_time * sweeps),
            sweeps=sweeps,
            pixel_angle=1 / self._camera.focal,
            descriptors=np.zeros((0, 32), np.uint8) if descriptors is None else descriptors,
        )
