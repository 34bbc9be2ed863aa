"""Synthetic input for the inertial methods, and the measures that the benchmark shares."""

import numpy as np

from gyroless_ros.core.geometry.resection import Landmarks
from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    angle_of,
    exp,
    nearest_rotation,
    norms,
    unit,
)
from gyroless_ros.core.values import ImuSample
from gyroless_ros.evaluation.metrics import as_trajectory, compare
from gyroless_ros.inertial.localisation import localise

EARTH = np.array([0.0, 20.0, -40.0])
START = exp(np.array([0.2, -0.3, 1.0]))


def tumble(seconds, speed=1.0, gyro_bias=(0, 0, 0), hertz=50, rest=0.0):
    """Rows of (sample, field, `world_from_imu`) of a device turning on the spot."""
    rng, rotation, rows = np.random.default_rng(0), START, []
    for index in range(round(seconds * hertz)):
        time = index / hertz
        rate = speed * (time >= rest) * np.sin(time * np.array([1.1, 0.7, 1.7]) + np.arange(3))
        rotation = rotation @ exp(rate / hertz * (index > 0))
        noise = rng.standard_normal((3, 3)) * [[0.03], [0.002], [0.4]]
        specific_force, gyro = GRAVITY * rotation[2] + noise[0], rate + gyro_bias + noise[1]
        sample = ImuSample(10**9 + round(time * 1e9), tuple(specific_force), tuple(gyro))
        rows.append((sample, EARTH @ rotation + noise[2], rotation))
    return rows


def localisation_errors(false_share, trials=100):
    """RMS in degrees and centimetres: 120 landmarks 2 to 8 m away, seen with 0.5 px of noise, from
    a start that is 15 cm and 2° off. A false match is a random pixel."""
    pixel, errors = 1 / 460, []
    for trial in range(trials):
        rng = np.random.default_rng(trial)
        directions, strays = unit(rng.uniform((-0.7, -0.5, 1), (0.7, 0.5, 1), (2, 120, 3)))
        depths, position = rng.uniform(2, 8, 120), 0.15 * unit(rng.standard_normal(3))
        rotation = exp(0.05 * rng.standard_normal(3))
        rays = unit((directions * depths[:, None] - position) @ rotation)
        rays = unit(rays + 0.5 * pixel * rng.standard_normal(rays.shape))
        false = round(false_share * len(rays))
        rays[:false] = strays[:false]
        landmarks = Landmarks(
            0 * directions, directions, 1 / depths, np.full(120, 1e-6), np.ones(120)
        )
        guess = exp(np.radians(2) * unit(rng.standard_normal(3))) @ rotation
        pose = localise(landmarks, rays, guess, np.zeros(3), 0.5, 0.2 * pixel)
        turn = np.degrees(angle_of(pose.rotation @ rotation.T))
        errors.append((turn, 100 * norms(pose.position - position)))
    return np.sqrt(np.mean(np.square(errors), axis=0))


def position_error(attitudes, truth):
    """RMS after a similarity fit, as a share of the path's length."""
    comparison = compare(as_trajectory(attitudes), truth)
    places = {attitude.stamp_ns: attitude.position for attitude in attitudes}
    ours = np.array([places[stamp_ns] for stamp_ns in comparison.stamps_ns])
    at, known = comparison.stamps_ns - truth.stamps_ns[0], truth.stamps_ns - truth.stamps_ns[0]
    theirs = np.column_stack([np.interp(at, known, column) for column in truth.positions.T])
    ours, theirs = ours - ours.mean(axis=0), theirs - theirs.mean(axis=0)
    ours = ours @ nearest_rotation(theirs.T @ ours).T
    residual = ours * np.sum(ours * theirs) / np.sum(ours**2) - theirs
    return np.sqrt(np.mean(norms(residual) ** 2)) / comparison.distances[-1]
