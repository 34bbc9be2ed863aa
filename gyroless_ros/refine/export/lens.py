"""The camera of the exported images: one that COLMAP, nerfstudio and instant-ngp all have.

They share a global shutter, OpenCV's k1 k2 p1 p2, and OpenCV's fisheye within 90° of the axis.
The images of any other camera are resampled to a pinhole or an ideal fisheye.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cv2
import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, norms
from gyroless_ros.core.values import Calibration
from gyroless_ros.refine.reconstruction import View

_WIDEST, _WIDEST_PINHOLE = math.radians(85), math.radians(65)  # from the axis
_SLIGHT_SHIFT_PX = 0.5
_MOST_CROPPED = 0.1  # of the width or height, on each side, for a rolling shutter
_SIDE_SAMPLES = 33
_GRID_ANGLE = 1 / 64  # radians between the pixels whose source is computed and not interpolated


@dataclass(frozen=True)
class ExportedLens:
    recorded: Calibration
    camera: Camera
    is_resampled: bool = False
    has_gaps: bool = False
    """Whether some image has pixels that were not recorded."""

    @property
    def model(self) -> str:
        """The camera model's name in COLMAP, which nerfstudio uses too."""
        if self.camera.model == "equidistant":
            return "OPENCV_FISHEYE"
        return "OPENCV" if self.camera.distortion else "PINHOLE"

    @property
    def intrinsics(self) -> tuple[float, float, float, float]:
        """fx fy cx cy for all three tools, which have the first pixel's centre at (0.5, 0.5)."""
        camera = self.camera
        return camera.fx, camera.fy, camera.cx + 0.5, camera.cy + 0.5

    def observed(self, view: View) -> tuple[Array, Array]:
        """The view's pixels in its exported image, and which of them lie within it."""
        pixels: Array = np.asarray(view.pixels, float).reshape(-1, 2)
        is_ahead: Array = np.ones(len(pixels), bool)
        if self.is_resampled and len(pixels):
            rays = view.rays_of(pixels, self.recorded)
            pixels, is_ahead = self.camera.project(rays), rays[:, 2] > 0
        size = np.array([self.camera.width, self.camera.height])
        return pixels, is_ahead & ((pixels >= -0.5) & (pixels < size - 0.5)).all(axis=1)


class Resampler:
    """Tells where each pixel of an exported image is in the recorded one."""

    def __init__(self, lens: ExportedLens) -> None:
        self._lens, camera = lens, lens.camera
        self._step = step = max(round(camera.focal * _GRID_ANGLE), 1)
        # The centres of square blocks, with one more block on each side for the interpolation.
        across, down = (
            (np.arange(-1, math.ceil(side / step) + 1) + 0.5) * step - 0.5
            for side in (camera.width, camera.height)
        )
        self._shape = len(down), len(across), 2
        self._rays = camera.rays(np.stack(np.meshgrid(across, down), axis=-1).reshape(-1, 2))

    def sources(self, view: View) -> Array:
        """Returns the source of each pixel, as an (H, W, 2) map for `cv2.remap`."""
        step, camera = self._step, self._lens.camera
        coarse = view.pixels_of(self._rays, self._lens.recorded).reshape(self._shape)
        fine = cv2.resize(coarse.astype(np.float32), None, fx=step, fy=step)
        return fine[step : step + camera.height, step : step + camera.width]


def choose_lens(recorded: Calibration, views: Sequence[View]) -> ExportedLens:
    """Chooses the exported camera: the recorded one if the tools support it.

    Otherwise it is an ideal camera with the same focal length at the centre.
    """
    camera = recorded.camera
    outline, is_whole = _outline(camera)
    rays = camera.rays(outline)
    moved = [view.rays_of(outline, recorded) for view in views if recorded.readout_time]
    still = camera.project(rays)
    shift = max((norms(camera.project(one) - still).max() for one in moved), default=0.0)
    if shift <= _SLIGHT_SHIFT_PX and _is_shared_model(camera, is_whole):
        terms = camera.distortion[:4] if any(camera.distortion) or _is_fisheye(camera) else ()
        return ExportedLens(recorded, replace(camera, distortion=terms))

    gain = 2 * camera.focal / (camera.fx + camera.fy)
    ideal = Camera(1, 1, gain * camera.fx, gain * camera.fy, 0.0, 0.0)
    if rays[:, 2].min() < math.cos(_WIDEST_PINHOLE):
        ideal = replace(ideal, model="equidistant", distortion=(0.0,) * 4)
    whole = _reaches(ideal.project(rays))
    in_all = np.min([whole, *(_reaches(ideal.project(one)) for one in moved)], axis=0)
    least = whole - _MOST_CROPPED * whole.sum(axis=0)
    (left, up), (right, down) = np.floor(np.maximum(in_all, least)).astype(int).tolist()
    size = {"width": left + right + 1, "height": up + down + 1}
    cropped = replace(ideal, **size, cx=float(left), cy=float(up))
    return ExportedLens(recorded, cropped, is_resampled=True, has_gaps=bool((in_all < least).any()))


def _is_fisheye(camera: Camera) -> bool:
    return camera.model == "equidistant"


def _is_shared_model(camera: Camera, is_whole: bool) -> bool:
    if _is_fisheye(camera):
        return is_whole
    return camera.projection == "pinhole" and not any(camera.distortion[4:])


def _outline(camera: Camera) -> tuple[Array, bool]:
    """Pixels along the left, top, right and bottom, and whether all are on the image's border.

    Each is moved inwards until the lens gives it a direction, and that is within `_WIDEST`.
    """
    along, ones = np.linspace(0, 1, _SIDE_SAMPLES), np.ones(_SIDE_SAMPLES)
    sides = (0 * ones, along), (along, 0 * ones), (ones, along), (along, ones)
    border = np.hstack(sides).T * (camera.width - 1, camera.height - 1)
    pixels, centre = border.copy(), np.array([camera.cx, camera.cy])
    for _ in range(200):
        rays = camera.rays(pixels)
        is_seen = (norms(camera.project(rays) - pixels) < 0.1) & (rays[:, 2] > math.cos(_WIDEST))
        if is_seen.all():
            break
        pixels[~is_seen] += 0.01 * (centre - pixels[~is_seen])
    return pixels, np.array_equal(pixels, border)


def _reaches(outline: Array) -> Array:
    """[[left, up], [right, down]]: how far a rectangle within the outline reaches from (0, 0)."""
    left, top, right, bottom = outline.reshape(4, -1, 2)
    return np.array(
        [[-left[:, 0].max(), -top[:, 1].max()], [right[:, 0].min(), bottom[:, 1].min()]]
    )
