"""The landmarks of a sliding window, with every ray that its keyframes have of them."""

from dataclasses import dataclass, replace

import numpy as np

from gyroless_ros.core.geometry.lens import stereographic
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.core.values import Tracks
from gyroless_ros.kernels import kernel

WINDOW = 8


@dataclass
class LandmarkTable:
    """A landmark lies at `origin + direction / inverse_depth`, and is a column of each array.

    Where an array has `WINDOW` rows, they are the keyframes, oldest first.
    """

    origin: Array
    ids: Array
    directions: Array
    inverse_depths: Array
    prior_inverse_depths: Array
    prior_information: Array
    depth_information: Array
    """What the window's rays add to the prior's."""
    inlier_probabilities: Array
    robust_weights: Array
    points: Array
    """(WINDOW, 2, L) the rays as the calibration has them, stereographic."""
    shutter_jacobians: Array
    precisions: Array
    """(WINDOW, L) zero where unseen."""
    shares: Array
    """(WINDOW, L) how much of each ray has not yet gone into the window's prior."""

    @classmethod
    def blank(cls, origin: Array, ids: Array) -> "LandmarkTable":
        count = len(ids)
        shapes = [(3,), *[()] * 6, (WINDOW, 2), (WINDOW, 2), (WINDOW,), (WINDOW,)]
        return cls(origin, ids, *(np.zeros((*shape, count)) for shape in shapes))

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, columns: Array) -> "LandmarkTable":
        return LandmarkTable(self.origin, *(array.take(columns, -1) for array in self._arrays()))

    def joined(self, other: "LandmarkTable") -> "LandmarkTable":
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return LandmarkTable(self.origin, *(np.concatenate(pair, -1) for pair in pairs))

    def variances(self) -> Array:
        """Of the inverse depths."""
        return 1 / (self.prior_information + self.depth_information)

    def observe(self, columns: Array, slot: int, tracks: Tracks, rows: Array) -> None:
        seen = _stereographic_rays(tracks.rays, tracks.shutter_jacobians, rows)
        self.points[slot][:, columns], self.shutter_jacobians[slot][:, columns] = seen
        self.precisions[slot][columns], self.shares[slot][columns] = tracks.precisions[rows], 1

    def seen_in(self, slot: int) -> Array:
        """Columns of the landmarks that a keyframe sees, by ascending id."""
        columns = self.precisions[slot].nonzero()[0]
        return columns[self.ids[columns].argsort()]

    def moved(self, across: Array, steps: Array) -> "LandmarkTable":
        directions = self.directions + across[0] * steps[0] + across[1] * steps[1]
        lengths = np.sqrt(np.einsum("il,il->l", directions, directions))
        inverse_depths = (self.inverse_depths + steps[2]) / lengths
        return replace(self, directions=directions / lengths, inverse_depths=inverse_depths)

    def move_origin(self, origin: Array) -> None:
        self.directions, lengths = _sights(
            self.directions, self.inverse_depths, self.origin - origin
        )
        self.origin, squared = origin, lengths * lengths
        self.inverse_depths = self.inverse_depths / lengths
        self.prior_inverse_depths = self.prior_inverse_depths / lengths
        self.prior_information = self.prior_information * squared
        self.depth_information = self.depth_information * squared

    def drop_oldest(self) -> None:
        for array in (self.points, self.shutter_jacobians, self.precisions, self.shares):
            array[:-1] = array[1:]
            array[-1] = 0

    def _arrays(self) -> list[Array]:
        return list(vars(self).values())[1:]


@kernel
def _stereographic_rays(rays: Array, shutter_jacobians: Array, rows: Array) -> tuple[Array, Array]:
    """(2, N) the points of these rows, and their change with the readout time."""
    rays, by_readout = rays[rows], shutter_jacobians[rows]
    points = stereographic(rays)
    return points.T, ((2 * by_readout[:, :2] - points * by_readout[:, 2:]) / (1 + rays[:, 2:])).T


@kernel
def _sights(directions: Array, inverse_depths: Array, baseline: Array) -> tuple[Array, Array]:
    """The directions from another place, and the distances from there as shares of the depths."""
    sights = directions + baseline[:, None] * inverse_depths
    lengths = np.sqrt(np.einsum("il,il->l", sights, sights) + 1e-12)
    return sights / lengths, lengths
