"""The table of landmarks, with their rays in every keyframe."""

from dataclasses import dataclass

import numpy as np

from gyroless_ros.core.estimation.records import replace
from gyroless_ros.core.geometry.lens import stereographic
from gyroless_ros.core.geometry.rotations import Array
from gyroless_ros.kernels import kernel


@dataclass
class LandmarkTable:
    """A landmark lies at `origin + direction / inverse_depth`, and is a column of each array.

    Where an array has K rows, they are the keyframes, oldest first.
    """

    origin: Array
    ids: Array
    directions: Array
    inverse_depths: Array
    prior_inverse_depths: Array
    prior_information: Array
    depth_information: Array
    """The information about the inverse depth that the rays add to the prior's."""
    inlier_probabilities: Array
    robust_weights: Array
    points: Array
    """(K, 2, L) the rays as stereographic points, with no correction of the lens."""
    shutter_jacobians: Array
    precisions: Array
    """(K, L) zero where the keyframe does not see the landmark."""
    shares: Array
    """(K, L) how much of each ray has not been marginalised yet."""

    @classmethod
    def blank(cls, origin: Array, ids: Array, keyframes: int) -> "LandmarkTable":
        shapes = [(3,), *[()] * 6, *[(keyframes, 2)] * 2, *[(keyframes,)] * 2]
        return cls(origin, ids, *(np.zeros((*shape, len(ids))) for shape in shapes))

    def __len__(self) -> int:
        return len(self.ids)

    def select(self, columns: Array) -> "LandmarkTable":
        return LandmarkTable(self.origin, *(array.take(columns, -1) for array in self._arrays()))

    def joined(self, other: "LandmarkTable") -> "LandmarkTable":
        pairs = zip(self._arrays(), other._arrays(), strict=True)
        return LandmarkTable(self.origin, *(np.concatenate(pair, -1) for pair in pairs))

    def with_keyframe(self) -> "LandmarkTable":
        """Return a copy with one more keyframe, which has no rays yet."""
        *own, points, shutter, precisions, shares = self._arrays()
        rays = (np.concatenate([one, 0 * one[:1]]) for one in (points, shutter, precisions, shares))
        return LandmarkTable(self.origin, *own, *rays)

    def without_oldest(self) -> "LandmarkTable":
        arrays = self._arrays()
        return LandmarkTable(self.origin, *arrays[:-4], *(one[1:] for one in arrays[-4:]))

    def variances(self) -> Array:
        """The variances of the inverse depths."""
        return 1 / (self.prior_information + self.depth_information)

    def observe(
        self, columns: Array, slot: int, rays: Array, by_readout: Array, precisions: Array | float
    ) -> None:
        """Record the unit rays (N, 3) of one keyframe, and their rolling-shutter Jacobians."""
        seen = _stereographic_rays(rays, by_readout)
        self.points[slot][:, columns], self.shutter_jacobians[slot][:, columns] = seen
        self.precisions[slot][columns], self.shares[slot][columns] = precisions, 1

    def in_sight(self, slot: int = -1) -> Array:
        """The columns of the landmarks that a keyframe sees, by ascending id."""
        columns = self.precisions[slot].nonzero()[0]
        return columns[self.ids[columns].argsort()]

    def from_origin(self, origin: Array) -> "LandmarkTable":
        """Return the same landmarks, with directions and depths measured from a new origin.

        The old origin may differ for each landmark; `self.origin` then has a row for each.
        """
        sights = self.directions + (self.origin - origin).reshape(-1, 3).T * self.inverse_depths
        lengths = np.sqrt(np.einsum("il,il->l", sights, sights) + 1e-12)
        squared = lengths * lengths
        return replace(
            self,
            origin=origin,
            directions=sights / lengths,
            inverse_depths=self.inverse_depths / lengths,
            prior_inverse_depths=self.prior_inverse_depths / lengths,
            prior_information=self.prior_information * squared,
            depth_information=self.depth_information * squared,
        )

    def _arrays(self) -> list[Array]:
        return list(vars(self).values())[1:]


@kernel
def _stereographic_rays(rays: Array, by_readout: Array) -> tuple[Array, Array]:
    """Return the stereographic points (2, N), and their derivatives by the readout time."""
    points = stereographic(rays)
    return points.T, ((2 * by_readout[:, :2] - points * by_readout[:, 2:]) / (1 + rays[:, 2:])).T
