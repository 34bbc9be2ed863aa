"""Models of typical accelerometers and mountings, as priors on `states.INERTIAL`."""

import math
from enum import IntEnum
from functools import cache
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Cause


class Accelerometer(NamedTuple):
    cause: Cause
    log_odds: float
    """The log odds against a calibrated accelerometer.

    The fields below are σs. Each is one value for all axes, or one value for each axis.
    """
    bias: float | tuple[float, float, float]
    """The bias's σ in m/s², in addition to the parameter `bias_sigma`."""
    axis_gain: float | tuple[float, float, float]
    misalignment: float
    common_gain: float = 0.0


# A cheap part's figures are about half the limits in the data sheets of the ADXL345 and MPU-6050.
# A damaged part or a wrong setting usually spoils one axis, or all three alike.
ACCELEROMETERS = (
    Accelerometer(Cause.NONE, 0.0, 0.0, 0.002, 0.001),
    Accelerometer(Cause.CHEAP_PART, -2.5, 0.5, 0.03, 0.02),
    Accelerometer(Cause.LARGE_BIAS, -5.5, (3.0, 0.1, 0.1), 0.01, 0.005),
    Accelerometer(Cause.LARGE_BIAS, -5.5, (0.1, 3.0, 0.1), 0.01, 0.005),
    Accelerometer(Cause.LARGE_BIAS, -5.5, (0.1, 0.1, 3.0), 0.01, 0.005),
    Accelerometer(Cause.LARGE_BIAS, -6.0, 2.0, 0.03, 0.02),
    Accelerometer(Cause.RANGE_SETTING, -5.0, 0.0, 0.002, 0.001),
    Accelerometer(Cause.GAIN, -6.5, 0.1, 0.01, 0.005, 0.3),
    Accelerometer(Cause.AXIS_GAINS, -7.0, 0.1, (0.4, 0.01, 0.01), 0.005),
    Accelerometer(Cause.AXIS_GAINS, -7.0, 0.1, (0.01, 0.4, 0.01), 0.005),
    Accelerometer(Cause.AXIS_GAINS, -7.0, 0.1, (0.01, 0.01, 0.4), 0.005),
)
GAINS = np.concatenate([np.zeros(3), np.eye(3).ravel(), np.zeros(3)])
"""A vector over `states.INERTIAL` that is one on the gain's diagonal, and zero elsewhere."""


class Mount(IntEnum):
    MEASURED = 0
    ROUGH = 1
    KNOCKED = 2
    """The mounting has turned by an unknown angle."""
    JOLTED = 3
    """The mounting has turned by the angle that the camera saw."""


_MOUNT_SIGMAS = np.radians([0.2, 3.0, 15.0, 1.0])
_MARKED_ROUGH_SIGMA = math.radians(1.5)  # for a mounting marked as rough, as from a drawing
_ROUGH_LOG_ODDS = -2.5  # that a mounting is rough although it is not marked as rough
_KNOCK_LOG_ODDS = -2.0  # of a knock, once the readings have changed abruptly
# Such a fast rotation is likelier for a light camera on its mount than for the whole device.
_JOLT_LOG_ODDS = 1.0


def covariances(bias_sigma: float, is_mounting_rough: bool) -> Array:
    """Return the priors' covariances (accelerometers, mounts, 15, 15), for a gain of one."""
    turns = _MOUNT_SIGMAS.copy()
    turns[Mount.ROUGH] = _MARKED_ROUGH_SIGMA if is_mounting_rough else turns[Mount.ROUGH]
    return np.array([[_covariance(one, bias_sigma, t) for t in turns] for one in ACCELEROMETERS])


def expected_gains(measured: float) -> dict[Cause, float]:
    """The prior gains that differ from one, given the gain that scales the readings to 1 g."""
    return {Cause.RANGE_SETTING: 2.0 ** round(math.log2(measured)), Cause.GAIN: measured}


@cache
def log_odds(mounts: frozenset[Mount], is_range_suspect: bool, is_lens_rough: bool) -> Array:
    """Return the prior log odds (accelerometers, mounts), read-only. -inf excludes a hypothesis."""
    # Someone who has guessed the lens has seldom measured the mounting.
    rough = -_ROUGH_LOG_ODDS if is_lens_rough else _ROUGH_LOG_ODDS
    of_mounts = np.array([0.0, rough, _KNOCK_LOG_ODDS, _JOLT_LOG_ODDS])
    of_mounts[[mount not in mounts for mount in Mount]] = -math.inf
    of_mounts[: Mount.KNOCKED] -= of_mounts[: Mount.KNOCKED].max()
    odds = np.array([[model.log_odds] for model in ACCELEROMETERS]) + of_mounts
    causes = np.array([model.cause for model in ACCELEROMETERS])
    odds[(causes == Cause.RANGE_SETTING) & (not is_range_suspect)] = -math.inf
    # A gross fault together with an unlikely mounting is too rare to be worth testing.
    odds[np.ix_(causes > Cause.CHEAP_PART, of_mounts != 0)] = -math.inf
    odds.flags.writeable = False
    return odds


def _covariance(model: Accelerometer, bias_sigma: float, extrinsic_sigma: float) -> Array:
    gain = np.where(np.eye(3), model.axis_gain, model.misalignment).ravel()
    sigmas = np.concatenate([np.hypot([bias_sigma] * 3, model.bias), gain, [extrinsic_sigma] * 3])
    return np.diag(sigmas**2) + model.common_gain**2 * np.outer(GAINS, GAINS)
