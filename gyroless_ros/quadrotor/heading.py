"""Yaw from a camera, by the linear five-point solver for a known tilt, with no RANSAC."""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.resection import Landmarks, resect
from gyroless_ros.core.geometry.rotations import UP, Array, cross, exp, log, norms
from gyroless_ros.core.matching import common
from gyroless_ros.core.values import Tracks

_MIN_MATCHES = 12
_KEYFRAME_OVERLAP = 0.5
_OUTLIER_PX = 2.0
_INVERSE_DEPTH = 0.3  # 1/m, both the guess of inverse depths and its standard deviation
_BASELINE_SIGMA, _BASELINE_SHARE = 0.02, 0.2
_YAW_SIGMA = 0.01  # rad, mostly from the error of the two tilts
_MAX_INNOVATION = 0.2  # rad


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


def known_tilt_yaw(first: Array, second: Array) -> float:
    """The turn about z, within a quarter circle, that takes `second`'s frame to `first`'s.

    Both sets of rays must be levelled. The essential matrix then has six distinct entries. Over
    a flat floor, or with no baseline, they are not unique, but every solution has the same yaw.
    """
    (x, y, z), (u, v, w) = first.T, second.T
    rows = np.array([x * u + y * v, x * v - y * u, x * w, y * w, z * u, z * v])
    e1, e2, e3, e4, e5, e6 = np.linalg.eigh(rows @ rows.T)[1][:, 0].tolist()
    # The yaw shows twice: scaled by the baseline's vertical part, and by its horizontal part.
    vertical, horizontal = complex(e2, e1), complex(-e4, e3) * complex(e6, e5)
    vertical *= math.copysign(abs(vertical), vertical.real)
    return cmath.phase(vertical + horizontal * math.copysign(1, horizontal.real))


def polish(
    first: Array, second: Array, world_from_camera: Array, baseline: Array, yaw: float, floor: float
) -> float:
    """Refine a yaw with the tilt set free. The linear solver takes an error of tilt for one of
    yaw, slightly for a camera that looks down and badly for one that looks ahead."""
    ones, start = np.ones(len(first)), exp(yaw * UP) @ world_from_camera
    landmarks = Landmarks(0 * first, first, _INVERSE_DEPTH * ones, _INVERSE_DEPTH**2 * ones, ones)
    sigma = _BASELINE_SIGMA + _BASELINE_SHARE * float(norms(baseline))
    pose = resect(landmarks, second @ world_from_camera, 1.0, start, baseline, sigma, floor)
    return float(log(pose.rotation @ world_from_camera.T)[2])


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
        rays, key = tracks.rays @ world_from_camera.T, self._keyframe
        yaw, is_fading = None, True
        if key is not None:
            before, now = common(key.ids, tracks.ids)
            first, second, baseline = key.rays[before], rays[now], position - key.position
            if reject_outliers and len(now) >= _MIN_MATCHES:
                kept = plausible(first, second, baseline, 2 * _OUTLIER_PX * tracks.pixel_angle)
                first, second = first[kept], second[kept]
            if len(first) >= _MIN_MATCHES:
                rough, floor = known_tilt_yaw(first, second), 0.2 * tracks.pixel_angle
                yaw = polish(first, second, world_from_camera, baseline, rough, floor)
                yaw = yaw if abs(yaw) < _MAX_INNOVATION else None
            is_fading = yaw is None or len(now) < _KEYFRAME_OVERLAP * len(key.ids)
        if is_fading and len(rays) >= _MIN_MATCHES:
            # Vision's yaw is handed on, not the filter's, which trails it when the gyro drifts.
            self._keyframe = _Keyframe(tracks.ids, rays @ exp((yaw or 0.0) * UP).T, position)
            self.drift += _YAW_SIGMA**2 * (key is not None)
        return None if yaw is None else (yaw, _YAW_SIGMA**2)
