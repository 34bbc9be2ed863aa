"""Yaw from a camera, by the linear five-point solver for a known tilt, with no RANSAC."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.geometry.reprojection import cauchy_weights, median
from gyroless_ros.geometry.rotations import UP, Array, cross, exp, norms
from gyroless_ros.stages.matching import common
from gyroless_ros.values import Tracks

_MIN_MATCHES = 12
_KEYFRAME_OVERLAP = 0.5
_OUTLIER_PX = 2.0
_REFITS = 3
_YAW_SIGMA = 0.01  # rad, mostly from the error of the two tilts
_MAX_SURPRISE = 0.2  # rad


def epipolar_distances(first: Array, second: Array, baseline: Array) -> Array:
    """Each ray's angle from its partner's epipolar plane, summed. All share one frame."""
    planes, others = cross(baseline, first), cross(baseline, second)
    volumes = np.abs(np.einsum("ni,ni->n", planes, second))
    return volumes / np.maximum(norms(planes), 1e-12) + volumes / np.maximum(norms(others), 1e-12)


def plausible(first: Array, second: Array, baseline: Array, floor: float) -> Array:
    """The matches that fit the filter's own guess of the motion, as well as that guess allows."""
    if norms(baseline) > 1e-3:
        distances = epipolar_distances(first, second, baseline)
    else:
        distances = norms(first - second)
    return distances < max(floor, 4 * median(distances))


def known_tilt_yaw(first: Array, second: Array, refits: int = 0) -> float:
    """The turn about z, within a quarter circle, that takes `second`'s frame to `first`'s.

    Both sets of rays must be levelled. The essential matrix then has six distinct entries. Over
    a flat floor, or with no baseline, they are not unique, but every solution has the same yaw.
    Each refit weighs down the matches that fitted badly.
    """
    (x, y, z), (u, v, w) = first.T, second.T
    rows = np.array([x * u + y * v, x * v - y * u, x * w, y * w, z * u, z * v])
    entries = np.linalg.eigh(rows @ rows.T)[1][:, 0]
    for _ in range(refits):
        squared = (entries @ rows) ** 2
        weights = cauchy_weights(squared, median(squared) ** 0.5 + 1e-6)
        entries = np.linalg.eigh((rows * weights) @ rows.T)[1][:, 0]
    e1, e2, e3, e4, e5, e6 = entries.tolist()
    # The yaw shows twice: scaled by the baseline's vertical part, and by its horizontal part.
    vertical, horizontal = complex(e2, e1), complex(-e4, e3) * complex(e6, e5)
    vertical *= math.copysign(abs(vertical), vertical.real)
    return cmath.phase(vertical + horizontal * math.copysign(1, horizontal.real))


class _Keyframe(NamedTuple):
    ids: Array
    rays: Array
    """In the world's axes."""
    position: Array


class VisualHeading:
    """Yaw is measured against a keyframe, which lasts until half of its features are gone."""

    def __init__(self) -> None:
        self.drift = 0.0
        """The variance of yaw gathered in passing from keyframe to keyframe."""
        self._keyframe: _Keyframe | None = None

    def step(
        self, tracks: Tracks, world_from_camera: Array, position: Array, reject_outliers: bool
    ) -> tuple[float, float] | None:
        """The error in the yaw of the filter's pose, and the variance of that measurement."""
        rays, key, yaw, shared = tracks.rays @ world_from_camera.T, self._keyframe, None, 0
        if key is not None:
            before, now = common(key.ids, tracks.ids)
            first, second, shared = key.rays[before], rays[now], len(now)
            if reject_outliers and shared >= _MIN_MATCHES:
                floor = 2 * _OUTLIER_PX * tracks.pixel_angle
                kept = plausible(first, second, position - key.position, floor)
                first, second = first[kept], second[kept]
            if len(first) >= _MIN_MATCHES:
                yaw = known_tilt_yaw(first, second, _REFITS * reject_outliers)
                yaw = yaw if abs(yaw) < _MAX_SURPRISE else None
        is_fading = key is None or yaw is None or shared < _KEYFRAME_OVERLAP * len(key.ids)
        if is_fading and len(rays) >= _MIN_MATCHES:
            # Vision's yaw is handed on, not the filter's, which trails it when the gyro drifts.
            self._keyframe = _Keyframe(tracks.ids, rays @ exp((yaw or 0.0) * UP).T, position)
            self.drift += _YAW_SIGMA**2 * (key is not None)
        return None if yaw is None else (yaw, _YAW_SIGMA**2)
