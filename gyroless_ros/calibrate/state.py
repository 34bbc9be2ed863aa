"""The places of a calibration's values in `Reconstruction.constants` and in `Fit.covariance`."""

import numpy as np

from gyroless_ros.core.factors import states

MOUNT = slice(0, 3)  # about the camera's axes; its value is in `camera_from_imu`
LEVER = slice(3, 6)
BIAS = slice(6, 9)
GAINS = slice(9, 15)  # the accelerometer's scale errors, then its cross-axis terms
GYRO_BIAS = slice(15, 18)
OFFSET = 18
LENS = slice(19, 24)  # the terms of `geometry.lens`
READOUT = 24  # beyond the given readout time
CONSTANTS = 25

SYMMETRIC = np.array([[0, 3, 4], [3, 1, 5], [4, 5, 2]])
"""Indexes a diagonal and three cross-axis terms as a 3x3 matrix."""

_ALL = np.arange(CONSTANTS)
PLACES = {
    states.EXTRINSIC: _ALL[MOUNT],
    states.LEVER_ARM: _ALL[LEVER],
    states.BIAS: _ALL[BIAS],
    states.GAIN: _ALL[GAINS][SYMMETRIC].ravel(),
    states.GYRO_BIAS: _ALL[GYRO_BIAS],
    states.TIME_OFFSET: _ALL[[OFFSET]],
    states.LENS: _ALL[LENS],
    states.READOUT: _ALL[[READOUT]],
}
"""The indices of each of the smoother's variables."""
