"""What can be assumed of a phone that nobody has calibrated."""

import math
from pathlib import Path

import numpy as np

from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import exp
from gyroless_ros.core.values import Calibration, Mounting

TYPICAL_PHONE = "phone"
"""Stands for `typical_calibration` in place of a file, for a recording or the phone launch."""
PORTRAIT, LANDSCAPE = 0, 90
"""Degrees by which a phone is turned to the left. Image sensors are built in for `LANDSCAPE`."""

_FOCAL = 0.76  # of the longer side: the 67° of a main camera
_PORTRAIT_CAMERA_FROM_IMU = np.diag([1.0, -1.0, -1.0])


def is_phone(calibration: object) -> bool:
    """Whether the argument is the word "phone", and no file has that name."""
    is_named = isinstance(calibration, str) and calibration == TYPICAL_PHONE
    return is_named and not Path(TYPICAL_PHONE).is_file()


def typical_calibration(width: int, height: int, upright_at: int = LANDSCAPE) -> Calibration:
    """A rear camera whose images are upright with the phone turned by `upright_at`.

    The accelerometer has Android's axes: x to the right, y to the top, z out of the screen.
    """
    focal = _FOCAL * max(width, height)
    camera = Camera(width, height, focal, focal, (width - 1) / 2, (height - 1) / 2, is_rough=True)
    turn = exp(np.array([0.0, 0.0, math.radians(upright_at)])).round()
    return Calibration(camera, Mounting(_PORTRAIT_CAMERA_FROM_IMU @ turn, is_rough=True))


def upright_phone(width: int, height: int) -> Calibration:
    """A typical rear camera, for images of this size that are upright on the phone's screen."""
    return typical_calibration(width, height, LANDSCAPE if width > height else PORTRAIT)
