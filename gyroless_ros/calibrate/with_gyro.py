"""Algorithm 1 of Dong-Si and Mourikis: the rotation, all else directly, then the refinement."""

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
from gyroless_ros.calibrate.inertial_term import InertialTerm, Preintegration
from gyroless_ros.calibrate.keyframes import Observations
from gyroless_ros.calibrate.refinement import Fit, Noise, Problem, refine
from gyroless_ros.calibrate.state import (
    BIAS,
    CONSTANTS,
    GYRO_BIAS,
    LENS,
    LEVER,
    MOUNT,
    OFFSET,
    READOUT,
    State,
    exps,
    rotate,
    turns,
)
from gyroless_ros.core.errors import GyrolessError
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
) -> tuple[State, Fit]:
    """The direct and the refined solution, from a few tracks: pixels (images, features, 2)."""
    images, features, _ = pixels.shape
    if imu.rates is None or features < 2 or images < (5 if features == 2 else 4):
        raise GyrolessError(
            "too little to initialise from; give a gyro, and two features in five images or "
            "three in four"
        )
    landmarks, views = np.indices((features, images)).reshape(2, -1)
    flat = pixels[views, landmarks]
    seen = Observations(times, views, landmarks, flat, 0 * flat, np.ones(len(flat)))
    inertial = InertialTerm(imu, times, np.arange(images - 1))
    steps = inertial.preintegrate(np.zeros(CONSTANTS))
    rays = camera.rays(pixels.reshape(-1, 2)).reshape(images, features, 3)

    motion = DeadReckoning.of(steps, inertial.spans)
    if features >= 5:
        mount = _rotation_by_five_points(rays, motion.rotations)
    else:
        turn_noise = noise.gyro * np.sqrt(motion.elapsed)
        mount = convex_rotation(rays, motion.rotations, noise.pixel / camera.focal, turn_noise)
    still = np.zeros((images, 3))
    start = State(motion.rotations, still, still, rays[0], np.zeros(features), camera, mount)
    direct = direct_state(seen, start, imu, np.ones(features, bool), images)

    sigmas = np.zeros(CONSTANTS)
    sigmas[MOUNT] = sigmas[LEVER] = 1e3
    sigmas[BIAS] = sigmas[GYRO_BIAS] = _BIAS_SIGMA * biases
    return direct, refine(Problem(seen, sigmas, inertial, noise=noise), direct, 60)


def match_turns(seen: Observations, path: State, imu: Imu) -> State:
    """`path` with the rotation, the time offset and the gyro's bias that its turns imply."""
    links = np.flatnonzero(seen.linked & imu.unbroken(seen.times[:-1], seen.times[1:]))
    inertial = InertialTerm(imu, seen.times, links)
    turned = turns(path.rotations[links], path.rotations[links + 1])
    rates, edges = turned / inertial.spans[:, None], seen.spans(links)
    fits = []
    for offset in np.arange(-MAX_TIME_OFFSET, MAX_TIME_OFFSET, 0.002):
        measured = imu.means(edges + offset)[:, 0, 3:]
        mount = nearest_rotation((rates - rates.mean(axis=0)).T @ measured)  # whatever the bias
        excess = measured - rates @ mount
        bias = np.median(excess, axis=0)
        fits.append((norms(excess - bias).mean(), offset, bias))
    constants = path.constants.copy()
    _, constants[OFFSET], constants[GYRO_BIAS] = min(fits, key=lambda fit: fit[0])
    mount = quaternion_rotation(exps(turned), inertial.preintegrate(constants).rotations)
    return replace(path, camera_from_imu=mount, constants=constants)


def direct_state(
    seen: Observations, start: State, imu: Imu, sound: Array, window: int = _WINDOW
) -> State:
    """Every unknown from the linear system, given `start`'s rotation and the `sound` landmarks."""
    inertial = InertialTerm(imu, seen.times, np.arange(len(seen.times) - 1))
    steps, mount = inertial.preintegrate(start.constants), start.camera_from_imu
    rays = start.lens.rays(seen.pixels - start.constants[READOUT] * seen.shutter_jacobians)
    rays = true_rays(rays, start.constants[LENS])
    attitudes = DeadReckoning.of(steps, inertial.spans).rotations
    places, velocities = np.zeros((2, len(attitudes), 3))
    levers, downs = [], []
    for first in range(0, len(attitudes) - 1, window):
        links, after = slice(first, first + window), slice(first, first + window + 1)
        motion = DeadReckoning.of(Preintegration(*(s[links] for s in steps)), inertial.spans[links])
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
        raise GyrolessError("no feature lasts for four images; move slowly in a textured place")

    constants = start.constants.copy()
    constants[LEVER] = np.median(levers, axis=0)
    if len(levers) > 1 and norms(constants[LEVER]) > _MAX_LEVER:  # short windows hardly show it
        constants[LEVER] = 0
    world = level(-np.median(downs, axis=0))
    rotations = world @ attitudes @ mount.T
    positions = places @ world.T - rotations @ constants[LEVER]
    first_views, last_views = seen.views[seen.firsts], seen.views[seen.lasts]
    inverse_depths = triangulate(
        rotate(rotations[first_views], rays[seen.firsts]),
        rotate(rotations[last_views], rays[seen.lasts]),
        positions[last_views] - positions[first_views],
    )
    return State(
        rotations,
        positions,
        velocities @ world.T,
        rays[seen.firsts],
        inverse_depths,
        start.lens,
        mount,
        constants,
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
