"""The closed forms of Dong-Si and Mourikis (IROS 2012), sections IV-A and V."""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq

from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.calibrate.stacks import rotate
from gyroless_ros.core.geometry.rotations import (
    GRAVITY,
    Array,
    angle_of,
    cross,
    from_quaternion,
    norms,
    to_quaternion,
)

_SUBSETS = 6


class DeadReckoning(NamedTuple):
    """The readings integrated from the first image to each, in the IMU's frame at the first."""

    elapsed: Array
    rotations: Array
    velocities: Array
    positions: Array

    @staticmethod
    def of(imu: Imu, times: Array, gyro_bias: Array) -> "DeadReckoning":
        imu, rows = imu.sampled_at(times)
        rotations = imu.attitudes(gyro_bias)
        forces = rotate(rotations, imu.forces)
        velocities = cumulative_trapezoid(forces, imu.times, axis=0, initial=0)
        positions = cumulative_trapezoid(velocities, imu.times, axis=0, initial=0)
        return DeadReckoning(times - times[0], rotations[rows], velocities[rows], positions[rows])


class LinearSolution(NamedTuple):
    """All vectors but `imu_in_camera` are in the IMU's frame at the first image."""

    features: Array
    velocity: Array
    imu_in_camera: Array
    gravity: Array


def quaternion_rotation(camera_turns: Array, imu_turns: Array) -> Array:
    """`camera_from_imu` from the same rotations (N, 3, 3) as each sensor saw them: eq. 22."""
    camera, imu = (to_quaternion(turns) for turns in (camera_turns, imu_turns))
    imu = imu * np.where(camera[:, 3:] * imu[:, 3:] < 0, -1, 1)
    # Hamilton's camera ⊗ q - q ⊗ imu, as a matrix that acts on q.
    apart, together = camera - imu, camera[:, :3] + imu[:, :3]
    system = apart[:, 3, None, None] * np.eye(4)
    system[:, :3, :3] += cross(np.eye(3), together[:, None])
    system[:, :3, 3], system[:, 3, :3] = apart[:, :3], -apart[:, :3]
    return from_quaternion(np.linalg.svd(system.reshape(-1, 4), full_matrices=False)[2][-1])


def five_point_turn(first: Array, second: Array, angle: float) -> Array | None:
    """The rotation between two views of five or more features.

    Five points give up to ten solutions. The gyro's rotation `angle` does not depend on the
    mounting, so it selects one.
    """
    rng, best, least = np.random.default_rng(0), None, np.inf
    for _ in range(_SUBSETS if len(first) > 5 else 1):
        five = rng.permutation(len(first))[:5]
        points = (rays[five, :2] / rays[five, 2:] for rays in (second, first))
        essentials = cv2.findEssentialMat(*points, np.eye(3))[0]
        for essential in [] if essentials is None else essentials.reshape(-1, 3, 3):
            if not np.isfinite(essential).all():
                continue
            residual = norms(np.sum(first @ essential * second, axis=1))
            for turn in cv2.decomposeEssentialMat(essential)[:2]:
                if (error := float(np.hypot(residual, angle_of(turn) - angle))) < least:
                    best, least = turn, error
    return best


def linear_solution(
    rays: Array, views: Array, features: Array, motion: DeadReckoning, camera_from_imu: Array
) -> LinearSolution:
    """Features, velocity, lever arm and gravity, given the rotation: eq. 11 to 15, and 38."""
    count, elapsed = features.max() + 1, motion.elapsed[views, None, None]
    across = np.tile(np.eye(2, 3), (len(rays), 1, 1))
    across[:, :, 2] = -rays[:, :2] / rays[:, 2:]
    turned = across @ camera_from_imu @ motion.rotations[views].swapaxes(1, 2)
    by_feature = np.zeros((len(rays), 2, count, 3))
    by_feature[np.arange(len(rays)), :, features] = turned
    free = np.dstack([by_feature.reshape(len(rays), 2, -1), -elapsed * turned, across])
    others, gravity = constrained_least_squares(
        free.reshape(2 * len(rays), -1),
        (-(elapsed**2) / 2 * turned).reshape(-1, 3),
        rotate(turned, motion.positions[views]).ravel(),
        GRAVITY,
    )
    return LinearSolution(others[:-6].reshape(-1, 3), others[-6:-3], others[-3:], gravity)


def constrained_least_squares(
    free: Array, bound: Array, target: Array, length: float
) -> tuple[Array, Array]:
    """Minimises |free x + bound g - target| with |g| = length: eq. 39 to 42."""
    both = np.column_stack([bound, target])
    explained = np.linalg.lstsq(free, both, rcond=None)[0]
    left = both - free @ explained
    values, axes = np.linalg.eigh(left[:, :3].T @ left[:, :3])
    gradient = axes.T @ left[:, :3].T @ left[:, 3]
    # The smallest root of the sextic is the only one below the least eigenvalue.
    gaps, most = values - values[0], 2 * float(norms(gradient)) / length + 1e-300
    least = 1e-14 * most

    def excess(log_shift: float) -> float:
        return float(norms(gradient / (gaps + np.exp(log_shift)))) - length

    if excess(np.log(least)) > 0:
        along = gradient / (gaps + np.exp(brentq(excess, np.log(least), np.log(most))))
    else:  # the first axis is unconstrained, so it takes the remaining length
        along = gradient / (gaps + least)
        along[0] = np.sqrt(max(length**2 - along[1:] @ along[1:], 0))
    gravity = axes @ along
    return explained[:, 3] - explained[:, :3] @ gravity, gravity
