"""Turns the inertial readings into the measurements of the link factors."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.core.estimation.factor import LinkFactor
from gyroless_ros.core.estimation.variables import State
from gyroless_ros.core.factors.gyro import Gyro, turn_of
from gyroless_ros.core.factors.integrator import interval_of
from gyroless_ros.core.factors.preintegration import Preintegration
from gyroless_ros.core.factors.states import EXTRINSIC, GAIN, GYRO_BIAS, ROTATION, TIME_OFFSET
from gyroless_ros.core.geometry.rotations import GRAVITY, IDENTITY, Array
from gyroless_ros.core.values import Mounting


class Noise(NamedTuple):
    """The sensors' noise. `pixel` is the standard deviation of a feature's position in pixels."""

    pixel: float = 1.0
    gyro: float = 0.002
    """rad/s/√Hz"""
    accelerometer: float = 0.03
    """m/s²/√Hz"""
    play: float = 0.005
    """m/√s: the random walk between the two sensors' paths, from a flexing mount and visual jitter.
    """


def residual_density(noise: Noise) -> float:
    """Combines the accelerometer's noise and the `play` into one noise density."""
    return float(np.hypot(noise.accelerometer, 5 * noise.play))


def inertial_factors(
    times: Array, imu: Imu, is_felt: Array, state: State, noise: Noise
) -> list[LinkFactor[Any]]:
    """Builds the inertial factors, integrated at `state`.

    The state's `EXTRINSIC` and `LEVER_ARM` hold the whole mounting, not corrections to it.
    """
    offset, bias = state[TIME_OFFSET].item(), state[GYRO_BIAS]
    imu, ends = imu.sampled_at(times + offset)
    links = [slice(first, last + 1) for first, last in pairwise(ends)]
    spans = np.where(is_felt, np.diff(times), 1.0)
    weights = np.where(is_felt, 1.0, np.inf)
    velocity = noise.accelerometer**2 * spans
    position = velocity * spans**2 / 12 + noise.play**2 * spans
    factors: list[LinkFactor[Any]] = []
    if imu.rates is None:
        rotations = _between_keyframes(state[ROTATION], imu.times, ends, is_felt)
    else:
        attitudes, rates, at = imu.attitudes(bias), imu.rates - bias, np.r_[bias, offset]
        turns = (
            turn_of(imu.times[rows], rates[rows], attitudes[rows], at, sigma)
            for rows, sigma in zip(links, weights * noise.gyro * np.sqrt(spans), strict=True)
        )
        factors.append(Gyro(IDENTITY, links=tuple(turns)))
        rotations = attitudes @ state[EXTRINSIC].T
        # The gyro's attitude drifts between keyframes, so some gravity is mistaken for
        # acceleration.
        leak = (GRAVITY * noise.gyro) ** 2 * spans**3 / 12
        velocity, position = velocity + leak, position + leak * spans**2 / 60
    samples = np.column_stack([imu.times, imu.forces])
    intervals = (
        interval_of(samples[rows], rotations[rows], offset, sigmas)
        for rows, sigmas in zip(links, (weights * np.sqrt([velocity, position])).T, strict=True)
    )
    return [
        Preintegration(Mounting(IDENTITY), gain_error=state[GAIN], links=tuple(intervals)),
        *factors,
    ]


def _between_keyframes(rotations: Array, times: Array, ends: Array, is_felt: Array) -> Array:
    """The rotations at all `times`, from those at the rows `ends`. No spline crosses a gap."""
    result = np.zeros((len(times), 3, 3))
    for run in np.split(np.arange(len(ends)), np.flatnonzero(~is_felt) + 1):
        if len(run) > 1:
            rows = slice(ends[run[0]], ends[run[-1]] + 1)
            result[rows] = CubicSpline(times[ends[run]], rotations[run])(times[rows])
    return result
