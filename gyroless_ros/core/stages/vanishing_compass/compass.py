"""Measures the scene's heading twice a second, by a search about the filter's vertical."""

import math

import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.stages.vanishing_compass.axes import (
    HEADINGS,
    Axes,
    is_dominant,
    refine,
    search_headings,
)
from gyroless_ros.core.stages.vanishing_compass.segments import (
    QUICK_SIDE,
    SegmentDetector,
    Segments,
)
from gyroless_ros.core.values import FilterState, Frame, PoseSource, RelativePose, SceneAxes

_PERIOD_NS = 490_000_000  # just short of a whole number of frames at the usual rates
_FRUITLESS_LOOKS = 4  # after this many failures in a row, it searches half as often
_MAX_RATE = math.radians(70)  # per second; faster rotation blurs the lines
# with a larger σ, a horizontal axis could be taken for the vertical
_MAX_TILT_SIGMA = math.radians(10)
# How far the time of a row may be off, for a rolling shutter that the calibration leaves out.
_TIMING_SIGMA = 0.01
_FIT_INFLATION = 2.0  # multiplies the variance, as an object's two edges are not independent
_DISTINCT_BEYOND = math.radians(9)  # headings this far apart belong to different walls
_MIN_LEAD = 1.6  # the best heading needs this many times the support of the next
_MIN_LEVEL_SEGMENTS = 6  # fewer may all be of one piece of furniture
_MAX_HEADING_SIGMA = math.radians(1)  # a rougher reading adds nothing to vision


def level_axes(segments: Segments, up: Array) -> Axes | None:
    """The axes whose third is near `up`; None unless one heading stands out."""
    if len(segments) < _MIN_LEVEL_SEGMENTS:
        return None
    axes = refine(segments, search_headings(segments, up)[1])
    # We use the lines' own vertical here, because an error in gravity's direction blurs the peak.
    vertical = axes.camera_from_scene[:, 2]
    supports, best = search_headings(segments, vertical)
    apart = np.abs(HEADINGS - HEADINGS[supports.argmax()])
    alternatives = supports[np.minimum(apart, math.pi / 2 - apart) > _DISTINCT_BEYOND]
    is_clear = (
        supports.max() > _MIN_LEAD * alternatives.max()
        and np.abs(best[:, 0] @ axes.camera_from_scene).max() > math.cos(_DISTINCT_BEYOND / 3)
        and np.isin(axes.labels, (0, 1)).sum() >= _MIN_LEVEL_SEGMENTS
        and is_dominant(segments, axes)
        and vertical @ axes.covariance @ vertical < _MAX_HEADING_SIGMA**2
    )
    return axes if is_clear else None


class Compass:
    def __init__(self, camera: Camera, readout_time: float) -> None:
        self._detector = SegmentDetector(camera, QUICK_SIDE, readout_time)
        self._looked_ns: int | None = None
        self._fruitless = 0

    def is_due(self, pose: RelativePose, state: FilterState) -> bool:
        """Whether to measure this frame: the period is over, it is sharp, and the tilt is known."""
        period_ns = _PERIOD_NS * (2 if self._fruitless >= _FRUITLESS_LOOKS else 1)
        return bool(
            (self._looked_ns is None or pose.stamp_ns - self._looked_ns >= period_ns)
            and pose.source != PoseSource.LOST
            and norms(pose.angular_velocity) < _MAX_RATE
            and state.covariance[0, 0] + state.covariance[1, 1] < 2 * _MAX_TILT_SIGMA**2
        )

    def measure(self, frame: Frame, pose: RelativePose, state: FilterState) -> SceneAxes | None:
        """Measure the scene's axes. The pose and the filter's state must be those of this frame."""
        self._looked_ns = pose.stamp_ns
        segments = self._detector.detect(frame.image, pose.angular_velocity, state.lens_error)
        axes = level_axes(segments, state.world_from_camera[2])
        self._fruitless = self._fruitless + 1 if axes is None else 0
        if axes is None:
            return None
        smear = _TIMING_SIGMA * norms(pose.angular_velocity)
        covariance = _FIT_INFLATION * axes.covariance + smear**2 * np.eye(3)
        turn = pose.map_from_camera
        return SceneAxes(
            stamp_ns=pose.stamp_ns,
            chain=pose.chain,
            map_from_scene=turn @ axes.camera_from_scene,
            covariance=turn @ covariance @ turn.T + pose.covariance,
        )
