"""Algorithm 1 of Dong-Si and Mourikis: find the rotation, solve for the rest, and then refine."""

from dataclasses import replace

import numpy as np

from gyroless_ros.calibrate.convex_iteration import convex_rotation
from gyroless_ros.calibrate.direct import (
    DeadReckoning,
    five_point_turn,
    linear_solution,
    quaternion_rotation,
)
from gyroless_ros.calibrate.evidence import MAX_TIME_OFFSET, Imu
from gyroless_ros.calibrate.fit import Fit
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.links import Noise
from gyroless_ros.calibrate.reconstruction import Reconstruction
from gyroless_ros.calibrate.smoothing import Problem, smooth
from gyroless_ros.calibrate.stacks import exps, rotate, turns
from gyroless_ros.core.arguments import as_array, check_flag, check_kind, refusal
from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.core.factors.states import (
    BIAS,
    EXTRINSIC,
    GYRO_BIAS,
    LENS,
    LEVER_ARM,
    READOUT,
    TIME_OFFSET,
    UP,
)
from gyroless_ros.core.geometry.camera import Camera
from gyroless_ros.core.geometry.lens import true_rays
from gyroless_ros.core.geometry.rotations import (
    Array,
    angle_of,
    level,
    nearest_rotation,
    norms,
)
from gyroless_ros.core.geometry.solvers import triangulate

# Unknown biases spoil a longer dead reckoning, so a recording is solved in windows.
_WINDOW = 25
_WINDOW_FEATURES = 30
_MAX_LEVER = 0.3
_BIAS_SIGMA = 0.1


def initialise(
    times: Array, pixels: Array, imu: Imu, camera: Camera, noise: Noise, biases: bool = True
) -> tuple[Reconstruction, Fit]:
    """Runs Dong-Si and Mourikis's method, and returns the direct and the refined solution.

    `times` (images,) are seconds on the IMU's clock, and `pixels` has the shape (images, features,
    2). If `biases` is false, both biases are held at zero.
    """
    times, pixels = as_array("times", times), as_array("pixels", pixels)
    if pixels.ndim != 3 or pixels.shape[2] != 2 or times.shape != pixels.shape[:1]:
        raise refusal(
            "pixels", "of shape (images, features, 2), with a time for each image", pixels
        )
    check_kind("imu", imu, Imu)
    check_kind("the camera", camera, Camera)
    check_kind("noise", noise, Noise)
    check_flag("biases", biases)
    images, features, _ = pixels.shape
    if imu.rates is None or features < 2 or images < (5 if features == 2 else 4):
        raise GyrolessError(
            "too little data to initialise from; give gyro readings, and two features in five "
            "images or three features in four images"
        )
    seen = Observations.of_whole_tracks(times, pixels, camera)
    rays = camera.rays(pixels.reshape(-1, 2)).reshape(images, features, 3)

    motion = DeadReckoning.of(imu, times, np.zeros(3))
    if features >= 5:
        mount = _rotation_by_five_points(rays, motion.rotations)
    else:
        turn_noise = noise.gyro * np.sqrt(motion.elapsed)
        mount = convex_rotation(rays, motion.rotations, noise.pixel / camera.focal, turn_noise)
    still = np.zeros((images, 3))
    start = Reconstruction(
        motion.rotations, still, still, rays[0], np.zeros(features), camera, mount
    )
    direct = direct_state(seen, start, imu, np.ones(features, bool), images)

    sigmas = dict.fromkeys((UP, EXTRINSIC, LEVER_ARM), np.inf)
    sigmas |= dict.fromkeys((BIAS, GYRO_BIAS) if biases else (), _BIAS_SIGMA)
    problem = Problem(seen, sigmas, 10.0, imu, noise=noise)
    return direct, smooth(problem, direct, 30)


def match_turns(seen: Observations, path: Reconstruction, imu: Imu) -> Reconstruction:
    """Matches the camera's rotations with the gyro's.

    It returns `path` with the extrinsic rotation, the time offset and the gyro's bias filled in.
    """
    links = np.flatnonzero(seen.linked & imu.unbroken(seen.times[:-1], seen.times[1:]))
    turned, edges = turns(path.rotations[links], path.rotations[links + 1]), seen.spans(links)
    rates = turned / np.diff(edges)
    fits = []
    for offset in np.arange(-MAX_TIME_OFFSET, MAX_TIME_OFFSET, 0.002):
        measured = imu.means(edges + offset)[:, 0, 3:]
        mount = nearest_rotation((rates - rates.mean(axis=0)).T @ measured)  # whatever the bias
        excess = measured - rates @ mount
        bias = np.median(excess, axis=0)
        fits.append((norms(excess - bias).mean(), offset, bias))
    _, offset, bias = min(fits, key=lambda fit: fit[0])
    felt = DeadReckoning.of(imu, seen.times + offset, bias).rotations
    mount = quaternion_rotation(exps(turned), felt[links].swapaxes(1, 2) @ felt[links + 1])
    values = {TIME_OFFSET: np.array([offset]), GYRO_BIAS: bias}
    return replace(path, camera_from_imu=mount).with_values(values)


def direct_state(
    seen: Observations, start: Reconstruction, imu: Imu, sound: Array, window: int = _WINDOW
) -> Reconstruction:
    """Every unknown from the linear system, given `start`'s rotation and the `sound` landmarks."""
    times, mount = seen.times + start[TIME_OFFSET], start.camera_from_imu
    rays = true_rays(seen.sightings.rays(start[READOUT].item()), start[LENS])
    attitudes = DeadReckoning.of(imu, times, start[GYRO_BIAS]).rotations
    places, velocities = np.zeros((2, len(attitudes), 3))
    levers, downs = [], []
    for first in range(0, len(attitudes) - 1, window):
        after = slice(first, first + window + 1)
        motion = DeadReckoning.of(imu, times[after], start[GYRO_BIAS])
        inside = (seen.views >= first) & (seen.views <= first + window) & sound[seen.landmarks]
        counts = np.bincount(seen.landmarks[inside], minlength=len(sound))
        longest = np.argsort(-counts, kind="stable")[:_WINDOW_FEATURES]
        rows = np.flatnonzero(inside & np.isin(seen.landmarks, longest[counts[longest] >= 4]))
        places[after] = places[first]
        if len(rows) < 10:
            continue
        features = np.unique(seen.landmarks[rows], return_inverse=True)[1]
        solution = linear_solution(rays[rows], seen.views[rows] - first, features, motion, mount)
        elapsed, turn = motion.elapsed[:, None], attitudes[first].T
        coasted = solution.velocity * elapsed + solution.gravity * elapsed**2 / 2
        places[after] += (coasted + motion.positions) @ turn
        velocities[after] = (
            solution.velocity + solution.gravity * elapsed + motion.velocities
        ) @ turn
        levers.append(solution.imu_in_camera)
        downs.append(solution.gravity @ turn)
    if not downs:
        raise GyrolessError(
            "too few features are tracked through four images; move slowly in a textured place"
        )

    lever = np.median(levers, axis=0)
    if len(levers) > 1 and norms(lever) > _MAX_LEVER:  # short windows hardly observe the lever arm
        lever = np.zeros(3)
    world = level(-np.median(downs, axis=0))
    rotations = world @ attitudes @ mount.T
    positions = places @ world.T - rotations @ lever
    first_views, last_views = seen.views[seen.firsts], seen.views[seen.lasts]
    inverse_depths = triangulate(
        rotate(rotations[first_views], rays[seen.firsts]),
        rotate(rotations[last_views], rays[seen.lasts]),
        positions[last_views] - positions[first_views],
    )
    motions = rotations, positions, velocities @ world.T
    calibration = {**start.calibration, LEVER_ARM: lever}
    return Reconstruction(
        *motions, rays[seen.firsts], inverse_depths, seen.camera, mount, calibration
    )


def _rotation_by_five_points(rays: Array, imu_rotations: Array) -> Array:
    pairs = []
    for i, j in zip(*np.triu_indices(len(rays), 1), strict=True):
        measured = imu_rotations[i].T @ imu_rotations[j]
        if (seen := five_point_turn(rays[i], rays[j], angle_of(measured))) is not None:
            pairs.append((seen, measured))
    if len(pairs) < 2:
        raise GyrolessError("the images give no rotation; move the camera between them")
    camera_turns, imu_turns = map(np.array, zip(*pairs, strict=True))
    mount = quaternion_rotation(camera_turns, imu_turns)
    for _ in range(2):  # a minimal solver is now and then far off
        errors = norms(turns(camera_turns, mount @ imu_turns @ mount.T))
        sound = errors <= 2 * np.median(errors)
        mount = quaternion_rotation(camera_turns[sound], imu_turns[sound])
    return mount
