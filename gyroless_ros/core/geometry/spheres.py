"""The projections of wide lenses that pass through a sphere: MEI, double sphere and EUCM.

All three are cases of one formula. A direction (x, y, z) reaches the plane at (x, y) / depth, where

    shifted = z + xi * |(x, y, z)|
    depth = alpha * sqrt(beta * (x² + y²) + shifted²) + (1 - alpha) * shifted

See Usenko, Demmel and Cremers, "The Double Sphere Camera Model", 2018.
"""

from typing import NamedTuple

import numpy as np

from gyroless_ros.core.geometry.rotations import Array

PROJECTION_TERMS = {
    "pinhole": (),
    "omni": ("xi",),
    "ds": ("xi", "alpha"),
    "eucm": ("alpha", "beta"),
}
"""Each projection's terms, by Kalibr's names and in its order. VINS calls `omni` MEI."""

_RIM = 1 - 1e-9  # keeps the square roots below away from zero


class Spheres(NamedTuple):
    xi: float = 0.0
    alpha: float = 0.0
    beta: float = 1.0

    @property
    def is_valid(self) -> bool:
        has_xi_in_range = self.xi > -1 and (self.xi <= 1 or self.alpha == 0)
        return has_xi_in_range and 0 <= self.alpha <= 1 and self.beta > 0

    def flattened(self, rays: Array) -> Array:
        """(x, y, depth) of directions (N, 3), which a pinhole then projects."""
        x, y, z = rays.T
        sideways = x * x + y * y
        shifted = z + self.xi * np.sqrt(sideways + z * z)
        second = np.sqrt(self.beta * sideways + shifted * shifted)
        return np.column_stack([x, y, self.alpha * second + (1 - self.alpha) * shifted])

    def lifted(self, flat: Array) -> Array:
        """The inverse of `flattened`, as unit directions.

        A point outside the image circle, which no direction reaches, is moved onto that circle.
        """
        xi, alpha, beta = self
        points = flat[:, :2] / flat[:, 2:]
        squared = (points * points).sum(axis=1)
        if (bound := max((2 * alpha - 1) * beta, xi * xi - 1)) > 0:
            shrink = _RIM / np.maximum(bound * squared, _RIM)
            points, squared = points * np.sqrt(shrink)[:, None], squared * shrink
        root = np.sqrt(1 - (2 * alpha - 1) * beta * squared)
        z = (1 - beta * alpha * alpha * squared) / (alpha * root + 1 - alpha)
        scale = (z * xi + np.sqrt(z * z + (1 - xi * xi) * squared)) / (z * z + squared)
        return np.column_stack([points * scale[:, None], z * scale - xi])


def spheres_of(projection: str, terms: tuple[float, ...]) -> Spheres:
    return Spheres(**dict(zip(PROJECTION_TERMS[projection], terms, strict=True)))
