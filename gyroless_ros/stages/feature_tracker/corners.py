"""FAST corners, spread over the image."""

import cv2
import numpy as np

from gyroless_ros.geometry.rotations import Array

_BORDER = 6
_THRESHOLDS = (6, 40)


class CornerDetector:
    """Keeps its threshold where FAST gives several candidates for each corner wanted."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._fast = cv2.FastFeatureDetector_create(20)

    def detect(self, image: Array, taken: Array) -> Array:
        """Corners (N, 2) that fill the gaps between `taken`, up to the capacity."""
        height, width = image.shape
        wanted = self._capacity - len(taken)
        points = self._candidates(image)
        inside = (points >= _BORDER) & (points < (width - _BORDER, height - _BORDER))
        points = points[inside.all(axis=1)]
        chosen: list[tuple[int, int]] = []
        widest = 0.75 * (width * height / self._capacity) ** 0.5
        # Bare parts of the image leave room over, which a second, denser pass takes up.
        for spacing in (round(widest), round(widest / 2)):
            crowded = np.zeros(image.shape, np.uint8)
            for centre in [*taken.round().astype(int).tolist(), *chosen]:
                cv2.circle(crowded, centre, spacing, 1, -1)
            for x, y in points[crowded[points[:, 1], points[:, 0]] == 0].tolist():
                if len(chosen) < wanted and not crowded[y, x]:
                    chosen.append((x, y))
                    cv2.circle(crowded, (x, y), spacing, 1, -1)
            if len(chosen) >= wanted - 0.1 * self._capacity:
                break
        return np.array(chosen, np.float32).reshape(-1, 2)

    def _candidates(self, image: Array) -> Array:
        """Integer corner positions, strongest first."""
        lowest, highest = _THRESHOLDS
        threshold = self._fast.getThreshold()
        found = self._fast.detect(image)
        if len(found) < 2 * self._capacity and threshold > lowest:
            threshold = max(lowest, threshold // 2)
            self._fast.setThreshold(threshold)
            found = self._fast.detect(image)
        if len(found) > 8 * self._capacity:
            self._fast.setThreshold(min(highest, threshold + 2))
        elif len(found) < 5 * self._capacity:
            self._fast.setThreshold(max(lowest, threshold - 2))
        if not found:
            return np.zeros((0, 2), int)
        order = np.argsort([-corner.response for corner in found], kind="stable")
        return cv2.KeyPoint_convert(found)[order].astype(int)
