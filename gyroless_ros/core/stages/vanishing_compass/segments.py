"""Line segments, as arcs on the sphere of directions, where lens distortion is gone."""

import math
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.rotations import Array, cross, norms, unit

DETAILED_SIDE, QUICK_SIDE = 400, 256
"""Pixels along the longer side of the image that LSD sees. Its time grows with the area."""

_MIN_LENGTH_PX = 10.0  # a shorter segment's slope is too noisy
_MAX_SEGMENTS = 500  # the longest; more cost time and add little
# A fitted line's slope improves as length^1.5, until the scene's own error takes over.
_SLOPE_NOISE, _SLOPE_FLOOR = 1.5, math.radians(0.3)
_MAX_GAIN = 4.0  # the largest gain of contrast; more would turn noise into lines
_GREY_NOISE = 4.0  # twice LSD's default: faint lines cost time and add little


@dataclass(frozen=True, eq=False)
class Segments:
    pixels: Array
    """(N, 2, 2) both ends, in the image as it was given."""
    middles: Array
    """(N, 3) unit directions in the optical frame."""
    normals: Array
    """(N, 3) unit normals of the planes through each segment and the camera's centre."""
    lengths: Array
    """(N,) lengths in radians."""
    sigmas: Array
    """(N,) the σ of each segment's slope, in radians."""

    def __len__(self) -> int:
        return len(self.lengths)

    def __getitem__(self, chosen: Array) -> "Segments":
        return Segments(*(column[chosen] for column in vars(self).values()))

    def misalignments(self, directions: Array) -> Array:
        """(K, N) sines of the angle by which each segment misses each of K vanishing points."""
        return np.abs(directions @ self.normals.T) / self.levers(directions)

    def levers(self, directions: Array) -> Array:
        """(K, N) sines of the distance from each vanishing point to each segment's middle."""
        return np.sqrt(np.maximum(1 - (directions @ self.middles.T) ** 2, 1e-4))


def make_lsd() -> Any:
    try:
        return cv2.createLineSegmentDetector(cv2.LSD_REFINE_STD, 1.0, 0.6, _GREY_NOISE)
    except (cv2.error, AttributeError):
        raise GyrolessError(
            f"OpenCV {cv2.__version__} was built without the line segment detector that "
            "vanishing points need; install OpenCV 4.5.4 or later"
        ) from None


class SegmentDetector:
    """OpenCV's LSD, on the image scaled down until its longer side is at most `side`."""

    def __init__(
        self, camera: Camera, side: int = DETAILED_SIDE, readout_time: float = 0.0
    ) -> None:
        self._camera, self._readout_time = camera, readout_time
        shrink = min(1.0, side / max(camera.width, camera.height))
        self._size = max(round(camera.width * shrink), 1), max(round(camera.height * shrink), 1)
        self._enlarge = np.array([camera.width, camera.height]) / self._size
        self._lsd = make_lsd()

    def detect(
        self, image: Array, angular_velocity: Array | None = None, lens_error: Array | None = None
    ) -> Segments:
        """Return a grey image's longest segments. `angular_velocity` corrects a rolling shutter."""
        found = self._lsd.detect(self._prepare(image))[0]
        ends = np.zeros((0, 2, 2)) if found is None else found.reshape(-1, 2, 2).astype(float)
        lengths = norms(ends[:, 0] - ends[:, 1])
        # A black margin left by rectification would be a perfect line that turns with the camera.
        inset = np.minimum(ends, np.subtract(self._size, 1) - ends).max(axis=1).min(axis=1)
        usable = np.flatnonzero((lengths >= _MIN_LENGTH_PX) & (inset > 0.012 * max(self._size)))
        kept = usable[np.argsort(-lengths[usable], kind="stable")[:_MAX_SEGMENTS]]
        pixels = (ends[kept] + 0.5) * self._enlarge - 0.5

        rays: Array = self._camera.rays(pixels.reshape(-1, 2)).reshape(-1, 2, 3)
        if angular_velocity is not None:
            delays = self._readout_time * ((pixels[..., 1:] + 0.5) / self._camera.height - 0.5)
            rays = unit(rays + delays * cross(angular_velocity, rays))
        if lens_error is not None:
            rays = true_rays(rays.reshape(-1, 3), lens_error).reshape(-1, 2, 3)
        first, last = rays[:, 0], rays[:, 1]
        return Segments(
            pixels=pixels,
            middles=unit(first + last),
            normals=unit(cross(first, last)),
            lengths=norms(first - last),
            sigmas=np.hypot(_SLOPE_NOISE / lengths[kept] ** 1.5, _SLOPE_FLOOR),
        )

    def _prepare(self, image: Array) -> Array:
        """Blur, shrink and brighten the image for LSD, whose threshold is in grey levels."""
        zoom = float(self._enlarge.max())
        if zoom > 2.5:
            size = 2 * self._size[0], 2 * self._size[1]
            image, zoom = cv2.resize(image, size, interpolation=cv2.INTER_AREA), 2.0
        small = cv2.resize(cv2.GaussianBlur(image, (0, 0), 0.6 * zoom), self._size)
        gain = min(100 / max(cv2.mean(small)[0], 1.0), _MAX_GAIN)
        return cv2.convertScaleAbs(small, alpha=gain) if gain > 1.25 else small
