"""What a solved window tells the filter and the user."""

import math

import numpy as np

from gyroless_ros.core.geometry.reprojection import median
from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    IDENTITY,
    angle_of,
    length,
    log,
    rotated_covariance,
    skew,
)
from gyroless_ros.core.stages.local_mapper.window import Solution, Window
from gyroless_ros.core.stages.local_mapper.window_state import (
    BIAS,
    CALIBRATION,
    EXTRINSIC,
    ROTATION,
    UP,
    VELOCITY,
    of_keyframe,
)
from gyroless_ros.core.values import Correction, InertialEstimate, Translation

_UNMODELLED = math.radians(0.2)  # of tilt, from the axes of a sound accelerometer being askew
# What real recordings leave of each, however long they are: seconds, metres and seconds.
_TIME_OFFSET_FLOOR, _LEVER_ARM_FLOOR, _READOUT_FLOOR = 0.002, 0.02, 0.001
_REST_S, _REST_SPEED = 0.5, 7e-4  # scene depths or radians a second: a third of a pixel
_REST_SIGMAS = 3.0  # of the rays' noise, which alone gives a median flow of 1.7


def inertial_estimate(window: Window, solution: Solution, moved: Translation) -> InertialEstimate:
    state, up = window.state, window.state.vector[UP]
    jacobian = np.zeros((6, len(state.vector)))
    jacobian[:3, of_keyframe(len(state) - 1, ROTATION)] = jacobian[3:, BIAS] = IDENTITY
    jacobian[:3, UP], jacobian[:3, EXTRINSIC] = -skew(up) / GRAVITY**2, state.rotations[-1]
    covariance = jacobian @ solution.covariance @ jacobian.T
    covariance[:3, :3] += _UNMODELLED**2 * min(max(window.variance_factor, 1), 30) * IDENTITY
    covariance[:3, :3] += rotated_covariance(state.rotations[-1], window.priors.extrinsic_doubt)
    bias = state.vector[BIAS].copy()
    return InertialEstimate(
        up / length(up), bias, covariance, state.extrinsic_error, solution.nis, moved
    )


def translation(
    window: Window, solution: Solution, scale_epoch: int, scale_sigma: float
) -> Translation:
    state, newest = window.state, len(window.state) - 1
    rows, velocity = of_keyframe(newest, VELOCITY), state.velocities[-1].copy()
    excess = max(window.variance_factor, 1)
    covariance = solution.covariance[rows, rows] * excess
    # A scale that is barely known may be many times too small.
    of_speed = state.relative_speed_variance(solution.covariance) * excess
    covariance += max(math.expm1(scale_sigma) ** 2 - of_speed, 0) * velocity * velocity[:, None]
    return Translation(
        scale_epoch=scale_epoch,
        position=window.travelled + window.displacement(newest),
        velocity=velocity,
        velocity_covariance=covariance,
        scale=state.scale,
        scale_sigma=scale_sigma,
        is_at_rest=_is_at_rest(window),
    )


def _is_at_rest(window: Window) -> bool:
    """By the keyframes' poses, or, as those are loose in a flat map, by the features' flow."""
    state, landmarks = window.state, window.landmarks
    span = sum(link.elapsed for link in window.links)
    if span < _REST_S:
        return False
    kept = landmarks.precisions[: len(state)].min(axis=0).nonzero()[0]
    if len(kept) == 0:
        return False
    turn = angle_of(state.rotations[0].T @ state.rotations[-1])
    if max(window.baseline, turn) < _REST_SPEED * span:
        return True
    points = landmarks.points[: len(state)]
    flows = (median(np.hypot(*(later - points[0]).take(kept, axis=1))) for later in points[:0:-1])
    return all(flow < _REST_SIGMAS * window.ray_noise for flow in flows)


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
