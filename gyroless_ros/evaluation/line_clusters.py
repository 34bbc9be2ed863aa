"""A picture of the line clusters."""

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.stages.vanishing_compass.axes import Axes
from gyroless_ros.core.stages.vanishing_compass.segments import Segments

# BGR of the first, second and third direction; the last, at index -1, is for none.
_COLOURS = ((40, 70, 255), (90, 230, 60), (255, 170, 40), (235, 235, 235))


def draw_clusters(grey: Array, segments: Segments, axes: Axes | None) -> Array:
    """The dimmed image with each direction's segments in red, green or blue, the rest thin."""
    picture = cv2.cvtColor(cv2.convertScaleAbs(grey, alpha=0.6), cv2.COLOR_GRAY2BGR)
    labels = np.full(len(segments), -1) if axes is None else axes.labels
    thin = max(1, round(max(grey.shape) / 1000))
    for label in range(-1, 3):
        lines = list(np.rint(segments.pixels[labels == label]).astype(np.int32))
        width = thin if label < 0 else 2 * thin
        cv2.polylines(picture, lines, False, _COLOURS[label], width, cv2.LINE_AA)
    return picture
