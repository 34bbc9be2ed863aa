"""Evidence for a calibration without the cost of images: points projected along a path."""

from dataclasses import replace

import numpy as np

from gyroless_ros.calibrate.evidence import Evidence, Imu, TrackedFrame
from gyroless_ros.core.geometry.rotations import angle_of, unit
from gyroless_ros.simulation import PHONE, ImuErrors, looking
from gyroless_ros.simulation.sensors import imu_readings

DEVICE = replace(PHONE, mounting=replace(PHONE.mounting, time_offset=0.04))
ERRORS = ImuErrors((0.1, -0.15, 0.1), 0.05, (0.08, -0.02, 0.03), 0.003)


def swaying(turns=(0.6, 0.5, 0.6), moves=(0.15, 0.15, 0.1), reach=0.0):
    """Amplitudes of yaw, pitch and roll and along x, y, z, for a camera `reach` from the pivot."""

    def path(times):
        phases = 2 * np.pi * times[:, None] * (0.23, 0.31, 0.19, 0.43, 0.37, 0.53) + np.arange(6)
        waves = np.sin(phases) * (*turns, *moves)
        rotations = looking(*waves[:, :3].T)
        return rotations, waves[:, 3:] + reach * rotations[:, :, 2]

    return path


def evidence_along(path, seconds=6.0, depths=(1.5, 5.0), device=DEVICE, seed=0, **options):
    rng, camera = np.random.default_rng(seed), device.camera
    points = unit(rng.normal(size=(700, 3))) * rng.uniform(*depths, (700, 1))
    frames = []
    for time in np.arange(0, seconds, 0.05):
        ids, delays = np.arange(len(points)), np.zeros(len(points))
        for _ in range(3):  # a row's time decides where the point is, and so which row
            rotations, positions = path(time + delays)
            rays = unit(np.einsum("nji,nj->ni", rotations, points[ids] - positions))
            pixels = camera.project(rays)
            inside = (pixels > 0) & (pixels < (camera.width, camera.height))
            seen = inside.all(axis=1) & (rays[:, 2] > 0.7)
            ids, pixels = ids[seen], pixels[seen]
            delays = device.readout_time * ((pixels[:, 1] + 0.5) / camera.height - 0.5)
        pixels = pixels + rng.normal(0, 0.2, pixels.shape)
        frames.append(TrackedFrame(round(time * 1e9), ids, pixels, np.ones(len(ids))))
    times = np.arange(-0.3, seconds + 0.3, 0.005)
    readings = imu_readings(path, device.mounting, times, ERRORS, seed)
    imu = Imu(times + device.mounting.time_offset, *readings)
    return Evidence(tuple(frames), imu, camera, **options)


def degrees_off(result, device=DEVICE):
    found = result.calibration.mounting.camera_from_imu
    return np.degrees(angle_of(found @ device.mounting.camera_from_imu.T))
