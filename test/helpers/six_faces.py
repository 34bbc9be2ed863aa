"""The readings of a cheap accelerometer that is laid on one face after another."""

import numpy as np

from gyroless_ros import AccelerometerIntrinsics, ImuSample
from gyroless_ros.calibrate.rests import FACES
from gyroless_ros.core.geometry.rotations import GRAVITY, exp, unit

CHEAP = AccelerometerIntrinsics(np.diag([1.06, 0.95, 1.02]), np.array([0.5, -0.7, 1.4]))
UPS = list(FACES.values())


def as_read(forces, sensor=CHEAP):
    return (np.asarray(forces) + sensor.bias) @ np.linalg.inv(sensor.matrix).T


def misread(samples, sensor=CHEAP):
    return [s._replace(acceleration=tuple(as_read(s.acceleration, sensor))) for s in samples]


def laid(ups=UPS, sensor=CHEAP, noise=0.04, slant=3.0, rate=50, seconds=3.0, seed=0):
    """(N, 3) readings: each rest, `slant` degrees off its direction, after a second of handling."""
    rng, parts = np.random.default_rng(seed), []
    for up in unit(np.array(ups, float)):
        turn = exp(np.radians(slant) * unit(np.cross(up, rng.normal(size=3))))
        parts.append(GRAVITY * up + rng.normal(0, 1.0, (rate, 3)))
        parts.append(GRAVITY * turn @ up + rng.normal(0, noise, (round(seconds * rate), 3)))
    return as_read(np.vstack(parts), sensor)


def stamped(readings, rate=50, start_ns=10**18):
    rows = enumerate(readings.tolist())
    return [ImuSample(start_ns + index * 10**9 // rate, tuple(row)) for index, row in rows]


def assert_same(found, expected=CHEAP, matrix=1e-9, bias=1e-9):
    np.testing.assert_allclose(found.matrix, expected.matrix, rtol=0, atol=matrix)
    np.testing.assert_allclose(found.bias, expected.bias, rtol=0, atol=bias)
