"""The user's mask: white where the camera sees the world, and black where it does not."""

import cv2
import numpy as np

from gyroless_ros.core.arguments import refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.inputs.frames import is_resize


def fitted_mask(mask: Array | None, camera: Camera) -> Array | None:
    """Convert a grey or boolean mask to booleans at the camera's size, checking its shape."""
    if mask is None:
        return None
    given, mask, size = mask, np.asarray(mask), (camera.width, camera.height)
    if mask.ndim == 0:
        raise refusal("the mask", "an array", given, "read a file with cv2.imread(path, 0)")
    if mask.ndim != 2 or mask.dtype.kind not in "buif" or mask.size == 0:
        raise GyrolessError(f"the mask has the shape {mask.shape}; give one grey image")
    if not mask.max() > 0:
        raise GyrolessError("the mask hides the whole image; make it white where the world shows")
    height, width = mask.shape
    if not is_resize((width, height), size):
        raise GyrolessError(
            f"the mask is {width}x{height} but the images are {camera.width}x{camera.height}, "
            "which is another shape; paint it over one of the camera's images"
        )
    is_clear = (mask > mask.max() / 2).astype(np.uint8)
    return cv2.resize(is_clear, size, interpolation=cv2.INTER_NEAREST) > 0
