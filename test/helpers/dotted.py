"""A reconstruction of coloured dots, and a recording that shows each where it was measured."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from gyroless_ros import Attitude, Calibration, Camera, Mounting, Status
from gyroless_ros.core.geometry.lens import LENS_TERMS
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.core.values import Correction
from gyroless_ros.io.calibration import PartialCalibration
from gyroless_ros.io.formats.base import Recording, Request
from gyroless_ros.refine.reconstruction import Part, Reconstruction, View
from helpers.tiny_recording import CAMERA, CAMERA_FROM_IMU, FRAME_NS, START_NS

DOT_SIGMA = 1.3  # px
BEHIND_CAMERA = np.array([0.0, 0.0, -0.1])


def calibration_of(camera: Camera = CAMERA, readout_time=0.0):
    return Calibration(camera, Mounting(CAMERA_FROM_IMU, BEHIND_CAMERA), readout_time)


def colours_of(points):
    """RGB, by where each point is, so that it can be told after any renumbering."""
    return np.where(np.asarray(points)[:, 2:] > 0, (250, 90, 170), (20, 200, 110))


def reconstruction(calibration=None, parts=((0, 3, 6, 9), (16, 19)), turn_rate=2.0, noise=0.3):
    """Each part lists its keyframes' frames, and has dots of its own, far apart in every image."""
    calibration, rng = calibration or calibration_of(), np.random.default_rng(0)
    attitudes = tuple(map(_attitude, range(max(map(max, parts), default=19) + 1)))
    made = [_part([attitudes[i] for i in one], calibration, turn_rate, noise, rng) for one in parts]
    losses = ((attitudes[10].stamp_ns, attitudes[15].stamp_ns),) * (len(parts) > 1)
    correction = Correction(np.zeros(8 + LENS_TERMS), np.full(8 + LENS_TERMS, 1e-3))
    return Reconstruction(attitudes, calibration, correction, tuple(made), losses, 1)


def without_points(whole):
    def blind(view):
        return replace(view, point_rows=np.zeros(0, int), pixels=np.zeros((0, 2)))

    parts = (Part(tuple(map(blind, part.views)), np.zeros((0, 3))) for part in whole.parts)
    return replace(whole, parts=tuple(parts), is_scale_known=False)


class Dots(Recording):
    format = "dots"

    def __init__(self, shown, name="dots"):
        given = shown.calibration
        known = PartialCalibration(given.camera, given.mounting, given.readout_time)
        super().__init__(Request(Path(name), known, None, None), Path(name))
        self._camera, self.frame_count = given.camera, len(shown.attitudes)
        self.views = {view.stamp_ns: (view, part) for part in shown.parts for view in part.views}

    def stored_frames(self):
        return ((stamp, partial(self._decode, stamp)) for stamp in sorted(self.views))

    def stored_samples(self):
        return iter(())

    def image(self, stamp_ns):
        view, part = self.views[stamp_ns]
        across, down = (
            np.exp(-0.5 * ((np.arange(side) - centres[:, None]) / DOT_SIGMA) ** 2)
            for side, centres in zip((self._camera.width, self._camera.height), view.pixels.T)  # noqa: B905
        )
        colours = colours_of(part.points[view.point_rows])[:, ::-1]
        planes = [(down.T * colour) @ across for colour in colours.T]
        return np.dstack(planes).round().clip(0, 255).astype(np.uint8)

    def _decode(self, stamp_ns, decoder):
        return decoder.array(self.image(stamp_ns))


def _attitude(index):
    world_from_imu = exp(np.array([0.1, -0.05, 0.4 + 0.012 * index]))
    world_from_camera = world_from_imu @ CAMERA_FROM_IMU.T
    place = np.array([1.0, 2.0, 0.1]) + index * np.array([-0.01, 0.03, 0.004])
    zero, eye = np.zeros(3), 1e-4 * np.eye(3)
    return Attitude(
        *(START_NS + index * FRAME_NS, Status.TRACKING, world_from_imu, world_from_camera, eye),
        *(zero, eye, zero, zero, eye),
        position=place + world_from_camera @ BEHIND_CAMERA,
        velocity=zero,
        camera_position=place,
    )


def _part(attitudes, calibration, turn_rate, noise, rng):
    camera, first = calibration.camera, attitudes[0]
    size = np.array([camera.width, camera.height])
    spread = np.stack(np.meshgrid(*[np.linspace(0.04, 0.96, 6)] * 2), -1).reshape(-1, 2) * size
    in_camera = camera.rays(spread) * rng.uniform(4, 4.5, (len(spread), 1))
    points = in_camera @ first.world_from_camera.T + first.camera_position
    views = []
    for attitude in attitudes:
        flow = np.zeros((6, 3))
        flow[0] = turn_rate * np.array([1.0, 0.4, 0.0]) * (-1) ** len(views)
        pose = attitude.world_from_camera, attitude.camera_position
        view = View(attitude.stamp_ns, *pose, flow, np.zeros(0, int), np.zeros((0, 2)))
        rays = (points - view.position) @ view.world_from_camera
        rays /= np.linalg.norm(rays, axis=1, keepdims=True)
        pixels = view.pixels_of(rays, calibration)
        is_seen = np.linalg.norm(view.rays_of(pixels, calibration) - rays, axis=1) < 1e-3
        rows = rng.permutation(
            np.flatnonzero(is_seen & ((pixels > 0) & (pixels < size - 1)).all(1))
        )
        measured = pixels[rows] + rng.uniform(-noise, noise, (len(rows), 2))
        views.append(replace(view, point_rows=rows, pixels=measured))
    is_kept = np.bincount(np.concatenate([v.point_rows for v in views]), minlength=len(points)) > 1
    new_rows = np.cumsum(is_kept) - 1

    def renumbered(view):
        stays = is_kept[view.point_rows]
        return replace(view, point_rows=new_rows[view.point_rows[stays]], pixels=view.pixels[stays])

    return Part(tuple(map(renumbered, views)), points[is_kept])
