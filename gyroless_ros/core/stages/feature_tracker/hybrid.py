"""The hybrid tracker: corners detected in every frame, matched to warped patches."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import cv2
import numpy as np
from scipy.spatial import cKDTree

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, cross, exp, log, norms, unit
from gyroless_ros.core.geometry.solvers import two_point
from gyroless_ros.core.parameters import Parameters
from gyroless_ros.core.presets import Preset
from gyroless_ros.core.stages.feature_tracker import flow, orb, patches
from gyroless_ros.core.stages.feature_tracker.fixed_pattern import FixedPattern
from gyroless_ros.core.values import Frame, Keypoints, Tracks

# Lengths are in pixels of the working image, which is usually half the size of the frame.
_RADIUS = 10.0  # the search radius around a predicted position
_CANDIDATES = 4  # the corners that are tried within that radius; there are seldom more
_NEIGHBOURS = 7  # the median flow of this many neighbours tolerates three false matches
_MARGIN = patches.SIDE // 2
# Correlation limits. Below the first a feature is lost, and below the second its patch is renewed.
_FOUND, _REFRESH = 0.85, 0.9
_MAX_MISSES = 10  # frames; after that, a lost feature's predicted position is too inaccurate
# New corners are added below this share of the capacity, and so not in every frame.
_REFILL_BELOW = 0.85
_MIN_FEATURES = 8  # more matches than agree by chance
_MAX_POSITION_VARIANCE = 45.0  # px² per unit of residual; more is an edge
_MAX_NOISE = 0.25  # px by which the image's noise may move a corner
_PREDICT_FOR_S = 0.2  # after a longer gap, the last angular velocity is not used
_DESCRIBE_EVERY_NS = 400_000_000  # a view changes by about a quarter in this time

_FEATURE = np.dtype(
    [
        ("id", np.int64),
        ("point", np.float32, 2),
        ("parallax", np.float32, 2),  # the last frame's flow that rotation does not explain
        ("misses", np.int64),
        ("variance", np.float32),  # relative to a fresh feature's
        ("solver", np.float32, (7, patches.AREA)),  # as in `patches`
        ("warp", np.float32, (2, 2)),
        ("position_variance", np.float32),  # px² per unit of residual; large along an edge
    ]
)


class _Search(NamedTuple):
    features: Array
    found: Array
    scores: Array


class HybridTracker:
    """A tracker that predicts lost features, so that they keep their ids if found again."""

    def __init__(
        self, camera: Camera, readout_time: float, parameters: Parameters, preset: Preset
    ) -> None:
        excess = max(camera.width, camera.height) / (0.6 * parameters.max_image_side)
        self._halvings = max(0, math.ceil(math.log2(excess)))
        k = self._scale = 2**self._halvings
        self._camera = replace(
            camera,
            width=-(-camera.width // k),
            height=-(-camera.height // k),
            **{name: getattr(camera, name) / k for name in ("fx", "fy", "cx", "cy")},
        )
        self._readout_time, self._preset = readout_time, preset
        self._capacity = parameters.max_features
        self._describes = preset.keyframe_database and parameters.remembered_views > 0
        self._features: Array = np.zeros(0, _FEATURE)
        self._normalised: Array = np.zeros((0, 0), np.uint8)
        self._rate: Array = np.zeros(3)
        self._pattern = FixedPattern()
        self._stamp_ns = self._described_ns = self._next_id = 0

    def step(self, frame: Frame, turn: Array | None = None) -> Tracks:
        """Track one frame.

        `turn` is a gyro's `previous_from_current`. Without it, the last visual angular velocity
        predicts the rotation.
        """
        small = frame.image if self._halvings else cv2.GaussianBlur(frame.image, (3, 3), 0.6)
        for _ in range(self._halvings):
            small = cv2.pyrDown(small)
        self._pattern.watch(small, frame.stamp_ns)
        small = self._pattern.removed_from(small)
        image, normalised = small, flow.normalise_exposure(small)
        corners = cv2.goodFeaturesToTrack(normalised, 8 * self._capacity, 0.003, 3)
        corners = np.zeros((0, 2), np.float32) if corners is None else corners[:, 0]
        elapsed = max(frame.stamp_ns - self._stamp_ns, 1) * 1e-9
        if len(self._features):
            self._follow(image, normalised, corners, turn, elapsed)
        if np.sum(self._features["misses"] == 0) < _REFILL_BELOW * self._capacity:
            self._adopt(image, corners, frame.stamp_ns)
        self._normalised, self._stamp_ns = normalised, frame.stamp_ns
        return self._tracks()

    def _follow(
        self, image: Array, normalised: Array, corners: Array, gyro: Array | None, elapsed: float
    ) -> None:
        predicts = self._preset.prediction and elapsed < _PREDICT_FOR_S
        turn = exp(self._rate * elapsed * predicts) if gyro is None else gyro
        before, tree = self._features, cKDTree(corners)
        seen = before["misses"] == 0
        search = self._search(image, tree, turn)
        if search.found[seen].sum() < 0.4 * seen.sum():
            old, new = (self._camera.rays(p) for p in orb.match(self._normalised, normalised))
            guess = two_point(old, new, 4 / self._camera.focal)
            if guess is not None and guess.inliers.sum() >= _MIN_FEATURES:
                retry = self._search(image, tree, guess.rotation)
                search = max(search, retry, key=lambda result: result.found.sum())
        features, found, scores = search

        steady, rays = found & seen, self._camera.rays(before["point"])
        if gyro is None:
            now = self._camera.rays(features["point"][steady])
            fit = two_point(rays[steady], now, 3 / self._camera.focal)
            turn = turn if fit is None else fit.rotation
        self._rate = log(turn) / elapsed
        features["parallax"] = (features["point"] - self._project(rays @ turn)) * steady[:, None]
        features["misses"] = np.where(found, 0, features["misses"] + 1)
        zoom = np.abs(np.linalg.det(features["warp"]))
        stale = found & ((scores < _REFRESH) | (zoom < 0.5) | (zoom > 2.2))
        _cut(image, features, stale)
        features["variance"][stale] += 0.5
        usable = features["position_variance"] < 3 * _MAX_POSITION_VARIANCE
        inside = self._is_inside(features["point"], -4 * _RADIUS)
        self._features = features[usable & inside & (features["misses"] <= _MAX_MISSES)]

    def _search(self, image: Array, tree: cKDTree, turn: Array) -> _Search:
        """Predict every feature by the turn, and look for it among the corners nearby."""
        features = self._features.copy()
        stencil = features["point"][:, None] + np.array([(0, 0), (1, 0), (0, 1)])
        moved = self._project(self._camera.rays(stencil.reshape(-1, 2)) @ turn).reshape(-1, 3, 2)
        local = (moved[:, 1:] - moved[:, :1]).transpose(0, 2, 1)
        features["warp"] = local @ features["warp"]
        expected = moved[:, 0]

        places = np.repeat((expected + features["parallax"])[:, None], _CANDIDATES + 1, axis=1)
        if tree.n:
            distances, nearest = tree.query(places[:, 0], _CANDIDATES, distance_upper_bound=_RADIUS)
            near = np.isfinite(distances)
            places[:, 1:][near] = tree.data[nearest[near]]
        every, solvers = np.arange(len(features)), np.ascontiguousarray(features["solver"])
        align = partial(_align, image, solvers, features["warp"])
        scores = align(every.repeat(_CANDIDATES + 1), places.reshape(-1, 2), 1)[2]
        best = scores.reshape(len(every), -1).argmax(axis=1)
        points, warps, scores = align(every, places[every, best])
        found = (scores > _FOUND) & self._is_inside(points, _MARGIN)

        # The neighbours' flow reveals false matches, and gives a blurred corner a second start.
        guides = found & (features["misses"] == 0)
        if guides.sum() > _NEIGHBOURS:
            around = cKDTree(expected[guides]).query(expected, _NEIGHBOURS)[1]
            flows = (points - expected)[guides][around]
            usual = np.median(flows, axis=1)
            slack = 1.5 + 3 * np.median(norms(flows - usual[:, None]), axis=1)
            expected = expected + usual
            again = ~found | (norms(points - expected) > slack)
            if again.any():
                points[again], warps[again], scores[again] = align(every[again], expected[again])
            found = (scores > _FOUND) & self._is_inside(points, _MARGIN)
            found &= norms(points - expected) <= slack
        pairs = cKDTree(points[found]).query_pairs(1.5, output_type="ndarray")
        # If two features are on one corner, we drop the younger.
        found[np.flatnonzero(found)[pairs[:, 1]]] = False
        features["point"] = np.where(found[:, None], points, expected)
        features["warp"][found] = warps[found]
        return _Search(features, found, scores)

    def _adopt(self, image: Array, corners: Array, stamp_ns: int) -> None:
        """Add the strongest corners in the gaps, avoiding the positions of lost features."""
        seen = self._features["misses"] == 0
        wanted = self._capacity - seen.sum()
        spacing = max(3, round(0.5 * (image.size / self._capacity) ** 0.5))
        crowded = np.zeros(image.shape, np.uint8)
        taken = self._features["point"].round().astype(int).tolist()
        for centre, is_seen in zip(taken, seen.tolist(), strict=True):
            cv2.circle(crowded, centre, spacing if is_seen else 3, 1, -1)
        chosen: list[tuple[int, int]] = []
        for x, y in corners[self._is_inside(corners, _MARGIN + 1)].astype(int).tolist():
            if len(chosen) < wanted and not crowded[y, x]:
                chosen.append((x, y))
                cv2.circle(crowded, (x, y), spacing, 1, -1)
        fresh = np.zeros(len(chosen), _FEATURE)
        fresh["point"], fresh["variance"] = np.reshape(chosen, (-1, 2)), 1
        contrast, variances = _cut(image, fresh, slice(None)), fresh["position_variance"]
        jitter = variances**0.5 * flow.noise_level(image) / contrast
        fresh = fresh[(variances < _MAX_POSITION_VARIANCE) & (jitter < _MAX_NOISE)]
        first = self._next_id or stamp_ns // 1000 % 2**52
        self._next_id = first + len(fresh)
        fresh["id"] = np.arange(first, self._next_id)
        self._features = np.concatenate([self._features, fresh])

    def _tracks(self) -> Tracks:
        seen, keypoints = self._features["misses"] == 0, None
        points = self._features["point"][seen]
        rays, shutter_jacobians = self._undo_shutter(points)
        if self._describes and self._stamp_ns - self._described_ns >= _DESCRIBE_EVERY_NS:
            corners, descriptors = orb.describe(self._normalised)
            keypoints = Keypoints(*self._undo_shutter(corners), descriptors)
            self._described_ns = self._stamp_ns
        return Tracks(
            stamp_ns=self._stamp_ns,
            ids=self._features["id"][seen],
            pixels=points * self._scale,
            rays=rays,
            shutter_jacobians=shutter_jacobians,
            precisions=self._features["variance"][seen] ** -0.5,
            pixel_angle=1 / (self._camera.focal * min(self._scale, 2)),
            keypoints=keypoints,
            patterned=self._pattern.is_found,
            is_lens_rough=self._camera.is_rough,
        )

    def _undo_shutter(self, points: Array) -> tuple[Array, Array]:
        rays, rows = self._camera.rays(points), (points[:, 1:] + 0.5) / self._camera.height - 0.5
        shutter_jacobians = cross(self._rate, rays) * rows * self._preset.rolling_shutter
        return unit(rays + self._readout_time * shutter_jacobians), shutter_jacobians

    def _project(self, rays: Array) -> Array:
        return np.clip(self._camera.project(rays), -1e4, 1e4)

    def _is_inside(self, points: Array, margin: float) -> Array:
        far = (self._camera.width - 1 - margin, self._camera.height - 1 - margin)
        return np.asarray(((points >= margin) & (points <= far)).all(axis=1))


def _cut(image: Array, features: Array, chosen: Array | slice) -> Array:
    """Give the chosen features new patches, and return their contrasts."""
    points = features["point"][chosen]
    if len(points) == 0:
        return np.zeros(0)
    solvers, variances, contrasts = patches.cut_patches(image, points, patches.DAMPING)
    features["solver"][chosen], features["position_variance"][chosen] = solvers, variances
    features["warp"][chosen] = np.eye(2)
    return contrasts


def _align(
    image: Array, solvers: Array, shapes: Array, rows: Array, starts: Array, iterations: int = 3
) -> tuple[Array, Array, Array]:
    """Maximise the correlation.

    Return the points, the warps, and the scores before the last step.
    """
    warps = np.concatenate([shapes[rows], starts[..., None]], axis=2, dtype=np.float32)
    for _ in range(iterations):
        warps, scores, _, _ = patches.align_patches(image, solvers, rows, warps)
    return warps[:, :, 2], warps[:, :, :2], scores
