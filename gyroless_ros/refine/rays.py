"""Turns measured pixels into the rays of the smoother, allowing for a rolling shutter."""

from collections.abc import Sequence

import numpy as np

from gyroless_ros.core.geometry.lens import stereographic
from gyroless_ros.core.geometry.rotations import Array, unit
from gyroless_ros.core.matching import common
from gyroless_ros.core.stages.feature_tracker.flow import backflow, fit_field
from gyroless_ros.core.values import Calibration
from gyroless_ros.refine.first_pass import TrackedFrame

_JITTER_SHARE = 0.25  # of the period; a larger step of the stamps is a dropped frame
_FEWEST_TRACKS = 8  # the fewest tracks that can measure the flow of the whole view
_SHORT_S = 1e-3  # a step so short that a ray moves in a straight line


class Rays:
    """Computes rays, with each track's velocity taken from the frames before and after."""

    def __init__(self, frames: Sequence[TrackedFrame], calibration: Calibration) -> None:
        self._frames, self.calibration = frames, calibration
        steps = np.diff([frame.attitude.stamp_ns for frame in frames]) * 1e-9
        self._period = float(np.median(steps)) if len(steps) else 1.0
        is_usual = np.abs(steps - self._period) < _JITTER_SHARE * self._period
        self._steps = np.where(is_usual, self._period, steps)

    def of_tracks(self, frame: int) -> tuple[Array, Array]:
        """The `points` and the `shutter_jacobians` of `Sightings`."""
        rays, velocities, _ = self._motion(frame)
        return self._unrolled(self._frames[frame].pixels, rays, velocities)

    def of_pixels(self, pixels: Array, flow: Array) -> tuple[Array, Array]:
        """Like `of_tracks`, for any pixels, which are assumed to move with `flow`."""
        rays = self.calibration.camera.rays(pixels)
        return self._unrolled(pixels, rays, -backflow(rays, np.zeros(3), flow, np.ones(len(rays))))

    def flow(self, frame: int) -> Array:
        """A frame's `View.flow`."""
        rays, velocities, is_known = self._motion(frame)
        if np.count_nonzero(is_known) < _FEWEST_TRACKS:
            return np.zeros((6, 3))
        shifts, pixel_angle = -self._period * velocities, 1 / self.calibration.camera.focal
        return fit_field(rays[is_known], shifts[is_known], pixel_angle) / self._period

    def _motion(self, index: int) -> tuple[Array, Array, Array]:
        """A frame's rays, their change in a second, and which of those could be measured."""
        frame, camera = self._frames[index], self.calibration.camera
        rays = camera.rays(frame.pixels)
        shifts, spans = np.zeros(rays.shape), np.zeros(len(rays))
        for other in index - 1, index + 1:
            if 0 <= other < len(self._frames):
                here, there = common(frame.ids, self._frames[other].ids)
                moved = camera.rays(self._frames[other].pixels[there]) - rays[here]
                shifts[here] += (other - index) * moved
                spans[here] += self._steps[min(index, other)]
        return rays, shifts / np.maximum(spans, 1e-6)[:, None], spans > 0

    def _unrolled(self, pixels: Array, rays: Array, velocities: Array) -> tuple[Array, Array]:
        rows = (pixels[:, 1:] + 0.5) / self.calibration.camera.height - 0.5
        points = stereographic(rays)
        jacobians = (stereographic(unit(rays - _SHORT_S * rows * velocities)) - points) / _SHORT_S
        return points + self.calibration.readout_time * jacobians, jacobians
