"""All landmarks of a recording with their rays, and the reprojection factors that they make."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gyroless_ros.core.factors.landmarks import LandmarkTable
from gyroless_ros.core.geometry.lens import rays_of
from gyroless_ros.core.geometry.rotations import Array


class Sightings(NamedTuple):
    """One row for each ray. No keyframe sees a landmark twice."""

    keyframes: Array
    landmarks: Array
    points: Array
    """(M, 2) the rays as stereographic points, with no correction of the lens."""
    shutter_jacobians: Array
    """(M, 2) their change for each second of extra readout time."""
    precisions: Array

    def where(self, rows: Array) -> "Sightings":
        return Sightings(*(column[rows] for column in self))

    def joined(self, other: "Sightings") -> "Sightings":
        return Sightings(*map(np.concatenate, zip(self, other, strict=True)))

    def rays(self, extra_readout: float) -> Array:
        return rays_of(self.points + extra_readout * self.shutter_jacobians)


@dataclass
class Structure:
    """A landmark lies at `origin + direction / inverse_depth`, and is a row of each array."""

    origins: Array
    directions: Array
    inverse_depths: Array
    prior_inverse_depths: Array
    prior_information: Array
    depth_information: Array
    """The information about the inverse depth that the rays add to the prior's."""
    robust_weights: Array

    @classmethod
    def guessed(
        cls, origins: Array, directions: Array, inverse_depths: Array, sigmas: Array
    ) -> "Structure":
        """Build a structure from guessed depths, which also become the priors, with these σs."""
        count = len(origins)
        depths = inverse_depths.copy(), inverse_depths.copy(), sigmas**-2.0, np.zeros(count)
        return cls(origins.copy(), directions.copy(), *depths, np.ones(count))

    def __len__(self) -> int:
        return len(self.origins)

    def sights(self, rows: Array, positions: Array) -> Array:
        """Return the vector from each position to its landmark, times the inverse depth."""
        baselines = self.origins[rows] - positions
        return self.directions[rows] + self.inverse_depths[rows, None] * baselines

    def table(self, seen: Sightings, keyframes: Array, origin: Array) -> LandmarkTable:
        """Return the table of these sightings. `keyframes` lists all their keyframes, ascending."""
        rows, columns = np.unique(seen.landmarks, return_inverse=True)
        table = LandmarkTable.blank(self.origins[rows], rows, len(keyframes))
        table = replace(table, **{name: getattr(self, name)[rows].T.copy() for name in _COLUMNS})
        slots = keyframes.searchsorted(seen.keyframes)
        table.points[slots, :, columns] = seen.points
        table.shutter_jacobians[slots, :, columns] = seen.shutter_jacobians
        table.precisions[slots, columns], table.shares[slots, columns] = seen.precisions, 1
        return table.from_origin(origin)

    def update(self, table: LandmarkTable) -> None:
        self.origins[table.ids] = table.origin
        for name in _COLUMNS:
            getattr(self, name)[table.ids] = getattr(table, name).T

    def where(self, rows: Array) -> "Structure":
        return Structure(*(column[rows] for column in vars(self).values()))


_COLUMNS = (
    "directions",
    "inverse_depths",
    "prior_inverse_depths",
    "prior_information",
    "depth_information",
    "robust_weights",
)
