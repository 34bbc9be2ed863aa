"""What refining a recording gives. Lengths are metres, and the world's z is up."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, unit
from gyroless_ros.core.mapping.places import Map
from gyroless_ros.core.stages.feature_tracker.flow import backflow
from gyroless_ros.core.values import Attitude, Calibration, Correction


@dataclass(frozen=True, eq=False)
class View:
    """A keyframe, as a camera with a global shutter would have seen it at its stamp."""

    stamp_ns: int
    world_from_camera: Array
    position: Array
    flow: Array
    """(6, 3) how the scene moves across the view in a second, as `feature_tracker.flow` has it."""
    point_rows: Array
    """(N,) the points of its part that it sees, each once."""
    pixels: Array
    """(N, 2) where they were measured in the recorded image. Its first pixel's centre is (0, 0)."""

    def rays_of(self, pixels: Array, calibration: Calibration) -> Array:
        """The directions at the stamp of what these pixels of the recorded image show."""
        camera = calibration.camera
        rays = camera.rays(pixels)
        return unit(rays + _shifts(rays, pixels, self.flow, camera, calibration.readout_time))

    def pixels_of(self, rays: Array, calibration: Calibration) -> Array:
        """The inverse of `rays_of`."""
        return recorded_pixels(rays, self.flow, calibration.camera, calibration.readout_time)


def recorded_pixels(rays: Array, flow: Array, camera: Camera, readout_time: float) -> Array:
    """Where a rolling shutter records what lies in these directions at the frame's stamp."""
    recorded, pixels = rays, camera.project(rays)
    for _ in range(3 if readout_time else 0):
        recorded = unit(rays - _shifts(recorded, pixels, flow, camera, readout_time))
        pixels = camera.project(recorded)
    return pixels


def _shifts(rays: Array, pixels: Array, flow: Array, camera: Camera, readout_time: float) -> Array:
    rows = ((pixels[:, 1] + 0.5) / camera.height - 0.5).clip(-1, 1)
    return backflow(rays, np.zeros(3), flow, rows * readout_time)


@dataclass(frozen=True, eq=False)
class Part:
    """Keyframes that vision ties together, in order of time, and the points that they see."""

    views: tuple[View, ...]
    points: Array
    """(P, 3) each is seen by at least two views. There are none if the camera never travelled."""


@dataclass(frozen=True, eq=False)
class Reconstruction:
    attitudes: tuple[Attitude, ...]
    """One for each frame. The poses and velocities are refined; the covariances are causal."""
    calibration: Calibration
    """As it has been refined."""
    correction: Correction
    """The correction from the given calibration to the refined one, with its σs."""
    parts: tuple[Part, ...]
    """The part with the most views comes first. Their poses relative to each other are rough."""
    losses_ns: tuple[tuple[int, int], ...] = ()
    """The stamps before and after each loss of vision."""
    loop_closures: int = 0
    """How many keyframes have found landmarks again that the tracker had lost."""
    is_scale_known: bool = True
    map: Map | None = None
    """Its places are at the refined poses."""
