"""What the inertial readings say of the step from each keyframe to the next.

The readings are integrated in the world frame. The attitude between keyframes comes from the
gyro if there is one, and otherwise from the keyframes themselves.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from gyroless_ros.calibrate.evidence import Imu
from gyroless_ros.calibrate.normal_equations import sparse_rows
from gyroless_ros.calibrate.state import (
    BIAS,
    CONSTANTS,
    GAINS,
    GYRO_BIAS,
    LENS,
    LEVER,
    OFFSET,
    POSE,
    SYMMETRIC,
    State,
    exps,
    rotate,
    turns,
)
from gyroless_ros.core.geometry.rotations import GRAVITY, UP, Array, cross

_SUBSTEP = 0.01
_STEP = 1e-6
_OWN = LENS.start  # the constants before the lens are the IMU's


class Preintegration(NamedTuple):
    """From each image to the next, in the IMU's frame at the earlier one."""

    rotations: Array
    velocities: Array
    positions: Array


def chain(steps: Array) -> Array:
    """Running products of rotations along the third axis from the end, in log time."""
    products, reach = steps.copy(), 1
    while reach < steps.shape[-3]:
        products[..., reach:, :, :] = products[..., :-reach, :, :] @ products[..., reach:, :, :]
        reach *= 2
    return products


class InertialTerm:
    """Nine residuals a link: rotation (zero without a gyro), velocity and position."""

    def __init__(self, imu: Imu, times: Array, links: Array) -> None:
        self.imu, self.links, self._times = imu, links, times
        self.spans = times[links + 1] - times[links]
        count = math.ceil(np.median(self.spans) / max(_SUBSTEP, imu.period) - 1e-6)
        self._edges = times[links, None] + self.spans[:, None] * np.linspace(0, 1, count + 1)
        self._shares = (np.arange(count) + 0.5) / count
        self._step = self.spans[:, None] / count
        self._remaining = self.spans[:, None] * (1 - self._shares)
        self._bends = np.zeros((len(links), 3))
        self._cached: tuple[bytes, Array, Array] | None = None

    def preintegrate(self, constants: Array) -> Preintegration:
        specific_forces, rotations = self._readings(constants)
        return Preintegration(rotations, *self._integrals(specific_forces))

    def residuals(self, state: State) -> Array:
        before, after, spans = self.links, self.links + 1, self.spans[:, None]
        specific_forces, rotations = self._readings(state.constants)
        start = state.rotations[before] @ state.camera_from_imu
        if self.imu.rates is None:
            twist: Array = np.zeros((len(before), 3))
            shares = self._shares[:, None]
            turn = turns(state.rotations[before], state.rotations[after])
            partial = shares * (turn[:, None] + (1 - shares) * self._bends[:, None])
            specific_forces = rotate(exps(partial @ state.camera_from_imu), specific_forces)
        else:
            twist = rotate(
                rotations, turns(start @ rotations, state.rotations[after] @ state.camera_from_imu)
            )
        places = state.positions + state.rotations @ state.constants[LEVER]
        gained = state.velocities[after] - state.velocities[before] + GRAVITY * UP * spans
        moved = places[after] - places[before] - state.velocities[before] * spans
        moved += GRAVITY * UP * spans**2 / 2
        (velocities, positions), to_imu = self._integrals(specific_forces), start.swapaxes(1, 2)
        return np.hstack(
            [twist, rotate(to_imu, gained) - velocities, rotate(to_imu, moved) - positions]
        )

    def follow(self, state: State) -> None:
        """Note how the rate of turn changes within each link, for when there is no gyro."""
        rates = turns(state.rotations[self.links], state.rotations[self.links + 1])
        rates /= self.spans[:, None]
        adjacent = (np.diff(self.links) == 1)[:, None]
        changes = (
            adjacent * np.diff(rates, axis=0) * 2 / (self.spans[1:] + self.spans[:-1])[:, None]
        )
        padded = np.pad(changes, ((1, 1), (0, 0)))
        self._bends = -(padded[1:] + padded[:-1]) * self.spans[:, None] ** 2 / 4

    def whitening(self, constants: Array, gyro: float, accelerometer: float, play: float) -> Array:
        """(N, 9, 9) inverse square roots of the covariances, for these noise densities."""
        specific_forces, eye = self._readings(constants)[0], np.eye(3)
        effects = np.zeros((*self._remaining.shape, 9, 6))
        effects[..., :3, :3] = gyro * eye
        effects[..., 3:6, 3:] = accelerometer * eye
        effects[..., 6:, 3:] = accelerometer * eye * self._remaining[..., None, None]
        if self.imu.rates is not None:  # an error of attitude misdirects all later samples
            for rows, weight in (slice(3, 6), 1.0), (slice(6, 9), self._remaining[..., None]):
                parts = specific_forces * self._step[..., None] * weight
                ahead = parts[:, ::-1].cumsum(axis=1)[:, ::-1] - parts / 2
                effects[..., rows, :3] = gyro * cross(ahead[..., None, :], eye)
        effects = effects.swapaxes(1, 2).reshape(len(self.links), 9, -1)
        covariance = effects @ effects.swapaxes(1, 2) * self._step[..., None]
        covariance[:, 6:, 6:] += accelerometer**2 * self._step[..., None] ** 3 / 12 * eye
        covariance[:, 6:, 6:] += play**2 * self.spans[:, None, None] * eye
        return np.linalg.inv(np.linalg.cholesky(covariance))

    def jacobian(self, state: State, whitening: Array, free: Array) -> csr_matrix:
        """By differences. No link has two even keyframes, so all of those move at once."""
        base, count = self.residuals(state), len(self._times)
        blocks, rows = np.zeros((len(base), 9, 2 * POSE + _OWN)), np.arange(len(base))
        for parity, axis in np.ndindex(2, POSE):
            step = np.zeros((count, POSE))
            step[parity::2, axis] = _STEP
            column = axis + POSE * (self.links % 2 != parity)
            blocks[rows, :, column] = self.residuals(state.with_poses(step)) - base
        for index in np.flatnonzero(free[:_OWN]):
            moved = state.with_constants(_STEP * np.eye(CONSTANTS)[index])
            blocks[:, :, 2 * POSE + index] = self.residuals(moved) - base
        columns = [
            POSE * self.links[:, None] + np.arange(2 * POSE),
            np.tile(POSE * count + np.arange(_OWN), (len(base), 1)),
        ]
        return sparse_rows(whitening @ blocks / _STEP, np.hstack(columns), POSE * count + CONSTANTS)

    def _integrals(self, specific_forces: Array) -> tuple[Array, Array]:
        gained = specific_forces.sum(axis=1) * self._step
        return gained, np.einsum("ns,nsi->ni", self._remaining, specific_forces) * self._step

    def _readings(self, constants: Array) -> tuple[Array, Array]:
        """Corrected samples. A gyro turns them into the link's first frame, and gives its turn."""
        key = constants[BIAS.start : _OWN].tobytes()
        if self._cached is None or self._cached[0] != key:
            means = self.imu.means(self._edges + constants[OFFSET])
            gains = np.eye(3) + constants[GAINS][SYMMETRIC]
            specific_forces = (means[..., :3] - constants[BIAS]) @ gains
            rotations: Array = np.zeros(0)
            if self.imu.rates is not None:
                rates = (means[..., 3:] - constants[GYRO_BIAS]) * self._step[..., None]
                ends = chain(exps(rates))
                specific_forces = rotate(ends, specific_forces - cross(rates, specific_forces) / 2)
                rotations = ends[:, -1]
            self._cached = key, specific_forces, rotations
        return self._cached[1:]
