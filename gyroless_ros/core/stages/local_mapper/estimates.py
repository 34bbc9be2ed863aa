"""What a solved window tells the filter and the user."""

import math

import numpy as np

from gyroless_ros.core.geometry.rotations import GRAVITY, log, norms, skew
from gyroless_ros.core.stages.local_mapper.window import Solution, Window
from gyroless_ros.core.stages.local_mapper.window_state import (
    BIAS,
    CALIBRATION,
    EXTRINSIC,
    ROTATION,
    UP,
    of_keyframe,
)
from gyroless_ros.core.values import Correction, InertialEstimate

_UNMODELLED = math.radians(0.2)  # of tilt, from the axes of a sound accelerometer being askew
# What real recordings leave of each, however long they are: seconds, metres and seconds.
_TIME_OFFSET_FLOOR, _LEVER_ARM_FLOOR, _READOUT_FLOOR = 0.002, 0.02, 0.001


def inertial_estimate(window: Window, solution: Solution) -> InertialEstimate:
    state, up = window.state, window.state.vector[UP]
    jacobian = np.zeros((6, len(state.vector)))
    jacobian[:3, of_keyframe(len(state) - 1, ROTATION)] = jacobian[3:, BIAS] = np.eye(3)
    jacobian[:3, UP], jacobian[:3, EXTRINSIC] = -skew(up) / GRAVITY**2, state.rotations[-1]
    covariance = jacobian @ solution.covariance @ jacobian.T
    covariance[:3, :3] += _UNMODELLED**2 * min(max(window.variance_factor, 1), 30) * np.eye(3)
    covariance[:3, :3] += (
        state.rotations[-1] @ window.priors.extrinsic_doubt @ state.rotations[-1].T
    )
    bias = state.vector[BIAS].copy()
    return InertialEstimate(up / norms(up), bias, covariance, state.extrinsic_error, solution.nis)


def correction(window: Window, solution: Solution) -> Correction:
    values = window.state.vector[CALIBRATION].copy()
    values[Correction.EXTRINSIC] = log(window.state.extrinsic_error)
    variances = np.maximum(solution.covariance.diagonal()[CALIBRATION], 0)
    variances[Correction.EXTRINSIC] = window.priors.extrinsic_covariance.diagonal()
    variances[Correction.TIME_OFFSET] += _TIME_OFFSET_FLOOR**2
    variances[Correction.LEVER_ARM] += _LEVER_ARM_FLOOR**2
    variances[Correction.READOUT] += _READOUT_FLOOR**2
    variances[Correction.LENS] = window.priors.lens_variances
    return Correction(values, np.sqrt(np.maximum(variances, 0)))
