"""Images of lines whose directions are known."""

import cv2
import numpy as np

from gyroless_ros.core.geometry.rotations import exp

AXES = exp(np.array([0.2, 0.55, -0.1]))


def drawn(camera, directions, count=90, rate=(0, 0, 0), readout=0.0):
    """Dark rods, each along the next of `directions`."""
    rng = np.random.default_rng(1)
    image = np.full((camera.height, camera.width), 190, np.uint8)
    centres = camera.rays(rng.uniform(0.15, 0.85, (count, 2)) * (camera.width, camera.height))
    for index, centre in enumerate(centres):
        rays = centre + np.linspace(-0.1, 0.1, 9)[:, None] * directions[index % len(directions)]
        delays = readout * (camera.project(rays)[:, 1:] / camera.height - 0.5)
        pixels = camera.project(rays - delays * np.cross(rate, rays))
        cv2.polylines(image, [np.rint(16 * pixels).astype(np.int32)], False, 40, 3, cv2.LINE_AA, 4)
    return image


def degrees_off(directions, truth=AXES.T):
    return np.degrees(np.arccos(np.abs(truth @ np.transpose(directions)).max(1).clip(0, 1))).mean()
