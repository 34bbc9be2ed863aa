"""Random trials after section VII of Dong-Si and Mourikis: a few features, seen once a second.

The noises, rates and lens are theirs. They give no figures for the motion or the depths, so
those are this module's own.
"""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.calibrate.links import Noise
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.calibrate.stacks import exps
from gyroless_ros.core.factors.states import LEVER_ARM
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.rotations import Array, angle_of, from_quaternion, norms
from gyroless_ros.core.values import Mounting
from gyroless_ros.simulation.sensors import ImuErrors, imu_readings

CAMERA = Camera(577, 577, 500.0, 500.0, 288.0, 288.0)
_RATE = 100
_SAMPLE_NOISE = 0.005  # m/s² and rad/s
NOISE = Noise(1.0, _SAMPLE_NOISE / _RATE**0.5, _SAMPLE_NOISE / _RATE**0.5, 0.0)

_TURNS = np.radians([12, 12, 40])  # standard deviations of each image's attitude, camera axes
_MOVES = 1.0  # m, likewise
_DEPTHS = 5.0, 20.0


class Trial(NamedTuple):
    times: Array
    pixels: Array
    imu: Imu
    truth: Reconstruction


def random_trial(seed: int, features: int = 4, images: int = 8, noise: float = 1.0) -> Trial:
    """`noise` scales all of the noises."""
    rng, times = np.random.default_rng(seed), np.arange(images, dtype=float)
    heading, mount = from_quaternion(rng.normal(size=(2, 4)))
    mounting = Mounting(mount, rng.uniform(-0.2, 0.2, 3))
    while True:  # until enough of the scene stays in view throughout
        keys = np.hstack(
            [_TURNS * rng.normal(size=(images, 3)), rng.normal(0, _MOVES, (images, 3))]
        )
        spline = CubicSpline(times, keys, bc_type="natural")

        def path(at: Array, spline: CubicSpline = spline) -> tuple[Array, Array]:
            return heading @ exps(spline(at)[:, :3]), spline(at)[:, 3:]

        rotations, positions = path(times)
        rays = CAMERA.rays(rng.uniform(0, CAMERA.width, (20 * features, 2)))
        depths = rng.uniform(*_DEPTHS, len(rays))
        local = (
            positions[0] + rays * depths[:, None] @ rotations[0].T - positions[:, None]
        ) @ rotations
        pixels = CAMERA.project(local.reshape(-1, 3)).reshape(images, -1, 2)
        seen = np.flatnonzero(((pixels >= 0) & (pixels < CAMERA.width)).all(axis=(0, 2)))[:features]
        if len(seen) == features:
            break

    ticks = np.arange(-2, _RATE * times[-1] + 3) / _RATE
    errors = ImuErrors((0, 0, 0), noise * _SAMPLE_NOISE, (0, 0, 0), noise * _SAMPLE_NOISE)
    imu = Imu(ticks, *imu_readings(path, mounting, ticks, errors, seed))
    before, after = (path(times + shift) for shift in (-1e-4, 1e-4))
    velocities = (after[1] - before[1] + (after[0] - before[0]) @ mounting.imu_in_camera) / 2e-4
    landmarks, lever = (rays[seen], 1 / depths[seen]), {LEVER_ARM: mounting.imu_in_camera}
    truth = Reconstruction(rotations, positions, velocities, *landmarks, CAMERA, mount, lever)
    measured = pixels[:, seen] + noise * NOISE.pixel * rng.normal(size=(images, features, 2))
    return Trial(times, measured, imu, truth)


def errors_of(estimate: Reconstruction, truth: Reconstruction) -> dict[str, float]:
    """Degrees, m/s and metres, in the IMU's first frame, where all of them are observable."""

    def observable(state: Reconstruction) -> tuple[Array, Array, Array]:
        attitude = state.rotations[0] @ state.camera_from_imu
        points = state.rays / state.inverse_depths[:, None] - state[LEVER_ARM]
        return attitude[2], state.velocities[0] @ attitude, points @ state.camera_from_imu

    up, velocity, points = (a - b for a, b in zip(*map(observable, (estimate, truth)), strict=True))
    return {
        "rotation": np.degrees(angle_of(estimate.camera_from_imu @ truth.camera_from_imu.T)),
        "lever arm": float(norms(estimate[LEVER_ARM] - truth[LEVER_ARM])),
        "attitude": np.degrees(2 * np.arcsin(norms(up) / 2)),
        "velocity": float(norms(velocity)),
        "features": float(norms(points).mean()),
    }
