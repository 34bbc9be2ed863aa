"""Splits the keyframes into the parts that vision ties together, and gives each its points."""

from itertools import pairwise

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components

from gyroless_ros.core.geometry.rotations import Array, angle_of, length
from gyroless_ros.core.matching import common
from gyroless_ros.refine.first_pass import FirstPass
from gyroless_ros.refine.landmarks import Landmarks
from gyroless_ros.refine.problem import FEWEST_SHARED
from gyroless_ros.refine.reconstruction import Part, View
from gyroless_ros.refine.smoothed import Smoothed

_NEW_VIEW = 0.01  # scene depths travelled plus radians turned, below which a view adds nothing
_FEWEST_VIEWS = 3
_DEPTH_SIGMAS = 8.0  # a point's inverse depth must be this many σ above zero
_FARTHEST_PX = 2.0  # the largest reprojection error, in pixels of the tracker's image
_NOTABLE_S = 0.2


def parts_of(
    first: FirstPass,
    landmarks: Landmarks,
    errors: Array,
    smoothed: Smoothed,
    flows: Array,
    turn: Array,
) -> tuple[Part, ...]:
    """Splits the keyframes into connected parts, with the largest first.

    `errors` is the result of `triangulate` in the world of `smoothed`. `turn` rotates from the
    given calibration's camera frame to the refined one's.
    """
    seen, own = landmarks.sightings, landmarks.structure
    is_sound = (seen.precisions > 0) & (errors < _FARTHEST_PX * first.pixel_angle)
    has_depth = own.inverse_depths * np.sqrt(own.depth_information) > _DEPTH_SIGMAS
    labels = _labels(seen.keyframes[is_sound], seen.landmarks[is_sound], len(first.keyframes))
    parts: list[Part] = []
    for label in np.argsort(-np.bincount(labels), kind="stable"):
        keyframes = _distinct(np.flatnonzero(labels == label), first, smoothed)
        if parts and len(keyframes) < _FEWEST_VIEWS:
            continue
        rows = np.flatnonzero(
            is_sound & has_depth[seen.landmarks] & np.isin(seen.keyframes, keyframes)
        )
        rows = rows[np.bincount(seen.landmarks[rows])[seen.landmarks[rows]] > 1]
        rows = rows[seen.keyframes[rows].argsort(kind="stable")]
        chosen, point_rows = np.unique(seen.landmarks[rows], return_inverse=True)
        ends = [*seen.keyframes[rows].searchsorted(keyframes), len(rows)]
        views = (
            View(
                first.frames[first.keyframes[keyframe].frame].attitude.stamp_ns,
                smoothed.rotations[keyframe] @ turn.T,
                smoothed.positions[keyframe],
                flows[keyframe],
                point_rows[start:end],
                landmarks.pixels[rows[start:end]].astype(float),
            )
            for keyframe, (start, end) in zip(keyframes, pairwise(ends), strict=True)
        )
        points = own.origins[chosen] + own.directions[chosen] / own.inverse_depths[chosen, None]
        parts.append(Part(tuple(views), points))
    return tuple(sorted(parts, key=lambda part: -len(part.views)))


def losses_of(first: FirstPass, has_parts: bool) -> tuple[tuple[int, int], ...]:
    """The stamps around each run of frames that share too few tracks with the frame before.

    A short loss is included only if the recording has split into several parts.
    """
    is_cut = [len(common(a.ids, b.ids)[0]) < FEWEST_SHARED for a, b in pairwise(first.frames)]
    edges = np.flatnonzero(np.diff([0, *is_cut, 0])).reshape(-1, 2)
    spans = (tuple(first.frames[index].attitude.stamp_ns for index in ends) for ends in edges)
    return tuple(
        (start, end) for start, end in spans if has_parts or end - start > _NOTABLE_S * 1e9
    )


def _labels(keyframes: Array, landmarks: Array, count: int) -> Array:
    shape = count, landmarks.max(initial=0) + 1
    sees = csr_matrix((np.ones(len(keyframes), np.int32), (keyframes, landmarks)), shape)
    return np.asarray(connected_components(sees @ sees.T >= FEWEST_SHARED, directed=False)[1])


def _distinct(keyframes: Array, first: FirstPass, smoothed: Smoothed) -> list[int]:
    """Drops the keyframes whose view has hardly changed, such as those made at rest."""
    kept = [int(keyframes[0])]
    for keyframe in keyframes[1:].tolist():
        step = length(smoothed.positions[keyframe] - smoothed.positions[kept[-1]])
        angle = angle_of(smoothed.rotations[keyframe].T @ smoothed.rotations[kept[-1]])
        if step / first.keyframes[keyframe].depth + angle > _NEW_VIEW:
            kept.append(keyframe)
    return kept
