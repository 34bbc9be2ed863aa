"""The features by which a place is recognised, whatever camera sees it.

The image is first scaled to a standard focal length. Each descriptor is then aligned with gravity.
That is more stable than a corner's own orientation, and distinguishes a corner from its upside-down
copy.
"""

import cv2
import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.rotations import Array, cross, unit
from gyroless_ros.core.keypoints import ORB_BORDER, orb_descriptors, spread_corners
from gyroless_ros.core.mapping.recognition import FOCAL

_THRESHOLD = 7  # grey levels of contrast
_COUNT = 400  # the number of features at the map's own scale
_OTHER_ZOOMS = 1.35, 0.74  # these zooms match a view from further away, or from nearer, to the map
_MAX_ENLARGING = 2.0


class Describer:
    def __init__(self, camera: Camera, readout_time: float, mask: Array | None) -> None:
        self._readout_time, self._levels = readout_time, []
        for zoom in (1.0, *_OTHER_ZOOMS):
            factor = min(zoom * FOCAL / camera.focal, _MAX_ENLARGING)
            size = [
                max(round(side * factor), 3 * ORB_BORDER) for side in (camera.width, camera.height)
            ]
            self._levels.append((camera.resized(*size), _usable(mask, size), round(_COUNT * zoom)))

    def describe(
        self, image: Array, up: Array, rate: Array, lens: tuple[Array, float], is_wide: bool
    ) -> tuple[Array, Array, int]:
        """Return rays, descriptors, and how many of them are at the map's scale. Those come first.

        `up` and the angular velocity `rate` are in the camera's frame. `lens` has the learnt errors
        of the lens and of the readout time. If `is_wide`, the other zooms are described too.
        """
        all_rays, descriptors = [], []
        for camera, usable, count in self._levels[: None if is_wide else 1]:
            small = _resized(image, camera.width, camera.height)
            corners = spread_corners(small, _THRESHOLD, count, usable)
            rays = camera.rays(corners)
            upward = camera.project(unit(rays + 0.01 * up)) - corners if len(rays) else corners
            angles = np.degrees(np.arctan2(upward[:, 1], upward[:, 0])) % 360
            descriptors.append(orb_descriptors(small, corners, angles))
            delays = (corners[:, 1:] / camera.height - 0.5) * (self._readout_time + lens[1])
            all_rays.append(unit(rays + delays * cross(rate[None], rays)))
        return true_rays(np.vstack(all_rays), lens[0]), np.vstack(descriptors), len(all_rays[0])


def _resized(image: Array, width: int, height: int) -> Array:
    while image.shape[1] >= 1.5 * width:  # halving is far cheaper than any other smoothing
        half = image.shape[1] // 2, image.shape[0] // 2
        image = cv2.resize(image, half, interpolation=cv2.INTER_LINEAR)
    return cv2.resize(image, (width, height), interpolation=cv2.INTER_LINEAR)


def _usable(mask: Array | None, size: list[int]) -> Array | None:
    """Return a mask of the pixels whose descriptor patch lies in the unmasked part of the image."""
    if mask is None:
        return None
    seen = cv2.resize(mask.astype(np.uint8), size, interpolation=cv2.INTER_NEAREST)
    return cv2.erode(seen, np.ones((ORB_BORDER, ORB_BORDER), np.uint8)) > 0
