"""Thins the tracked frames to the observations that the estimators use."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gyroless_ros.calibrate.evidence import TrackedFrame
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.lens import stereographic
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.matching import common
from gyroless_ros.core.smoother.structure import Sightings

_INTERVAL = 0.095
_MIN_OVERLAP = 0.6
_PER_KEYFRAME = 60
# Tracks are cut at this many keyframes, which keeps the normal equations sparse.
_MAX_SPAN = 24
_MIN_SPAN = 3
_MIN_SHARED = 8
_MAX_GAP = 0.35
_READOUT_STEP = 0.01  # seconds, of a numerical derivative


@dataclass(frozen=True, eq=False)
class Observations:
    """Sorted by landmark, then view. Landmarks are numbered in the order of their first view."""

    times: Array
    """(K,) seconds."""
    sightings: Sightings
    camera: Camera

    @classmethod
    def of_whole_tracks(cls, times: Array, pixels: Array, camera: Camera) -> "Observations":
        """From pixels (images, features, 2) of a global shutter."""
        landmarks, views = np.indices(pixels.shape[1::-1]).reshape(2, -1)
        points = stereographic(camera.rays(pixels[views, landmarks]))
        sightings = Sightings(views, landmarks, points, 0 * points, np.ones(len(points)))
        return cls(times, sightings, camera)

    @property
    def views(self) -> Array:
        return self.sightings.keyframes

    @property
    def landmarks(self) -> Array:
        return self.sightings.landmarks

    def spans(self, links: Array) -> Array:
        """(N, 2) the times of these keyframes and of their successors."""
        return np.column_stack([self.times[links], self.times[links + 1]])

    @cached_property
    def firsts(self) -> Array:
        """(L,) each landmark's first observation."""
        return np.flatnonzero(np.diff(self.landmarks, prepend=-1))

    @cached_property
    def lasts(self) -> Array:
        return np.r_[self.firsts[1:], len(self.views)] - 1

    @cached_property
    def linked(self) -> Array:
        """(K - 1,) whether vision ties each keyframe to the next."""
        onward = self.views[:-1][np.diff(self.landmarks) == 0]
        shared = np.bincount(onward, minlength=len(self.times))[:-1]
        return (shared >= _MIN_SHARED) & (np.diff(self.times) < _MAX_GAP)

    @cached_property
    def stretches(self) -> Array:
        """(K,) the index of the run of linked keyframes that each keyframe belongs to."""
        return np.r_[0, np.cumsum(~self.linked)]


def choose_keyframes(frames: Sequence[TrackedFrame], start: float, end: float) -> list[int]:
    """Chooses about ten keyframes a second, and more where the view changes fast."""
    chosen: list[int] = []
    for index, frame in enumerate(frames):
        if not start <= (frame.stamp_ns - frames[0].stamp_ns) * 1e-9 <= end or not len(frame.ids):
            continue
        if chosen:
            last, after = frames[chosen[-1]], frames[min(index + 1, len(frames) - 1)]
            elapsed = (frame.stamp_ns - last.stamp_ns) * 1e-9
            lasting = len(common(last.ids, after.ids)[0]) >= _MIN_OVERLAP * len(last.ids)
            if elapsed < (_INTERVAL if lasting else _INTERVAL / 3.2):
                continue
        chosen.append(index)
    return chosen


def observe(
    frames: Sequence[TrackedFrame], chosen: Sequence[int], camera: Camera, readout_time: float
) -> Observations:
    """The longest tracks through the chosen frames."""
    keyframes = [frames[index] for index in chosen]
    views = np.repeat(np.arange(len(chosen)), [len(frame.ids) for frame in keyframes])
    ids = np.concatenate([frame.ids for frame in keyframes])
    pixels = np.concatenate([frame.pixels for frame in keyframes]).astype(float)
    precisions = np.concatenate([frame.precisions for frame in keyframes]).astype(float)
    velocities = np.concatenate([_pixel_velocities(frames, index) for index in chosen])

    order = np.lexsort((views, ids))
    # Each track is cut at a different phase, so that there is no keyframe at which all tracks end.
    cuts = (np.diff(ids[order]) != 0) | ((views + 7 * ids)[order[1:]] % _MAX_SPAN == 0)
    cuts |= np.diff(views[order]) != 1
    load, kept = np.zeros(len(chosen)), []
    for track in sorted(np.split(order, np.flatnonzero(cuts) + 1), key=len, reverse=True):
        least = load[views[track]].min()
        if len(track) > 1 and least < _PER_KEYFRAME / (1 if len(track) >= _MIN_SPAN else 2):
            load[views[track]] += 1
            kept.append(track)
    kept.sort(key=lambda track: views[track[0]])
    rows = np.concatenate([order[:0], *kept])
    times = np.array([frame.stamp_ns - frames[0].stamp_ns for frame in keyframes]) * 1e-9
    landmarks = np.repeat(np.arange(len(kept)), [len(track) for track in kept])
    # Each pixel is carried to where it was when the middle row was read.
    by_readout = velocities[rows] * (0.5 - (pixels[rows, 1:] + 0.5) / camera.height)
    points, carried = (
        stereographic(camera.rays(pixels[rows] + seconds * by_readout))
        for seconds in (readout_time, readout_time + _READOUT_STEP)
    )
    shutter_jacobians = (carried - points) / _READOUT_STEP
    sightings = Sightings(views[rows], landmarks, points, shutter_jacobians, precisions[rows])
    return Observations(times, sightings, camera)


def _pixel_velocities(frames: Sequence[TrackedFrame], index: int) -> Array:
    """Pixels a second, between the neighbouring frames as far as each track reaches."""
    frame = frames[index]
    shifts, spans = np.zeros((len(frame.ids), 2)), np.zeros(len(frame.ids))
    for other in frames[max(index - 1, 0)], frames[min(index + 1, len(frames) - 1)]:
        here, there = common(frame.ids, other.ids)
        elapsed = (other.stamp_ns - frame.stamp_ns) * 1e-9
        shifts[here] += np.sign(elapsed) * (other.pixels[there] - frame.pixels[here])
        spans[here] += abs(elapsed)
    return shifts / np.maximum(spans, 1e-6)[:, None]
