"""ORB: matches across frames that KLT cannot bridge, and descriptors for the view memory."""

import cv2
import numpy as np

from gyroless_ros.geometry.rotations import Array

_MARGIN = 24
_DISC = np.array([(x, y) for x in range(-12, 13, 2) for y in range(-12, 13, 2)])
_DISC = _DISC[np.hypot(*_DISC.T) <= 12]


def match(before: Array, after: Array) -> tuple[Array, Array]:
    """Pixels (N, 2) in each image of the features that are each other's best match."""
    orb = cv2.ORB_create(300, nlevels=2, edgeThreshold=16, fastThreshold=7)
    old, old_descriptors = orb.detectAndCompute(before, None)
    new, new_descriptors = orb.detectAndCompute(after, None)
    pairs = []
    if old and new:
        matcher = cv2.BFMatcher(cv2.NORM_HAMMING, crossCheck=True)
        found = matcher.match(old_descriptors, new_descriptors)
        pairs = [(old[m.queryIdx].pt, new[m.trainIdx].pt) for m in found if m.distance < 64]
    pixels = np.array(pairs).reshape(-1, 2, 2)
    return pixels[:, 0], pixels[:, 1]


def describe(image: Array, points: Array) -> Array:
    """One descriptor (N, 32) for every point, those at the border included."""
    padded = cv2.copyMakeBorder(image, *[_MARGIN] * 4, cv2.BORDER_REPLICATE)
    centres = points.round().astype(int) + _MARGIN
    # ORB finds no orientation for points it is given, so take the brightness centroid here.
    discs = padded[centres[:, 1:] + _DISC[:, 1], centres[:, :1] + _DISC[:, 0]]
    moment = discs.astype(np.float32) @ _DISC.astype(np.float32)
    angles = np.degrees(np.arctan2(moment[:, 1], moment[:, 0])) % 360
    keypoints = [
        cv2.KeyPoint(x, y, 31, angle)
        for (x, y), angle in zip(centres.tolist(), angles.tolist(), strict=True)
    ]
    return cv2.ORB_create(nlevels=1, edgeThreshold=16).compute(padded, keypoints)[1]
